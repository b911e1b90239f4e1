"""The one rule for buying curvature: when the passes that it saves are more than its price."""

from __future__ import annotations

import math
from collections.abc import Callable

from .problem import Offer

# Iterations that show a rate of progress.
TRIAL_PERIOD = 2
# Progress tends to quicken near the optimum, so a purchase must promise to win by this factor.
MARGIN = 1.3
# The first purchase waits until this share of its price has gone on passes, since an early rate
# misleads and an early Hessian goes stale. The wait doubles each time that price has been spent.
FIRST_WAIT = 1 / 8


class Buyer:
    """Follows the progress made with the preconditioner in hand. Gaps are shares of the loss.

    Attributes:
        staleness: once the loss has fallen by some share, an iteration with an earlier Hessian
            leaves about this many times that share of the gap.
        residuals: the squared gradients since the preconditioner or the loss last changed.
        error: that of the offer in hand.
        loss: where it was bought.
        waited: the iterations since then.
        spent: the cost of the purchases so far.
        fits: how many will gain from a purchase, and so share its price.
    """

    def __init__(self, staleness: float) -> None:
        self.staleness, self.residuals = staleness, list[float]()
        self.fits, self.waited, self.spent = 1, 0, 0.0
        self.purchases, self.error, self.loss = 0, math.inf, 0.0

    def choose(
        self,
        offers: Callable[[], list[Offer]],
        gap: float,
        target: float,
        goal: float,
        drift: float,
        pass_cost: float,
    ) -> Offer | None:
        """What to buy now, if anything.

        Without a purchase the gap must fall to ``target``, and with one to ``goal``. The loss has
        changed by ``drift`` since the last.
        """
        count, pass_cost = len(self.residuals) - 1, pass_cost * self.fits
        if count < TRIAL_PERIOD:
            return None
        window = max(count // 2, TRIAL_PERIOD)
        rate = (min(self.residuals) / min(self.residuals[: count + 1 - window])) ** (1 / window)
        needed = passes(gap, min(target, goal), rate)
        listed = offers() if needed > 3 else []
        promised, offer = self.best(listed, gap, goal, drift, pass_cost)
        if offer is None or MARGIN * promised >= needed:
            return None
        price = offer.cost / pass_cost
        if self.waited < price * min(FIRST_WAIT * 2 ** min(self.spent / offer.cost, 9), 1):
            return None
        # While progress is brisk, a Hessian made two iterations on is fresher.
        later = 2 + self.best(listed, gap * rate**2, goal, drift, pass_cost)[0]
        return None if later < promised - price else offer

    def best(
        self, offers: list[Offer], gap: float, goal: float, drift: float, pass_cost: float
    ) -> tuple[float, Offer | None]:
        """The fewest passes to ``goal``, a price included, and the offer that gives them.

        Only an exact Hessian counts, or what is twice as good as the preconditioner in hand.
        """
        ageing, in_hand = min(self.staleness * gap, 0.5), self.error + self.staleness * drift
        totals = [
            (offer.cost / pass_cost + 1 + passes(gap, goal, offer.error + ageing), offer)
            for offer in offers
            if offer.error == 0 or offer.error + ageing < in_hand / 2
        ]
        return min(totals, key=lambda pair: pair[0], default=(math.inf, None))


def passes(gap: float, goal: float, rate: float) -> float:
    """To go from ``gap`` to ``goal``, if each leaves ``rate`` of the gap."""
    tiny = 1e-30  # past what float64 can show
    return (
        math.log(min(max(goal, tiny) / max(gap, tiny), 1)) / math.log(max(rate, tiny))
        if rate < 1
        else math.inf
    )
