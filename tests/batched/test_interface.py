"""Shapes, weights, covariances, counted work and bad input."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchopt_ls as tls
from benchmarks.batches import our_fits
from benchmarks.curves import CURVES, valley
from benchmarks.memory import TensorMemory

from ..accelerator import CARD, Accelerator
from ..monitor.test_tensorboard import read
from ..support import assert_close, may_not_converge

DOSES = CURVES["dose response"]
T = torch.linspace(0, 3, 12, dtype=torch.float64)
START = torch.ones(1, 2, dtype=torch.float64)


def decay(x, y, t=T):
    return x[0] * torch.exp(-x[1] * t) - y


def decays(*shape):
    random = torch.Generator().manual_seed(0)
    rates = 0.5 + torch.rand(*shape, 1, generator=random, dtype=T.dtype)
    return 2 * torch.exp(-rates * T) + 0.05 * torch.randn(*shape, 12, generator=random, dtype=T.dtype)


def curve_fit(y, t=T, **options):
    t, y = t.numpy(), y.numpy()
    return scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), t, y, [1, 1], xtol=1e-14, ftol=1e-14, **options
    )


@pytest.mark.parametrize("method", [None, "BFGS", "L-BFGS-B", "newton", tls.SR1, tls.GaussNewton])
def test_one_problem(method):
    solution = tls.least_squares(decay, [1, 1], (decays(),), method=method)
    estimates, covariance = curve_fit(decays())
    assert_close(solution.x, estimates, 1e-7)
    assert_close(solution.covariance(), covariance, 0, relative=1e-5)
    assert solution.converged.shape == () and solution[()].converged


@pytest.mark.parametrize("method", [None, "bfgs", "newton"])
def test_one_problem_with_bounds(method):
    captured = torch.tensor(3.0, requires_grad=True)
    start = torch.tensor(5.0)
    assert tls.minimize(lambda x: (x - captured) ** 2, start, bounds=(None, 1), method=method).x == 1
    assert start == 5 and captured.grad is None


def test_dimensions_broadcast():
    rows, columns = torch.arange(3.0)[:, None], torch.arange(4.0)[None, :, None, None]
    solution = tls.minimize(
        lambda x, row, column, power: ((x - row - column) ** power).sum(),
        torch.zeros(1, 1, 2, 5),
        (rows, columns, 2),
        batch_dims=2,
        bounds=(None, torch.tensor([9, 9, 9, 9, 1.5])),
    )
    expected = (rows[..., None, None] + columns).expand(3, 4, 2, 5).minimum(torch.tensor([9, 9, 9, 9, 1.5]))
    assert_close(solution.x, expected, 1e-5)
    assert solution.loss.shape == solution.status.shape == solution.iterations.shape == (3, 4)
    assert solution[2, 3].loss == solution.loss[2, 3] and solution.covariance().shape == (3, 4, 10, 10)
    assert repr(solution).startswith("Solution of 12 problems: 12 CONVERGED")


def test_an_empty_batch():
    solution = tls.least_squares(decay, START, (decays(0),), batch_dims=1)
    assert solution.x.shape == (0, 2) and solution.covariance().shape == (0, 2, 2)


@given(chunk_size=st.integers(1, 9), method=st.sampled_from(["lm", "bfgs", "lbfgs", "newton"]))
@may_not_converge
def test_neighbours_and_chunks_change_nothing(chunk_size, method):
    y = decays(8)
    alone = tls.least_squares(decay, START, (y[::2],), batch_dims=1, method=method)
    y[1] = torch.nan
    y[3] *= 1e8
    among = tls.least_squares(decay, START, (y,), batch_dims=1, method=method, chunk_size=chunk_size)
    assert_close(among.x[::2], alone.x, 1e-9)


@pytest.mark.parametrize("method", ["lm", "newton"])
def test_a_weight_of_zero_is_an_absent_observation(method):
    y, t = decays(3), T.repeat(3, 1)
    weights = 1 + T.repeat(3, 1)
    weights[1, 4:7] = 0
    y[1, 4:7] = t[1, 4:7] = torch.nan
    solution = tls.least_squares(decay, START, (y, t), batch_dims=1, weights=weights, method=method)
    kept = weights[1] > 0
    for scale in (None, False):
        estimates, covariance = curve_fit(
            y[1, kept], T[kept], sigma=weights[1, kept] ** -0.5, absolute_sigma=scale is False
        )
        assert_close(solution.covariance(scale)[1], covariance, 0, relative=1e-5)
    assert_close(solution.x[1], estimates, 1e-7)
    assert_close(tls.least_squares(decay, START[0], (y[1], t[1]), weights=weights[1]).x, estimates, 1e-7)


@may_not_converge
def test_what_the_covariance_cannot_know_is_nan():
    y, t = decays(4), T.repeat(4, 1)
    y[0] = torch.nan
    t[1] = 1.0  # so that only a product of the unknowns is determined
    upper = torch.tensor([[9, 9], [9, 9], [9, 0.1], [9, 9]])
    solution = tls.least_squares(decay, START, (y, t), batch_dims=1, bounds=(0, upper))
    assert solution.converged.tolist() == [False, True, True, True]
    assert solution.covariance().isnan().flatten(1).sum(dim=1).tolist() == [4, 4, 3, 0]
    shape = torch.exp(-upper[2, 1] * T)
    assert_close(solution.covariance()[2, 0, 0], 2 * solution.loss[2] / 11 / shape.dot(shape))


def test_minimize_gives_the_inverse_hessian():
    solution = tls.minimize(valley, START * 0, batch_dims=1)
    assert_close(solution.covariance()[0], np.linalg.inv(scipy.optimize.rosen_hess(np.ones(2))))


def test_a_function_that_vmap_cannot_trace():
    def branching(x, a):
        return (x - a) ** 2 if a > 0 else (x + a) ** 2

    with pytest.warns(UserWarning, match="vectorized=True"):
        assert_close(
            tls.minimize(branching, torch.zeros(1), (torch.tensor([2.0, -3.0]),), batch_dims=1).x,
            [2, 3],
            1e-5,
        )


class ExpInNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.values = np.exp(x.detach().numpy())
        return torch.from_numpy(ctx.values.copy())

    @staticmethod
    def backward(ctx, outer):
        return torch.from_numpy(outer.detach().numpy() * ctx.values)


@pytest.mark.parametrize("method", ["lm", "bfgs"])
def test_a_function_with_only_first_derivatives(method):
    def residuals(x, y):
        return x[:, :1] * ExpInNumPy.apply(-x[:, 1:] * T) - y

    settings = {"batch_dims": 1, "vectorized": True, "method": method}
    assert_close(
        tls.least_squares(residuals, START, (decays(2),), **settings).x[1], curve_fit(decays(2)[1])[0], 1e-7
    )
    with pytest.raises(ValueError, match="second derivatives"):
        tls.least_squares(residuals, START, (decays(2).requires_grad_(),), **settings, differentiable=True)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("batch_dims", [0, 1])
def test_without_autograd(mode, batch_dims):
    with mode():
        y = decays(1) if batch_dims else decays(1)[0]
        solution = tls.least_squares(
            decay, START if batch_dims else START[0], (y,), batch_dims=batch_dims, differentiable=True
        )
        assert solution.covariance().isfinite().all()
    assert not solution.x.requires_grad
    assert_close(solution.x.flatten(), curve_fit(decays(1)[0])[0], 1e-7)


def test_problems_that_have_ended_leave_the_work():
    sizes = []

    def losses(x):
        sizes.append(len(x))
        return torch.vmap(valley)(x)

    starts = torch.cat([torch.ones(200, 4), -torch.ones(1, 4)]).double()
    solution = tls.minimize(losses, starts, batch_dims=1, vectorized=True, chunk_size=50)
    assert max(sizes) == 50
    trials = 10  # before the work begins
    assert sum(sizes) - trials == sum(solution[index].evaluations for index in range(201)) < 500


@may_not_converge
def test_limits():
    starts = -torch.ones(2, 4, dtype=torch.float64)
    full, rough = (
        tls.minimize(valley, starts, batch_dims=1, tolerance=tolerance) for tolerance in (None, 1e-2)
    )
    assert rough[0].grad_norm <= 1e-2 and rough[0].converged and rough[0].iterations < full[0].iterations
    for limit in (0, 3):
        cut = tls.minimize(valley, starts, batch_dims=1, max_iter=limit)[0]
        assert (cut.status, cut.iterations) == (tls.Status.MAX_ITER, limit) and cut.loss <= valley(starts[0])


def test_memory_follows_the_chunk():
    peaks = []
    for count in (300, 3000):
        y = torch.from_numpy(DOSES.data(count))
        with TensorMemory() as memory:
            our_fits(DOSES, y, "cpu", chunk_size=200)
        peaks.append(memory.peak)
    assert peaks[1] - peaks[0] < 2700 * 120  # the answers


@pytest.mark.parametrize("method", ["lm", "bfgs", "lbfgs", "newton"])
def test_an_accelerator_is_read_twice_in_a_round(method):
    calls = []
    with Accelerator() as card:
        t, y, start = (part.float().to(CARD) for part in (T, decays(20), START))

        def residuals(x, y):
            calls.append(card.waits)
            return x[:, :1] * torch.exp(-x[:, 1:] * t) - y

        solution = tls.least_squares(
            residuals, start, (y,), batch_dims=1, bounds=(0, 9), method=method, vectorized=True
        )
        x = solution.x.cpu()
    assert np.sort(np.diff(calls[4:]))[-2] <= 2  # all but the round in which the check begins
    assert_close(x[0], curve_fit(decays(20)[0])[0], 1e-4)


@may_not_converge
def test_the_bar_and_the_log(tmp_path, capsys):
    y = decays(6)
    y[0] = torch.nan
    solution = tls.least_squares(decay, START, (y,), batch_dims=1, progress=True, log_dir=tmp_path)
    assert "6/6" in capsys.readouterr().err
    events = read(tmp_path)
    running = [event.value for event in events.Scalars("batch/running")]
    assert running[0] == pytest.approx(5 / 6) and running[-1] == 0
    assert events.Scalars("status/NON_FINITE")[-1].value == 1
    assert events.Scalars("batch/loss_median")[0].value > solution.loss[1:].max()


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"x0": START[0], "args": (decays(3),)}, r"args\[0\] has shape \(3, 12\).*\(2,\)"),
        ({"args": (decays(3), T)}, r"args\[1\] has shape \(12,\).*args\[1\]\[None\]"),
        ({"batch_dims": 3}, "x0 has shape .* too few dimensions"),
        ({"x0": START.half()}, "x0 is torch.float16"),
        ({"bounds": (torch.zeros(3), None)}, r"bounds\[0\] has shape \(3,\)"),
        ({"bounds": (1, 0)}, "lower <= upper"),
        ({"bounds": 0}, r"bounds must be \(lower, upper\)"),
        ({"weights": torch.ones(3, 5)}, "weights has shape"),
        ({"weights": -torch.ones(1, 12)}, "weights must be finite and at least 0"),
        ({"method": "simplex"}, "method must be"),
        ({"method": tls.Nesterov}, "Nesterov cannot solve this batch"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"function": lambda x, y: decay(x, y + torch.rand(12))}, "function is random"),
        ({"function": lambda x, y: decay(x, y + np.random.rand())}, "function is random"),
        ({"function": lambda x, y: y}, "does not depend on x"),
        ({"function": lambda x, y: (x, y)}, "must return one real"),
        ({"function": lambda x, y: x.sum(), "vectorized": True}, "a value for each problem"),
        ({"function": lambda x, y: x, "x0": torch.zeros(1, 10**5)}, 'Use method="lbfgs"'),
    ],
)
def test_bad_input_is_named(bad, message):
    state = torch.get_rng_state()
    with pytest.raises(ValueError, match=message):
        tls.least_squares(**{"function": decay, "x0": START, "args": (decays(3),), "batch_dims": 1, **bad})
    assert torch.equal(state, torch.get_rng_state())


def test_minimize_wants_one_number():
    with pytest.raises(ValueError, match="Sum it, or use least_squares"):
        tls.minimize(decay, START, (decays(3),), batch_dims=1)
