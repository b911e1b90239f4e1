"""What a batch asks of a device, and the settings of torch that it must not depend on."""

import functools
from importlib import resources

import pytest
import torch
import yaml

import torchopt_ls as tls
from torchopt_ls.core.triangular import solve_triangular

from ..accelerator import CARD, Accelerator
from ..support import assert_close

every_method = pytest.mark.parametrize("method", ["lm", "bfgs", "lbfgs", "newton"])
needs_mps_kernels = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="an older torch has fewer kernels for Apple's GPUs"
)
# On CUDA these loop over the batch, wait for an error code or take much workspace. Apple's devices lack most.
AVOIDED = ("eig", "svd", "_qr", "lstsq", "linalg_inv", "solve_ex", "cholesky_solve", "check_errors")


def wells(x):
    """Its Hessian is indefinite near 0."""
    return torch.cat([x[:, :1] ** 2 - 1, x[:, 1:] - x[:, :1]], dim=1)


@every_method
def test_a_batch_needs_no_operator_that_is_slow_or_absent_on_a_gpu(method):
    with Accelerator(without=AVOIDED) as card:
        starts = torch.linspace(0.01, 0.3, 20).view(10, 2).to(CARD)
        fits = tls.least_squares(wells, starts, batch_dims=1, method=method, vectorized=True)
        x, errors = fits.x.cpu(), fits.standard_errors(scale=False).cpu()
    assert_close(x, torch.ones(10, 2), 1e-4)
    assert_close(errors, torch.tensor([0.25, 1.25]).sqrt().expand(10, 2), 1e-3)
    assert card.operators


@every_method
@pytest.mark.parametrize("options", [{}, {"bounds": (-5, 0.9)}, {"loss": "huber"}, {"differentiable": True}])
@pytest.mark.parametrize("backend", ["CUDA", pytest.param("MPS", marks=needs_mps_kernels)])
def test_every_operator_has_a_kernel_for_cuda_and_for_mps(method, options, backend):
    with Accelerator() as card:
        starts = torch.linspace(0.01, 0.3, 20).view(10, 2).to(CARD)
        scales = torch.ones(10, 1).to(CARD).requires_grad_()
        fits = tls.least_squares(
            lambda x, a: a * wells(x),
            starts,
            (scales,),
            batch_dims=1,
            method=method,
            vectorized=True,
            **options,
        )
        fits.covariance()
        if fits.x.requires_grad:
            fits.x.sum().backward()
    assert card.operators <= operators_of(backend)
    assert "linalg_eig" not in operators_of("MPS")


@functools.cache
def operators_of(backend):
    """By the table from which torch is built."""
    table = resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = {entry["func"].split("(")[0]: entry for entry in yaml.safe_load(table.read_text())}
    found = set()
    for name, entry in entries.items():
        keys = ", ".join(entries[entry.get("structured_delegate", name)].get("dispatch", ["Composite"]))
        if backend in keys.split(", ") or "Composite" in keys:
            found.add(name.split(".")[0])
    return found


@every_method
def test_the_kernels_launched_do_not_grow_with_the_batch(method):
    def launches(count):
        with Accelerator() as card:
            starts = torch.full((count, 2), 0.1).to(CARD)
            tls.least_squares(wells, starts, batch_dims=1, method=method, vectorized=True).covariance(False)
        return card.launches

    assert launches(512) == launches(64)


@pytest.mark.parametrize("upper", [False, True])
def test_substitution_solves_triangular_systems(upper):
    generator = torch.Generator().manual_seed(0)
    square = torch.rand(7, 5, 5, generator=generator) + 2 * torch.eye(5)
    factor, right = square.triu() if upper else square.tril(), torch.randn(7, 5, 3, generator=generator)
    with Accelerator(without=("triangular",)):
        solution = solve_triangular(factor.to(CARD), right.to(CARD), upper=upper).cpu()
    assert_close(factor @ solution, right, 1e-5)


def test_damped_newton_works_on_a_device_without_eigh():
    with Accelerator(without=("eig",)):
        x = torch.tensor([0.1, 0.1]).to(CARD).requires_grad_()
        result = tls.DampedNewton([x]).solve(lambda: wells(x[None]).square().sum())
        found = x.detach().cpu()
    assert result.converged
    assert_close(found, [1, 1], 1e-4)


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("default", [torch.float32, torch.float64])
def test_the_default_dtype_changes_nothing(method, dtype, default):
    before = torch.get_default_dtype()
    torch.set_default_dtype(default)
    try:
        starts = torch.tensor([[0.0, 0.0], [0.3, 2.0]], dtype=dtype)
        fits = tls.least_squares(wells, starts, batch_dims=1, method=method, vectorized=True, bounds=(-5, 5))
        errors = fits.standard_errors(scale=False)
    finally:
        torch.set_default_dtype(before)
    assert fits.x.dtype == errors.dtype == dtype
    assert_close(fits.x.abs(), torch.ones(2, 2), 1e-4)


def linear_fits(**options):
    generator = torch.Generator().manual_seed(0)
    A, truth = torch.randn(64, 32, generator=generator), torch.randn(50, 32, generator=generator)
    y = (truth.double() @ A.double().T).float()
    return tls.least_squares(lambda x, y: A @ x - y, torch.zeros(1, 32), (y,), batch_dims=1, **options), truth


@every_method
def test_autocast_does_not_coarsen_a_batch(method):
    with torch.autocast("cpu", torch.bfloat16):
        fits, truth = linear_fits(method=method)
        errors = fits.standard_errors(scale=False)
        assert torch.is_autocast_enabled("cpu")
    assert_close(fits.x, truth, 1e-4)
    assert errors.dtype == torch.float32


def test_a_function_that_needs_autocast_gets_it():
    A = torch.tensor([[2.0, 1.0], [1.0, 3.0], [0.0, 1.0]], dtype=torch.bfloat16)
    y = torch.tensor([4.0, 7.0, 2.0])
    with torch.autocast("cpu", torch.bfloat16):
        fit = tls.least_squares(lambda x: torch.nn.functional.linear(x, A) - y, torch.zeros(2))
    assert_close(fit.x, [1, 2], 0.05)


def test_tf32_is_off_during_the_solve_and_on_again_after_it():
    seen = set()

    def loss(x):
        seen.add(torch.get_float32_matmul_precision())
        return x.square().sum()

    torch.set_float32_matmul_precision("medium")
    try:
        tls.minimize(loss, torch.ones(3, 2), batch_dims=1).covariance()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"highest"}
