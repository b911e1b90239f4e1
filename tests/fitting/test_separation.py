"""A loss with no finite optimum gets the same verdict by every route."""

from dataclasses import dataclass

import numpy as np
import pytest

import torchopt_ls as tls
from torchopt_ls.objectives.linear_model import LinearModel
from torchopt_ls.objectives.pointwise import ResidualLoss

from ..support import may_not_converge


@dataclass
class Poisson(ResidualLoss):
    """As the manual of release 0.3 has it, with no hooks."""

    def value_and_slope(self, eta):
        value = eta.exp() - self.y * (eta + 1) + self.y.xlogy(self.y)
        return self.weigh(value), self.weigh(eta.exp() - self.y)

    def curvature(self, eta):
        return self.weigh(eta.exp())

    def null_predictor(self, totals):
        return (totals[0] / totals[1]).log()


class OwnPoisson(LinearModel):
    def __init__(self, X, y, weights=None, l2=0.0, l1=0.0, intercept=True):
        super().__init__(X, weights, l2, l1, intercept)
        self.keep(y=self.column("y", y))

    def row_loss(self):
        return Poisson(self.weights, self.y)


def counts(kind, events):
    """A group of ten rows has that many events."""
    random = np.random.default_rng(0)
    x, group = random.standard_normal(80), np.arange(80) < 10
    y = np.where(group, np.arange(80) < events, random.poisson(np.exp(1 + x / 2)))
    return kind(np.column_stack([x, group]), y)


def classes(strays):
    """The third class lies beyond a threshold, but for that many rows. The other two overlap."""
    x = np.linspace(-2, 2, 90)
    y = np.where(x > 1, 2, np.arange(90) % 2)
    y[:strays] = 2
    return tls.MultinomialRegression(x, y)


def league(upsets):
    """Each side wins all its games at home, but for that many."""
    winners, losers = list("ABBCCA" + "AB" * upsets), list("BACBAC" + "BA" * upsets)
    return tls.BradleyTerry(winners, losers, home=[1] * 6 + [-1] * 2 * upsets)


CASES = {
    "poisson": lambda exceptions: counts(tls.PoissonRegression, exceptions),
    "a user's poisson": lambda exceptions: counts(OwnPoisson, exceptions),
    "three classes": classes,
    "home advantage": league,
}


@may_not_converge
@pytest.mark.parametrize("optimizer", [None, tls.LBFGS, tls.BFGS, tls.DampedNewton])
@pytest.mark.parametrize("name", CASES)
def test_one_exception_decides_the_verdict(name, optimizer):
    assert tls.fit(CASES[name](0), optimizer).status is tls.Status.UNBOUNDED
    assert tls.fit(CASES[name](1), optimizer).converged
