"""Quasi-Newton methods on large or hard problems: their progress, and their counted work."""

import math
from functools import partial

import torch

import torchopt_ls as tls
from benchmarks.physics.problems import Maker, helmholtz

from ..support import may_not_converge

pytestmark = may_not_converge


def test_self_scaled_broyden_is_not_behind_bfgs_from_a_random_start(device):
    def loss_after(update):
        torch.manual_seed(0)
        task = helmholtz(Maker(device=device), width=12, points=200)
        return tls.BFGS(task.parameters(), update=update).solve(task.loss, max_eval=800).loss

    assert loss_after("ssbroyden") < loss_after("bfgs")
