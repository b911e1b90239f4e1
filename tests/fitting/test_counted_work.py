"""Each mechanism that exists for speed saves counted work: the same job is run with it and without."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
import torch

import torchopt_ls as tls
from benchmarks import probes
from benchmarks.datasets import classification, regression, text
from torchopt_ls.fitting import preconditioners
from torchopt_ls.fitting.preconditioners.base import Candidate, Preconditioner
from torchopt_ls.fitting.regression.start import WarmStart
from torchopt_ls.losses.data import Data
from torchopt_ls.losses.row_curvature import RowCurvature

from ..support import assert_close, estimates, fitted
from .test_on_a_card import chain


def count(job, patch):
    """Passes over all rows, the bytes that all passes read, the rows in Gram matrices, and so on."""
    counts = Counter()

    def counted(owner, name, measure):
        method = getattr(owner, name)
        patch.setattr(
            owner, name, lambda *given, **more: counts.update(measure(*given)) or method(*given, **more)
        )

    def of_pass(data, theta):
        return {"passes": 1, "bytes": data.design.work * data.design.dtype.itemsize}

    def of_gram(curvature, columns, center, share, *others):
        return {"matrices": 1, "gram": share * curvature.design.rows * len(columns) ** 2}

    counted(Data, "evaluate", of_pass)
    counted(Data, "transposed_times", lambda *given: {"products": 1})
    counted(Data, "curvature", lambda *given: {"curvatures": 1})
    counted(RowCurvature, "gram", of_gram)
    counted(torch.Tensor, "sort", lambda *given: {"sorts": 1})
    job()
    return counts


def fit(kind, *shape, **penalty):
    X, y = text(*shape) if kind == "text" else classification(kind, *shape)
    tls.fit((tls.MultinomialRegression if y.max() > 1 else tls.LogisticRegression)(X, y, **penalty))


def probe(copies=1):
    """Real text with 20 classes, under a weak penalty."""
    X, y = probes.text(20, 1)
    rows = np.arange(len(y)).repeat(copies)
    tls.fit(tls.MultinomialRegression(X[rows], y[rows], l2=1e-3), tolerance=1e-6, max_iter=400)


def sweep(rows=500, penalties=(10, 1, 0.1, 0.01, 1e-3, 1e-4), kind="embedding"):
    tls.fit_path(tls.MultinomialRegression(*classification(kind, rows, 128, 10)), l2=penalties, folds=2)


def nothing(*given):
    return None


# What is replaced to turn each off, its replacement, a job, and the count that it lowers.
MECHANISMS = {
    "a start on a sample": (
        "fitting.regression.fit.subsample",
        nothing,
        partial(fit, "ill-scaled", 200_000, 30, l2=1.0),
        "bytes",
    ),
    "a float32 copy": (
        "fitting.regression.fit.rounded_copy",
        nothing,
        partial(fit, "embedding", 4000, 300, 10, l2=1.0),
        "bytes",
    ),
    "working sets": (
        "fitting.regression.working_set._working_set",
        lambda *given: (None, False),
        partial(fit, "embedding", 2000, 2000, l1=20.0),
        "bytes",
    ),
    "the Hessian": (
        "fitting.preconditioners.FOR_REGRESSIONS",
        [],
        partial(fit, "ill-scaled", 2000, 50, l2=1.0),
        "passes",
    ),
    "the Kronecker factor": (
        "fitting.preconditioners.FOR_REGRESSIONS",
        [preconditioners.hessian.candidates],
        partial(fit, "ill-scaled", 2000, 100, 90, l2=1.0),
        "passes",
    ),
    "a Hessian from a sample": (
        "fitting.preconditioners.sampling.LARGEST_ERROR",
        -1,
        partial(fit, "ill-scaled", 20_000, 300, l2=1.0),
        "gram",
    ),
    "the wait before building": (
        "fitting.solver.rebuild.FIRST_WAIT",
        0,
        partial(fit, "plain", 1500, 600, l2=1e-3),
        "matrices",
    ),
    "truncated Newton steps": (
        "fitting.regression.problem.Regression.with_newton_steps",
        lambda problem: problem,
        probe,
        "passes",
    ),
    "a block for each class": (
        "fitting.preconditioners.FOR_REGRESSIONS",
        [preconditioners.hessian.candidates, preconditioners.kronecker.candidates],
        probe,
        "products",
    ),
    "a Kronecker factor where blocks hold too little": (
        "fitting.preconditioners.class_blocks.LEAST_KEPT",
        0,
        partial(fit, "ill-scaled", 1500, 500, 8, l2=1.0),
        "products",
    ),
    "merged copies of a row": (
        "fitting.preconditioners.class_blocks._merged",
        lambda data, curvature, squares: curvature,
        partial(probe, copies=6),
        "products",
    ),
    "one scale for wide data": (
        "fitting.regression.problem.Regression.squares",
        property(lambda problem: problem.columns.placed_squares),
        partial(fit, "ill-scaled", 100, 9000, l2=1.0),
        "passes",
    ),
    "kept transposes": (
        "design.sparse.SparseDesign.for_many_passes",
        lambda design, spare: design,
        partial(fit, "text", 2000, 5000, 10, l2=1.0),
        "sorts",
    ),
    "the tree": ("fitting.ranking.TREE_COST", 1e12, lambda: tls.fit(chain(), max_iter=300), "passes"),
    "a sample for collinearity": (
        "fitting.regression.collinearity.CLEAR_PIVOT",
        2,
        partial(fit, "plain", 100_000, 50),
        "gram",
    ),
    "a path's trend": (
        "fitting.path.follower.WarmStart",
        lambda table, earlier: WarmStart(table),
        sweep,
        "passes",
    ),
    "rough fits past the best": ("fitting.path.sweep.ROUGH_GAP", 1e-7, sweep, "passes"),
    "a fold's own copy": (
        "fitting.regression.build._without_idle_rows",
        lambda data: data,
        partial(sweep, 6000, [10, 1, 0.1]),
        "bytes",
    ),
}


@pytest.mark.filterwarnings("ignore::torchopt_ls.ConvergenceWarning")
@pytest.mark.parametrize("name", MECHANISMS)
def test_it_saves_a_tenth(name):
    target, replacement, job, measure = MECHANISMS[name]
    with pytest.MonkeyPatch.context() as patch:
        used = count(job, patch)[measure]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(f"torchopt_ls.{target}", replacement)
        assert used < 0.9 * count(job, patch)[measure]


def test_sparse_text_gets_no_matrix_of_all_its_columns(monkeypatch):
    model = tls.MultinomialRegression(*probes.text(100, 1), l2=1.0)
    counts = count(lambda: tls.fit(model), monkeypatch)
    assert counts["products"] > 0 == counts["matrices"]


@pytest.mark.parametrize("penalty", [{}, {"l2": 1.0}, {"l1": 50.0}], ids=["plain", "ridge", "lasso"])
def test_least_squares_makes_no_pass_for_its_curvature(penalty, monkeypatch):
    counts = count(lambda: tls.fit(tls.LeastSquares(*regression(5000, 20), **penalty)), monkeypatch)
    assert counts["matrices"] > 0 == counts["curvatures"]


def test_a_preconditioner_is_added_by_one_entry_in_a_list(monkeypatch):
    calls = []

    class Halved(Preconditioner):
        def transposed_root(self, gradient):
            calls.append(gradient)
            return super().transposed_root(gradient) / 2

        def root(self, vector):
            return super().root(vector) / 2

    def candidates(problem, entries, precise):
        def build(theta):
            return Halved(diagonal=problem.base.diagonal, center=problem.base.center)

        yield Candidate(cost=problem.costs.of_pass, error=0.01, build=build)

    X, y = classification("ill-scaled", 500, 6)
    expected = estimates(fitted(tls.LogisticRegression(X, y, l2=1.0), "cpu"))
    monkeypatch.setattr(preconditioners, "FOR_REGRESSIONS", [*preconditioners.FOR_REGRESSIONS, candidates])
    assert_close(estimates(fitted(tls.LogisticRegression(X, y, l2=1.0), "cpu")), expected, 1e-7)
    assert calls
