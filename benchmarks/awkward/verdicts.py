"""Is the verdict of ``fit`` true on awkward regressions?"""

import collections
import warnings

import numpy as np

import torchopt_ls as tls

from .draws import drawn
from .judge import Judge

# A claim of convergence is false if the judge gains this share of the loss, beyond what rounding explains.
MUCH = {"float64": 1e-6, "float32": 1e-3}
# The most rows times unknowns for which a linear programme tests for separation.
LARGEST_PROGRAMME = 3e4
TRUE = ("converged", "unbounded")


def judged(draw, optimizer=None):
    """One of ``TRUE``, or else what was wrong."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        model = draw.model()
        result = tls.fit(model, optimizer)
        judge = Judge(draw, float(model.delta) if draw.family == "huber" else None)
        table = judge.table(model.coef.detach().numpy(), model.intercept.detach().numpy())
        rounding = judge.rounding(table, np.finfo(draw.X.dtype).eps)
        if result.loss > judge.loss(0 * table) * (1 + MUCH[draw.X.dtype.name]):
            return "above its start"

        unpenalised = not (judge.l1.any() or judge.l2.any())
        can_separate = draw.family in ("logistic", "multinomial", "poisson") and unpenalised
        unbounded = result.status is tls.Status.UNBOUNDED
        if (
            can_separate
            and len(judge.Z) * table.size <= LARGEST_PROGRAMME
            and judge.is_separated() != unbounded
        ):
            return "falsely unbounded" if unbounded else "falsely converged" if result.converged else "failed"
        if unbounded:
            return "unbounded" if can_separate or not judge.y.any(axis=0).all() else "falsely unbounded"
        if not result.converged:
            return "failed"
        gain = result.loss - judge.least_loss(table)
        return "falsely converged" if gain > MUCH[draw.X.dtype.name] * result.loss + rounding else "converged"


def run(options):
    first = 5000 * (options.seed or 0)
    seeds = collections.defaultdict(list)
    for seed in range(first, first + (10 if options.quick else 5000)):
        seeds[judged(drawn(seed))].append(seed)
    for verdict, found in seeds.items():
        print(f"{verdict}: {len(found):,}", *(() if verdict in TRUE else found))
