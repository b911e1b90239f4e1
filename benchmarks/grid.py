"""Logistic, multinomial and l1 fits over a grid of sizes and kinds of data, drawn as a picture of ratios."""

import functools
import json
import math
import statistics
from dataclasses import asdict, dataclass, replace

import numpy as np

from . import classifiers, datasets, embeddings
from .grid_picture import draw
from .harness import ACCURACY, median_time, race

# Peers are stopped at this many times our own time, or after so many seconds if that is twice ours.
# Such a cell counts as the ratio that was reached.
LARGEST_RATIO, SECONDS = 8, 3.0
BINARY = [(2000, 10), (2000, 100), (2000, 1000), (2000, 4000), (20_000, 10), (20_000, 100), (20_000, 1000)]
BINARY += [(10_000, 4000), (200_000, 10), (200_000, 100), (10**6, 10), (10**6, 40)]
MULTINOMIAL = [(2000, 20, 3), (20_000, 300, 3), (200_000, 30, 3), (2000, 100, 10), (2000, 1000, 10)]
MULTINOMIAL += [(20_000, 300, 10), (5000, 30, 100), (5000, 200, 100)]
LASSO = [(2000, 10), (2000, 300), (2000, 2000), (20_000, 100), (20_000, 600), (200_000, 30)]
# The l1 penalty, as a share of the least one that sets every coefficient to zero.
STRONG, WEAK = 0.1, 0.01


@dataclass(frozen=True)
class Cell:
    kind: str  # one of `datasets.KINDS`, "text", or the name of a real table or of real embeddings
    rows: int = 0
    columns: int = 0
    classes: int = 2
    dtype: str = "float64"
    l1: float = 0.0

    @property
    def family(self):
        if self.kind in embeddings.MAKERS:
            return "Real embeddings"
        if self.kind == "text" and not self.l1:
            return "Sparse"
        return "l1 logistic" if self.l1 else "Multinomial" if self.classes > 2 else "Logistic"


def cells():
    dtypes = ("float64", "float32")
    for shapes in (BINARY, MULTINOMIAL):
        yield from (
            Cell(kind, *shape, dtype=dtype) for shape in shapes for kind in datasets.KINDS for dtype in dtypes
        )
    yield from (
        Cell(kind, *shape, l1=l1) for shape in LASSO for kind in datasets.KINDS for l1 in (STRONG, WEAK)
    )
    yield from (Cell("embedding", *shape, dtype="float32", l1=WEAK) for shape in LASSO)
    for name in ("breast_cancer", "fair", "randhie"):
        yield from (Cell(name), Cell(name, l1=WEAK))
    yield from (Cell(name, classes=classes) for name, classes in (("wine", 3), ("anes96", 7), ("digits", 10)))
    for name, classes in (("artworks", 40), ("media", 2), ("handwriting", 10)):
        yield from (Cell(name, classes=classes, dtype=dtype) for dtype in dtypes)
    for shape in ((10_000, 30_000), (50_000, 100_000)):
        yield from (Cell("text", *shape), Cell("text", *shape, l1=STRONG), Cell("text", *shape, classes=10))


def random_cells(count, seed):
    """Sizes that nothing was tuned on, to look for cliffs."""
    random = np.random.default_rng(seed)
    while count:
        rows, columns, classes = (
            round(math.exp(random.uniform(*np.log(ends)))) for ends in ((2e3, 1e6), (10, 4000), (3, 100))
        )
        classes, l1 = [(2, 0.0), (classes, 0.0), (2, float(random.choice([STRONG, WEAK])))][count % 3]
        if rows * (columns + 30) * classes <= 6e7:
            count -= 1
            kind, dtype = (str(random.choice(names)) for names in (datasets.KINDS, list(ACCURACY)))
            yield Cell(kind, rows, columns, classes, dtype, l1)


@functools.lru_cache(maxsize=1)
def _data(kind, rows, columns, classes):
    if kind in datasets.KINDS:
        return datasets.classification(kind, rows, columns, classes)
    if kind in embeddings.MAKERS:
        return embeddings.load(kind)
    return datasets.text(rows, columns, classes) if kind == "text" else datasets.table(kind)


def problem(cell):
    """``X``, ``y`` and the penalties."""
    X, y = _data(cell.kind, cell.rows, cell.columns, cell.classes)
    l1 = cell.l1 and cell.l1 * float(np.abs(X.T @ (y - y.mean())).max())
    return X.astype(cell.dtype, copy=False), y, {"l1": l1, "l2": 0.0 if l1 else 1.0}


def peers(cell, X, y, l1):
    if l1:  # glum makes a matrix of all the columns
        both = [classifiers.skglm(X, y, l1)] + [classifiers.glum(X, y, 0.0, l1)] * (X.shape[1] <= 4000)
        return both[::-1] if X.shape[1] <= 100 else both
    conditioned = cell.kind in ("plain", "text") or (
        cell.kind in ("embedding", *embeddings.MAKERS) and X.shape[1] * cell.classes > 300
    )
    return classifiers.scikit_solvers(X, y, "newton-cg" if conditioned else "newton-cholesky")


def measure(cell, device):
    X, y, penalties = problem(cell)
    cell = replace(cell, rows=X.shape[0], columns=X.shape[1])
    title = (
        f"{cell.family}, {cell.kind}, {cell.rows:,} x {cell.columns:,}, {cell.classes} classes, {cell.dtype}"
    )
    mean_loss, accuracy = classifiers.mean_loss(X, y, **penalties), ACCURACY[cell.dtype]
    ours = classifiers.ours(X, y, device, **penalties)
    best = mean_loss(ours())
    # `tolerance` is a share of the loss, and the race's accuracy is not.
    looser = classifiers.ours(X, y, device, **penalties, tolerance=accuracy / max(best, 1))
    looser_seconds = median_time(looser) if mean_loss(looser()) - best <= accuracy else math.inf
    seconds, ratio, exact = race(
        f"{title}, l1={cell.l1:g} of the largest" if cell.l1 else title,
        ours,
        classifiers.on_device(X, y, device, **penalties) + peers(cell, X, y, penalties["l1"]),
        mean_loss,
        accuracy,
        lambda seconds: min(LARGEST_RATIO * seconds, max(SECONDS, 2 * seconds)),
    )
    looser_ratio = ratio * seconds / looser_seconds
    print(f"  given the race's tolerance, {looser_seconds:.3g} s: {looser_ratio:.2f}x", flush=True)
    return {
        **asdict(cell),
        "family": cell.family,
        "seconds": seconds,
        "ratio": min(ratio, LARGEST_RATIO),
        "looser_ratio": min(looser_ratio, LARGEST_RATIO),
        "exact": exact,
    }


def run(options):
    chosen = list(cells() if options.seed is None else random_cells(30, options.seed))
    if options.quick:
        chosen = [
            cell
            for cell in chosen
            if cell.rows * cell.columns <= 40_000 and cell.kind not in embeddings.MAKERS
        ][::7]
    results = []
    options.output.mkdir(parents=True, exist_ok=True)
    for cell in chosen:  # saved as it goes, since the whole takes long
        results.append(measure(cell, options.device))
        (options.output / "grid.json").write_text(json.dumps(results, indent=1))
    for family in dict.fromkeys(result["family"] for result in results):
        for key, setting in (("ratio", "at its defaults"), ("looser_ratio", "given the race's tolerance")):
            ratios = [max(result[key], 1e-9) for result in results if result["family"] == family]
            print(
                f"{family}, {setting}: geometric mean {statistics.geometric_mean(ratios):.2f}x, "
                f"least {min(ratios):.2f}x, {sum(ratio < 1 for ratio in ratios)} of {len(ratios)} lost"
            )
    if options.seed is None:
        draw(results, LARGEST_RATIO).savefig(options.output / "grid.png", dpi=110)
