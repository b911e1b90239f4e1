"""Libraries written for torch.optim.LBFGS train, and end, with only the import changed."""

import math
import os
import re
import warnings
from pathlib import Path

import pytest
import torch

import torchopt_ls as tls

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchopt_ls.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]


@pytest.fixture(autouse=True)
def torchs_defaults():
    """DeepXDE and neurodiffeq change the default dtype and device when they are imported."""
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_default_device(None)
    if getattr(torch._GLOBAL_DEVICE_CONTEXT, "device_context", False) is None:
        del torch._GLOBAL_DEVICE_CONTEXT.device_context  # or get_default_device fails in torch 2.6


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_deepxde(dtype, monkeypatch):
    monkeypatch.setitem(os.environ, "DDE_BACKEND", "pytorch")
    import deepxde as dde

    class WithAnEnd(tls.LBFGS):
        steps = 0

        def step(self, closure):
            self.steps += 1
            assert self.steps < 20, "DeepXDE does not see that training has ended"
            return super().step(closure)

    monkeypatch.setattr(torch.optim, "LBFGS", WithAnEnd)
    dde.config.set_default_float(dtype)
    dde.config.set_random_seed(0)
    if dtype == "float64":  # it would go on gaining digits, so end it by the gradient
        monkeypatch.setitem(dde.optimizers.LBFGS_options, "gtol", 1e-4)
    line = dde.geometry.Interval(-1, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: 0 * x, lambda x, on_boundary: on_boundary)
    data = dde.data.PDE(line, lambda x, u: dde.grad.hessian(u, x) + 2, ends, 12, 2)
    model = dde.Model(data, dde.nn.FNN([1, 4, 1], "tanh", "Glorot uniform"))
    model.compile("L-BFGS", verbose=0)
    model.train(verbose=0)
    assert model.predict([[0.0], [0.5]])[:, 0] == pytest.approx([1, 0.75], abs=5e-3)  # u = 1 - x^2


def gaussian_process(make, seed):
    """The loss after three steps on two relevant inputs of four, or NaN if a trial raised."""
    import gpytorch

    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean = gpytorch.means.ConstantMean()
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=4))

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    torch.manual_seed(seed)
    X = torch.rand(40, 4)
    y = (6 * X[:, 0]).sin() + X[:, 1] ** 2 + 0.01 * torch.randn(40)
    model = Model()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = make(model.parameters())

    def closure():
        optimizer.zero_grad()
        loss = -likelihood(model(X), y)
        loss.backward()
        return loss

    try:
        for _ in range(3):
            optimizer.step(closure)
    except RuntimeError:
        return math.nan
    return closure().item()


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="GPyTorch needs TorchScript to import")
def test_gpytorch():
    ours, theirs = (
        torch.tensor([gaussian_process(make, seed) for seed in range(8)])
        for make in (tls.LBFGS, lambda params: torch.optim.LBFGS(params, line_search_fn="strong_wolfe"))
    )
    assert ours.isnan().sum() <= theirs.isnan().sum()
    assert (ours - theirs).nanmean() < 0.01
    assert gaussian_process(lambda params: tls.LBFGS(params, recover_from=RuntimeError), 0) < -1.5


def test_neurodiffeq():
    from neurodiffeq import diff
    from neurodiffeq.conditions import IVP
    from neurodiffeq.networks import FCNN
    from neurodiffeq.solvers import Solver1D

    torch.manual_seed(0)
    network = FCNN(hidden_units=(8,))
    solver = Solver1D(
        lambda u, t: [diff(u, t) + u],
        [IVP(0.0, 1.0)],
        0.0,
        2.0,
        [network],
        optimizer=tls.LBFGS(network.parameters()),
    )
    solver.fit(max_epochs=5, tqdm_file=None)
    t = torch.linspace(0, 2, 5)
    assert (solver.get_solution()(t) - (-t).exp()).abs().max() < 2e-3


def test_the_manuals_recipe_trains_a_deepxde_model(monkeypatch):
    monkeypatch.setitem(os.environ, "DDE_BACKEND", "pytorch")
    import deepxde as dde

    names = {"torch": torch, "tls": tls}
    page = (Path(__file__).parents[2] / "docs" / "least-squares.md").read_text("utf-8")
    exec(re.search(r"```python\n(def train_deepxde.*?)```", page, re.DOTALL)[1], names)
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    line = dde.geometry.Interval(-1, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: 0 * x, lambda x, on_boundary: on_boundary)
    data = dde.data.PDE(line, lambda x, u: dde.grad.hessian(u, x) + 2, ends, 300, 2)
    model = dde.Model(data, dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot uniform"))
    model.compile("L-BFGS", verbose=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Each Jacobian")
        names["train_deepxde"](model, 30)
    assert model.predict([[0.0], [0.5]])[:, 0] == pytest.approx([1, 0.75], abs=1e-7)  # u = 1 - x^2
