"""One table of problems goes through every door that can take it, and each must give the known answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pytest
import torch

import torchopt_ls as tls

from .support import assert_close, may_not_converge

COUNTS = [0.0, 1, 0, 2, 3, 1, 0, 1]


@dataclass(frozen=True)
class Case:
    """``function`` gives residuals if ``squares``. ``answer`` is ``None`` if no door may claim one.

    Answers that differ only by a symmetry are compared after ``fold``.
    """

    function: Callable
    start: list
    answer: list | None
    bounds: object = None
    squares: bool = True
    fold: Callable = torch.clone


def times(x):
    return torch.linspace(0, 4, 16, dtype=x.dtype)


def decay(x, height=2.0, rate=0.7):
    return x[0] * torch.exp(-x[1] * times(x)) - height * torch.exp(-rate * times(x))


def two_decays(x):
    return torch.exp(-x[:, None] * times(x)).sum(dim=0) - torch.exp(-times(x)) - torch.exp(-5 * times(x))


def poisson(x):
    return (x - x.new_tensor(COUNTS) * x.log()).sum()


def spread(x):
    """Observations of variance 1/4 and mean square 1 leave 3/4 to the spread between them."""
    variance = 0.25 + x[1] ** 2
    return (variance.log() + (x.new_tensor([1, 3]) - x[0]) ** 2 / variance).sum() / 2


CASES = {
    "valley": Case(lambda x: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], [1, 1]),
    "valley in large units": Case(
        lambda x: torch.stack([10 * (x[1] / 1e8 - (x[0] / 1e8) ** 2), 1 - x[0] / 1e8]),
        [-1.2e8, 1e8],
        [1e8, 1e8],
    ),
    "decay": Case(decay, [1, 1], [2, 0.7]),
    "decay from a far start": Case(decay, [1e5, 1], [2, 0.7], (0, [1e6, 20])),
    "small heights": Case(partial(decay, height=2e-6), [1e-6, 1], [2e-6, 0.7]),
    "tiny answer": Case(lambda x: (1e9 * x - 3) * (1 + times(x)), [1], [3e-9]),
    "active bound": Case(lambda x: torch.stack([x[0] + x[1] - 3, x[1] + 1]), [1, 1], [3, 0], (0, None)),
    "pairs of bounds": Case(lambda x: x - x.new_tensor([1, 2]), [5, 5], [1, 2], [(0, None), (0, None)]),
    "rate above a small bound": Case(poisson, [100], [1], (1e-6, None), squares=False),
    "infinite slope at a bound": Case(
        lambda x: (x[0] - 2) ** 2 + (x[1] + 1) ** 2 + x[1].sqrt(),
        [0.5, 0.5],
        [2, 0],
        (0, None),
        squares=False,
    ),
    "saddle on a bound": Case(spread, [1, 0], [2, 0.75**0.5], ([-9, 0], None), squares=False),
    "terms that start equal": Case(two_decays, [2, 2], [1, 5], fold=lambda x: x.sort().values),
    "start at a maximum": Case(lambda x: x**2 - 4, [0, 0], [2, 2], fold=torch.abs),
    "start at a maximum that J does not show": Case(
        lambda x: torch.stack([x[0], 1 - x[0] ** 2, x[1] - 3]), [0, 0], [0.5**0.5, 3], fold=torch.abs
    ),
    "large residuals": Case(lambda x: torch.stack([x[0] - 1, 1 + 2 * (x[0] - 1) ** 2]), [3], [1]),
    "trials outside the domain": Case(lambda x: (x - 3 * x.log()).sum(), [40], [3], squares=False),
    "wall outside the domain": Case(
        lambda x: torch.where(x > 0, 50 * x - x.abs().log(), 1e25).sum(), [0.9], [0.02], squares=False
    ),
    "no lower limit": Case(lambda x: x[0] + x[1] ** 2, [1, 1], None, squares=False),
    "NaN at the start": Case(lambda x: x.log(), [-1, 1], None),
}


def loss_of(case, x):
    return case.function(x).square().sum() / 2 if case.squares else case.function(x)


def by_optimiser(method, case, start):
    x = start.clone().requires_grad_()
    optimizer = method([x], **({} if case.bounds is None else {"bounds": case.bounds}))
    closure = partial(case.function if method in SQUARES_ONLY else partial(loss_of, case), x)
    return torch.tensor([optimizer.solve(closure).converged]), x.detach()[None]


def by_function(solve, count, method, case, start):
    function = case.function if solve is tls.least_squares else partial(loss_of, case)
    starts = start if count is None else start.expand(count, -1)
    solution = solve(function, starts, bounds=case.bounds, batch_dims=starts.ndim - 1, method=method)
    return solution.converged.flatten(), solution.x.view(-1, len(start))


SQUARES_ONLY = (tls.LevenbergMarquardt, tls.GaussNewton)
BOUNDED = (tls.LBFGS, tls.LevenbergMarquardt)
OPTIMISERS = (*BOUNDED, tls.GaussNewton, tls.BFGS, tls.SR1, tls.DampedNewton)


def doors_for(case):
    for method in OPTIMISERS:
        if (case.squares or method not in SQUARES_ONLY) and (case.bounds is None or method in BOUNDED):
            yield method.__name__, partial(by_optimiser, method)
    for count in (None, 1, 5):
        for method in (None, "lbfgs", "newton"):
            yield f"minimize of {count} by {method}", partial(by_function, tls.minimize, count, method)
        if case.squares:
            yield f"least_squares of {count}", partial(by_function, tls.least_squares, count, None)


@may_not_converge
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
def test_every_door_gives_the_known_answer(name, dtype):
    case, wrong = CASES[name], []
    tolerance = 2e-3 if dtype is torch.float32 else 1e-6
    for title, door in doors_for(case):
        converged, points = door(case, torch.tensor(case.start, dtype=dtype))
        if case.answer is None:
            right = not converged.any()
        else:
            answer = points.new_tensor(case.answer)
            right = converged.all() and all(case.fold(x).allclose(answer, tolerance, 0) for x in points)
        if not right:
            wrong.append((title, converged[0].item(), points[0].tolist()))
    assert not wrong


@pytest.mark.parametrize("method", [None, "lbfgs", "newton"])
@pytest.mark.parametrize("batch_dims", [0, 1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@pytest.mark.parametrize("floor", [0, 1])
def test_a_function_with_no_minimum_is_unbounded_and_gives_no_gradient(method, batch_dims, dtype, floor):
    rate = torch.tensor(1.0, dtype=dtype, requires_grad=True)
    with pytest.warns(tls.ConvergenceWarning, match="UNBOUNDED.*zero gradient"):
        solution = tls.minimize(
            lambda x: floor + (-rate * x).exp().sum(),
            rate.new_ones(1),
            batch_dims=batch_dims,
            method=method,
            differentiable=True,
        )
    (solution.x.sum() + rate).backward()
    assert rate.grad == 1


@pytest.mark.parametrize("batch_dims", [0, 1])
def test_both_functions_find_a_peak_whose_height_fell_to_zero(batch_dims):
    t = torch.linspace(0, 8, 32, dtype=torch.float64)

    def peak(x):
        return x[0] * torch.exp(-((t - x[1]) / x[2]).square() / 2) + x[3]

    y = peak(t.new_tensor([1, 4, 0.7, 0]))
    start = t.new_tensor([0, 6.5, 0.7, 0.2])[(None,) * batch_dims]
    options = {"batch_dims": batch_dims, "bounds": ([0, 0, 0.2, -9], 9)}
    assert_close(tls.least_squares(lambda x: peak(x) - y, start, **options).x.flatten(), [1, 4, 0.7, 0], 1e-6)
    fit = tls.minimize(lambda x: (peak(x) - y).square().sum(), start, **options)
    assert_close(fit.x.flatten(), [1, 4, 0.7, 0], 1e-6)
