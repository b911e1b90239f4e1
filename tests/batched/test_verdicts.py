"""Stacked and rescaled, the classic problems and NIST's are solved, and each status is true."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchopt_ls as tls
from benchmarks import nist
from benchmarks.classic import PROBLEMS
from benchmarks.curves import CURVES, valley
from torchopt_ls import Status

from ..support import as_array, assert_close, may_not_converge

METHODS = ["bfgs", "lbfgs", "newton"]
every_method = pytest.mark.parametrize("method", METHODS)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
pytestmark = pytest.mark.filterwarnings("ignore:torch.vmap cannot trace")


def statuses(solution):
    return [list(Status)[code] for code in solution.status.tolist()]


def scales(count, unknowns, orders, dtype=torch.float64):
    """Units for the unknowns and the loss. The first problem keeps its own."""
    table = 10 ** np.random.default_rng(unknowns).uniform(-orders, orders, (count, unknowns + 1))
    table[0] = 1
    return torch.tensor(table[:, :-1], dtype=dtype), torch.tensor(table[:, -1], dtype=dtype)


def rescaled(problem, method, dtype, orders):
    units, factors = scales(4, len(problem.start), orders, dtype)
    start = torch.tensor(problem.start, dtype=dtype) / units
    solution = tls.minimize(
        lambda x, unit, factor: factor * problem.loss(x * unit),
        start,
        (units, factors),
        batch_dims=1,
        method=method,
    )
    return solution, solution.x.double() * units.double()


def restart_gain(loss, x):
    """What SciPy finds from there in float64, as a share of the loss."""

    def value_and_gradient(point):
        gradient, value = torch.func.grad_and_value(loss)(torch.from_numpy(point))
        return value.item(), gradient.numpy()

    before = loss(x).item()
    after = scipy.optimize.minimize(
        value_and_gradient, x.numpy(), jac=True, options={"gtol": 0, "maxiter": 50}
    ).fun
    return (before - after) / (abs(before) + 1e-4)


@may_not_converge
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
@pytest.mark.parametrize("method", ["bfgs", "newton"])
def test_the_classic_problems(problem, method):
    solution, points = rescaled(problem, method, torch.float64, 3)
    assert solution.converged[0]
    assert problem.solved(points[0]) or problem.name == "trigonometric"  # which has many local minima
    for converged, x in zip(solution.converged, points, strict=True):
        assert not converged or problem.solved(x) or restart_gain(problem.loss, x) < 1e-6


@pytest.mark.parametrize("name", CURVES)
@both_dtypes
def test_bounded_curves_reach_scipys_minimum(name, dtype, device):
    curve = CURVES[name]
    y = curve.data(40) + 4 * curve.noise * np.random.default_rng(1).standard_normal((40, curve.t.shape[-1]))
    units, _ = scales(40, len(curve.start), 4, dtype)
    t, start, lower, upper = (
        torch.tensor(part, dtype=dtype) for part in (curve.t, curve.start, *curve.bounds)
    )
    solution = tls.least_squares(
        lambda x, observed, unit: curve.model(x * unit, t.to(device), torch) - observed,
        (start / units).to(device),
        (torch.tensor(y, dtype=dtype, device=device), units.to(device)),
        batch_dims=1,
        bounds=(lower / units, upper / units),
    )
    for x, observed, loss in zip(as_array(solution.x.cpu() * units), y, solution.loss.tolist(), strict=True):
        peer = scipy.optimize.least_squares(
            lambda x, observed=observed: curve.model(x, curve.t, np) - observed,
            x.astype(float).clip(*curve.bounds),
            bounds=curve.bounds,
            ftol=1e-14,
            xtol=1e-14,
        )
        assert loss == pytest.approx(peer.cost, rel=1e-10 if dtype == torch.float64 else 1e-4)


def test_nist_from_both_starts_in_any_units(public_data):
    for problem in map(nist.read, sorted((public_data / "nist").glob("*.dat"))):
        units, factors = scales(4, len(problem.certified), 5)
        starts = problem.starts.repeat(2, 1)
        solution = tls.least_squares(
            lambda x, unit, factor, problem=problem: factor * problem.residuals(x * unit),
            starts / units,
            (units, factors),
            batch_dims=1,
        )
        assert_close(solution.x * units, np.tile(problem.certified, (4, 1)), 0, relative=1e-6)


@every_method
@both_dtypes
def test_each_problem_has_its_own_ending(method, dtype, device):
    def loss(x, kind):
        bowl, saddle = (x - 1).square().sum(), (x[0] ** 2 - 1) ** 2 + x[1] ** 2
        kink, flat = (x - 0.3).abs().sum() + (x[0] - x[1]).abs(), (x.sum() - 1) ** 2
        return torch.stack([bowl, saddle, kink, flat, x.sum(), -x.square().sum() - x.sum()]).dot(kind)

    kinds = torch.cat([torch.eye(6), torch.full((1, 6), torch.nan)]).to(device, dtype)
    with pytest.warns(tls.ConvergenceWarning, match="of 7 problems did not converge.*1 NON_FINITE") as caught:
        solution = tls.minimize(loss, kinds.new_zeros(1, 2), (kinds,), batch_dims=1, method=method)
    assert len(caught) == 1
    assert solution.converged[[0, 1, 3]].all() and (solution.loss[[0, 1, 3]] < 1e-10).all()
    assert not solution.converged[2] or solution.loss[2] < 1e-5
    assert statuses(solution)[4:] == [Status.UNBOUNDED, Status.UNBOUNDED, Status.NON_FINITE]
    assert solution.x.isfinite().all() and not solution.x[6].any()


@may_not_converge
@every_method
@both_dtypes
def test_a_loss_that_only_nears_zero_has_no_minimum(method, dtype):
    solution = tls.minimize(
        lambda x: torch.nn.functional.softplus(-x), torch.zeros(1, dtype=dtype), batch_dims=1, method=method
    )
    assert statuses(solution) == [Status.UNBOUNDED]


@pytest.mark.parametrize("method", [*METHODS, "lm"])
def test_a_trial_outside_the_domain_is_shortened(method):
    start = torch.tensor([30.0, 1e3, 1e-3], dtype=torch.float64)
    assert_close(
        tls.least_squares(lambda x: x.log() + 2, start, batch_dims=1, method=method).x, [np.exp(-2)] * 3
    )


@every_method
@both_dtypes
def test_an_offset_does_not_move_the_answer(method, dtype):
    offsets = torch.tensor([0, 1e4, -1e6], dtype=dtype)
    solution = tls.minimize(
        lambda x, offset: valley(x) + offset,
        torch.zeros(1, 3, dtype=dtype),
        (offsets,),
        batch_dims=1,
        method=method,
    )
    assert_close(solution.x, np.ones((3, 3)), 1e-7 if dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize("method", [*METHODS, "lm"])
def test_bounds_against_scipy(method, device):
    random = np.random.default_rng(0)
    A, b = random.standard_normal((30, 8, 5)) + 1, random.standard_normal((30, 8))
    lower, upper = np.array([0, -0.2, -np.inf, 0.1, -0.1]), np.array([np.inf, 0.2, 0, 0.1, 0.3])
    seen = []

    def residuals(x, A, b):
        seen.append(as_array(x))
        return (A @ x[..., None])[..., 0] - b

    data = tuple(torch.tensor(part, device=device) for part in (A, b))
    start = data[0].new_full((1, 5), 7.0)
    solution = tls.least_squares(
        residuals, start, data, batch_dims=1, bounds=(lower, upper), method=method, vectorized=True
    )
    free = lower < upper
    expected = [
        scipy.optimize.lsq_linear(
            matrix[:, free], right - 0.1 * matrix[:, 3], (lower[free], upper[free]), "bvls"
        ).x
        for matrix, right in zip(A, b, strict=True)
    ]
    assert_close(solution.x[:, free], expected, 1e-8)
    assert all(((lower <= x) & (x <= upper)).all() for x in seen)


@both_dtypes
def test_many_unknowns_in_any_units(dtype):
    units = scales(3, 600, 4, dtype)[0]
    solution = tls.minimize(
        lambda x, unit: ((x * unit - 1).square() + (x * unit - 1) ** 4).sum(),
        units * 0,
        (units,),
        batch_dims=1,
    )
    assert_close(solution.x * units, np.ones((3, 600)), 1e-6 if dtype == torch.float64 else 1e-2)


@both_dtypes
def test_a_saddle_between_equal_terms_is_left(dtype):
    t = torch.linspace(0, 4, 20, dtype=dtype)
    y = torch.exp(-t) + torch.exp(-5 * t)
    solution = tls.least_squares(
        lambda x: torch.exp(-x[:, None] * t).sum(dim=0) - y, t.new_ones(1, 2), batch_dims=1
    )
    assert_close(solution.x.sort().values, [[1, 5]], 1e-4)


@both_dtypes
@pytest.mark.parametrize("method", ["bfgs", "newton"])
def test_a_loss_that_levels_off_has_a_minimum_only_within_bounds(method, dtype):
    upper = torch.tensor([[torch.inf], [60.0]])
    with pytest.warns(tls.ConvergenceWarning, match="1 UNBOUNDED"):
        solution = tls.minimize(
            lambda x: 1 + (-x[0]).exp() + (x[1] - 1) ** 2,
            torch.zeros(1, 2, dtype=dtype),
            batch_dims=1,
            bounds=(None, upper),
            method=method,
        )
    assert solution.converged.tolist() == [False, True]


@may_not_converge
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("problem", PROBLEMS[::3], ids=lambda problem: problem.name)
def test_float32_verdicts_on_the_classic_problems(problem):
    solution, points = rescaled(problem, "bfgs", torch.float32, 2)
    first = problem.loss(torch.tensor(problem.start, dtype=torch.float64))
    assert solution.converged.any()
    for x in points[solution.converged]:
        assert restart_gain(problem.loss, x) < 1e-2 or problem.loss(x) < 1e-8 * first
