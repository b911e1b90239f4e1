import numpy as np
import pytest
import scipy.optimize
import torch

import torchopt_ls as tls
from benchmarks import nist

from ..support import assert_close, estimates, fitted, leaf, logistic_data, may_not_converge, regression_data
from .test_newton import OnceDifferentiable

both = pytest.mark.parametrize("method", [tls.GaussNewton, tls.LevenbergMarquardt])
CASES = {
    "singular Jacobian": (lambda x: x.sum() - 2, [0.0, 0.0], [1, 1]),
    "tiny start": (lambda x: x - 1, [1e-12], [1]),
    "outside the domain": (lambda x: x.log(), [30.0], [1]),
    "huge first residual": (lambda x: x.exp() - 3, [40.0], [np.log(3)]),
    "several tensors": (lambda x: (10 * (x[1] - x[0] ** 2), 1 - x[:1]), [-1.2, 1.0], [1, 1]),
    "complex": (lambda x: torch.complex(x[0], x[1]) ** 2 - 2j, [2.0, 0.5], [1, 1]),
    "unused unknown": (lambda x: x[0] - 2, [0.0, 0.3], [2, 0.3]),
    "tiny residuals": (lambda x: 1e-12 * (x**3 - 8), [5.0], [2]),
}


@both
@pytest.mark.parametrize("case", CASES)
def test_reaches_the_solution(method, case, device):
    residuals, start, solution = CASES[case]
    x = leaf(start, device)
    method([x]).solve(lambda: residuals(x))
    assert_close(x, solution, 1e-10)


@both
@pytest.mark.parametrize("chunk_size", [1, 2, 32])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_curve_fit_and_its_errors_match_scipy(method, chunk_size, dtype, device):
    t = np.linspace(0, 4, 50)
    y = 2.5 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).standard_normal(50)
    expected, covariance = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c, t, y, xtol=1e-14, ftol=1e-14
    )
    t, y = (torch.tensor(array, dtype=dtype, device=device) for array in (t, y))
    b = leaf([1.0, 1.0, 1.0], device, dtype)
    optimizer = method([b], chunk_size=chunk_size)

    def residuals():
        return b[0] * (-b[1] * t).exp() + b[2] - y

    assert optimizer.solve(residuals).loss == pytest.approx(residuals().square().sum().item() / 2, rel=1e-5)
    assert_close(b, expected, 1e-7 if dtype == torch.float64 else 1e-4)
    assert_close(optimizer.standard_errors(residuals), np.sqrt(covariance.diagonal()), 0, relative=1e-4)


@both
def test_undetermined_parameters_have_no_error(method, device):
    b, t = leaf([0.0] * 3, device), torch.linspace(0, 1, 9, dtype=torch.float64, device=device)
    errors = method([b]).standard_errors(lambda: b[0] + b[1] + b[2] * t - t.sin())
    assert errors.isnan().tolist() == [True, True, False]


@both
def test_a_network_with_more_unknowns_than_residuals(method, device):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 300), torch.nn.Tanh(), torch.nn.Linear(300, 1)).to(
        device, torch.float64
    )
    x = torch.linspace(-1, 1, 6, dtype=torch.float64, device=device)[:, None]
    assert method(network.parameters()).solve(lambda: network(x) - (3 * x).sin()).loss < 1e-24


@both
def test_a_backward_pass_that_hides_from_autograd(method, device):
    x, t = leaf([2.0], device), torch.linspace(0.1, 1, 80, dtype=torch.float64, device=device)
    method([x]).solve(lambda: OnceDifferentiable.apply(x * t) - t.cosh() + 0.01 * (x - 1))
    assert_close(x, [1])


@both
@may_not_converge
def test_faults_leave_the_parameters_alone(method, device):
    x = leaf([1.0, 2.0], device)
    assert method([x]).solve(lambda: (-x).sqrt()).status is tls.Status.NON_FINITE
    with pytest.raises(ValueError, match="without calling backward"):
        method([x]).step(lambda: (x.sum().backward(), x)[1])
    with pytest.raises(ValueError, match="32 bytes"):
        method([x], max_bytes=16).step(lambda: x - 5)
    assert method([x]).solve(lambda: x.exp() - 5, max_eval=1).status is tls.Status.MAX_EVAL
    assert x.tolist() == [1.0, 2.0]


@both
@pytest.mark.parametrize(
    ("model", "data"), [(tls.LeastSquares, regression_data), (tls.SigmoidLeastSquares, logistic_data)]
)
def test_objectives_bring_their_residuals(method, model, data, device):
    X, y = data()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    ours, reference = (
        fitted(model(X, y, np.arange(300) % 3, l2=0.3), device, optimizer=choice) for choice in (method, None)
    )
    assert_close(estimates(ours), estimates(reference))


def test_nist_to_six_digits(public_data, device):
    problems = [nist.read(path) for path in sorted((public_data / "nist").glob("*.dat"))]
    assert len(problems) == 27
    for problem in problems:
        for start in problem.starts:
            b = nist.ours(problem, start.to(device))
            assert problem.digits(b) >= 6, problem.name
        if problem.name != "Lanczos1":  # its residuals are rounding
            errors = tls.LevenbergMarquardt([b]).standard_errors(
                lambda b=b, problem=problem: problem.residuals(b)
            )
            assert_close(errors, problem.errors, 0, relative=1e-5)
