"""Quasi-Newton methods on large or hard problems: their progress, and their counted work."""

import scipy.optimize
import torch

import torchopt_ls as tls
from benchmarks.memory import entries_in
from benchmarks.physics.problems import Maker, helmholtz

from ..support import may_not_converge

pytestmark = may_not_converge


def test_self_scaled_broyden_is_not_behind_bfgs_from_a_random_start(device):
    def loss_after(update):
        torch.manual_seed(0)
        task = helmholtz(Maker(device=device), width=12, points=200)
        return tls.BFGS(task.parameters(), update=update).solve(task.loss, max_eval=800).loss

    assert loss_after("ssbroyden") < loss_after("bfgs")


def test_many_active_bounds_keep_the_history_short(device):
    torch.manual_seed(0)
    target = 3 * torch.randn(12_000, dtype=torch.float64)

    def loss(x):
        return (x - target.to(x)).square().sum() + 20 * x.diff().square().sum()

    def for_scipy(values):
        gradient, value = torch.func.grad_and_value(loss)(torch.from_numpy(values))
        return value.item(), gradient.numpy()

    x = torch.zeros_like(target, device=device, requires_grad=True)
    optimizer = tls.LBFGS([x], bounds=(0, 0.2))
    result = optimizer.solve(lambda: loss(x), max_eval=60)
    settings = {"jac": True, "bounds": scipy.optimize.Bounds(0, 0.2), "options": {"ftol": 0}}
    peer = scipy.optimize.minimize(for_scipy, torch.zeros(len(x)), method="L-BFGS-B", **settings)
    assert result.loss < peer.fun * (1 + 1e-8)
    assert entries_in(optimizer.state_dict()) < 50 * len(x)
