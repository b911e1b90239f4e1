"""The forms that bounds, data and residuals may take."""

import collections
import contextlib

import numpy as np
import pytest
import scipy.optimize
import torch

import torchopt_ls as tls

from ..support import assert_close

D = torch.float64
T = torch.linspace(0, 3, 12, dtype=D)
RATES = torch.tensor([0.5, 1, 2], dtype=D)
Y = 2 * torch.exp(-RATES[:, None] * T)
START = torch.ones(1, 2, dtype=D)


def decay(x, y):
    return x[0] * torch.exp(-x[1] * T) - y


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, None), (0, None)], [0, 3]),
        (((None, -3), (4, None)), [-3, 4]),
        ([[0, None], [1, 2]], [0, 2]),
        (([0, 1], [1, 2]), [0, 2]),
        (([None, 4], None), [-2, 4]),
        (scipy.optimize.Bounds([0, 1], 2), [0, 2]),
        ([(0, 1), (1, 2), (5, None)], [0, 2, 5]),
        (np.array([[0, 1], [1, 2], [5, 6]]), [0, 2, 5]),
        (([0, None, 5], [None, 2, None]), [0, 2, 5]),
    ],
)
def test_every_door_reads_bounds_alike(bounds, expected):
    def loss(x):
        return (x - x.new_tensor([-2, 3, 1])[: len(x)]).square().sum()

    x = torch.ones(len(expected), dtype=D, requires_grad=True)
    assert_close(tls.minimize(loss, x, bounds=bounds).x, expected)
    assert_close(tls.minimize(loss, x.expand(3, -1), bounds=bounds, batch_dims=1).x, [expected] * 3)
    tls.LBFGS([x], bounds=bounds).solve(lambda: loss(x))
    assert_close(x, expected)


def test_a_tuple_of_two_lists_is_the_lower_and_the_upper_bounds():
    bounds = [0, None], [1, None]
    assert_close(tls.minimize(lambda x: (x + 2).square().sum(), [0.5, 0.5], bounds=bounds).x, [0, -2])
    with pytest.warns(UserWarning, match="fixes an unknown"):
        tls.minimize(lambda x: x.square().sum(), [0.5, 0.5], bounds=([0, None], [0, None]))


def test_the_ends_of_pairs_get_gradients():
    end = torch.tensor(1.0, dtype=D, requires_grad=True)
    bounds = [(end, None), (None, 5), (0, end)]
    fit = tls.minimize(lambda x: x.square().sum(), [2.0, 2.0, 0.5], bounds=bounds, differentiable=True)
    fit.x.sum().backward()
    assert end.grad == 1


Curve = collections.namedtuple("Curve", "y t")


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda y: y.numpy(), lambda y: y),
        (lambda y: y.numpy().astype(">f8"), lambda y: y),
        (lambda y: {"y": y, "label": "text"}, lambda data: data["y"]),
        (lambda y: [("y", y.numpy())], lambda data: data[0][1]),
        (lambda y: Curve(y, T), lambda data: data.y + 0 * data.t),
    ],
    ids=["array", "big-endian", "dict", "nested", "with a shared tensor"],
)
def test_arrays_and_tensors_in_containers_are_split(pack, unpack):
    fits = tls.least_squares(
        lambda x, data: decay(x, unpack(data)), np.ones((3, 2)), (pack(Y),), batch_dims=1
    )
    assert_close(fits.x[:, 1], RATES)


def test_an_array_alone_can_give_the_batch_its_size():
    assert_close(tls.least_squares(decay, START, (Y.numpy(),), batch_dims=1).x[:, 1], RATES)
    fits = tls.least_squares(on_grid, START, ({"y": Y, "t": T},), batch_dims=1)
    assert_close(fits.x[:, 1], RATES)


def on_grid(x, data):
    return x[0] * torch.exp(-x[1] * data["t"]) - data["y"]


@pytest.mark.parametrize("count", [1, 2, 11, 12])
@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("solve", [tls.least_squares, tls.minimize])
def test_a_grid_that_has_the_size_of_the_batch_by_chance_is_shared(count, together, solve):
    def function(x, data, y=None):
        residuals = on_grid(x, {"y": y} | data)
        return residuals if solve is tls.least_squares else residuals.square().sum()

    y = Y[:1].expand(count, -1)
    args = ({"t": T, "y": y},) if together else ({"t": T}, y)
    with (
        pytest.warns(UserWarning, match="all problems share it") if count == 12 else contextlib.nullcontext()
    ):
        assert_close(solve(function, START, args, batch_dims=1).x, [[2, 0.5]] * count, 1e-7)


@pytest.mark.parametrize("solve", [tls.least_squares, tls.minimize])
def test_as_many_starts_as_rows_share_one_data_set(solve):
    def function(x, data):
        residuals = on_grid(x, data)
        return residuals if solve is tls.least_squares else residuals.square().sum()

    starts = torch.linspace(0.5, 1.5, 2 * len(T), dtype=D).view(-1, 2)
    with pytest.warns(UserWarning, match="all problems share it"):
        fits = solve(function, starts, ({"t": T, "y": Y[0]},), batch_dims=1)
    assert_close(fits.x, [[2, 0.5]] * len(T), 1e-7)


def test_a_number_for_each_problem_is_split_if_they_have_one_start():
    fits = tls.least_squares(lambda x, data: x - data["y"], torch.zeros(3, 1), ({"y": RATES},), batch_dims=1)
    assert_close(fits.x[:, 0], RATES, 1e-6)


@pytest.mark.parametrize("use", [torch.from_numpy, lambda t: t], ids=["as an array", "as a tensor"])
def test_a_shared_array_reaches_the_function_in_a_form_that_it_can_use(use):
    def residuals(x, y, t):
        return x[0] * torch.exp(-x[1] * use(t)) - y

    assert_close(tls.least_squares(residuals, START, (Y, T.numpy()), batch_dims=1).x[:, 1], RATES)
    assert_close(tls.least_squares(residuals, START[0], (Y[0], T.numpy())).x, [2, RATES[0]])


def test_a_tensor_in_a_container_gets_its_gradient():
    y = torch.tensor([[1.0, 2.0], [3.0, 5.0]], dtype=D, requires_grad=True)
    means = tls.least_squares(lambda x, d: x - d["y"], [0.0], ({"y": y},), batch_dims=1, differentiable=True)
    means.x.sum().backward()
    assert_close(y.grad, np.full((2, 2), 0.5))


@pytest.mark.parametrize("batch_dims", [0, 1])
def test_complex_residuals_count_as_two_real_ones(batch_dims):
    weights = 1 + T
    measured = 5 + 20 / (1 + 0.3j * T) + 0.1 * torch.exp(40j * T)

    def misfit(x):
        return x[0] + x[1] / (1 + 1j * T * x[2]) - measured

    def parts(x):
        return torch.view_as_real(misfit(torch.from_numpy(x)) * weights.sqrt()).flatten().numpy()

    lead = (None,) * batch_dims
    start = T.new_tensor([4, 15, 0.5])
    fit = tls.least_squares(misfit, start[lead], weights=weights[lead], batch_dims=batch_dims)
    peer = scipy.optimize.least_squares(parts, start.numpy(), "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert_close(fit.x.flatten(), peer.x, 1e-6)
    assert_close(fit.covariance().view(3, 3), np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / 21, 1e-7)


@pytest.mark.parametrize(
    "mixing",
    [
        lambda x, y: y / y.max(),
        lambda x, y: y / len(y),
        lambda x, y: y * x[:, :1].mean(),
        lambda x, y: y * x[0, 1],
    ],
    ids=["by the data", "by their count", "by a mean", "by the first"],
)
def test_a_vectorized_function_that_mixes_problems_is_refused(mixing):
    def residuals(x, y):
        return x[:, :1] * torch.exp(-x[:, 1:] * T) - mixing(x, y)

    with pytest.raises(ValueError, match="mixes them"):
        tls.least_squares(residuals, START, (Y / RATES[:, None],), batch_dims=1, vectorized=True)


@pytest.mark.parametrize("method", ["lm", "bfgs", "newton"])
def test_a_float32_model_within_float64_unknowns_converges(method):
    y = Y + 0.01 * (37 * T).sin()
    fits = tls.least_squares(
        lambda x, y: x.float()[0] * torch.exp(-x.float()[1] * T.float()) - y,
        START,
        (y,),
        batch_dims=1,
        method=method,
    )
    assert_close(fits.x, tls.least_squares(decay, START, (y,), batch_dims=1).x, 1e-4)


def gaussian(x, samples):
    root = torch.linalg.cholesky(torch.stack([x[0], x[2], x[2], x[1]]).view(2, 2))
    whitened = torch.linalg.solve_triangular(root, samples.T, upper=False)
    return len(samples) * root.diagonal().log().sum() + whitened.square().sum() / 2


def test_only_the_problem_that_raises_shortens_its_step():
    samples = torch.from_numpy(np.random.default_rng(0).standard_normal((6, 30, 2)) @ [[1, 0.95], [0, 0.3]])
    expected = (samples.mT @ samples / 30).flatten(1)[:, [0, 3, 1]]
    starts = samples.new_tensor([1, 1, 0]).repeat(6, 1)
    with pytest.raises(torch.linalg.LinAlgError):
        tls.minimize(gaussian, starts, (samples,), batch_dims=1)

    starts[0, 2] = 2
    options = {"recover_from": torch.linalg.LinAlgError}
    with pytest.warns(tls.ConvergenceWarning, match="1 NON_FINITE"):
        fits = tls.minimize(gaussian, starts, (samples,), batch_dims=1, **options)
    assert_close(fits.x[1:], expected[1:], 1e-7)
    assert_close(tls.minimize(gaussian, starts[1], (samples[1],), **options).x, expected[1], 1e-7)
    with pytest.raises(torch.linalg.LinAlgError):
        tls.minimize(gaussian, starts[0], (samples[0],), **options)


def test_an_inner_iteration_may_stop_for_all_problems_at_once():
    def residuals(x, squares):
        root = torch.ones_like(squares)
        while (root * root - x * squares).abs().max() > 1e-4:
            root = (root + x * squares / root) / 2
        return root - 2 * squares.sqrt()

    squares = T.new_tensor([[1.001], [30], [900]])
    assert_close(
        tls.least_squares(residuals, START[:, :1], (squares,), batch_dims=1, vectorized=True).x,
        [[4]] * 3,
        1e-3,
    )


@pytest.mark.filterwarnings("ignore:args.*all problems share it")
@pytest.mark.parametrize("count", [1, 3, 4])
def test_the_parameters_of_a_module_are_shared_by_a_batch_of_any_size(count):
    layer = torch.nn.Linear(3, 3).double()
    with torch.no_grad():
        layer.weight.copy_(torch.eye(3) + 0.1)
    inputs = torch.linspace(-1, 1, 3 * count, dtype=D).view(count, 3)
    fits = tls.least_squares(
        lambda x, y, parameters: torch.func.functional_call(layer, parameters, x) - y,
        inputs.new_zeros(1, 3),
        (layer(inputs).detach(), dict(layer.named_parameters())),
        batch_dims=1,
    )
    assert_close(fits.x, inputs)
