"""The table of estimates, standard errors and tests."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

# Rows past which a table is not written to a log.
LARGEST_REPORT = 2000


class Summary(str):
    """A model's coefficient table, as text. The figures are attributes too.

    Attributes:
        names: one for each row of the table.
        estimates: the fitted values.
        standard_errors: NaN for a value that the data does not determine.
        z: each estimate over its standard error (Student's t, for least squares).
        p: the two-sided p-value of each.
        statistics: figures for the whole fit, by name, such as ``"deviance"`` and ``"AIC"``.
    """

    names: list[str]
    estimates: list[float]
    standard_errors: list[float]
    z: list[float]
    p: list[float]
    statistics: dict[str, float]

    def __repr__(self) -> str:
        return str(self)


def summarise(
    title: str,
    names: Sequence[str],
    estimates: Tensor,
    errors: Tensor,
    statistics: Mapping[str, float],
    notes: Sequence[str] = (),
    freedom: float | None = None,
) -> Summary:
    """With ``freedom``, the tests are Student's t."""
    values, spreads, scores = estimates.tolist(), errors.tolist(), (estimates / errors).tolist()
    p = [math.erfc(abs(z) / math.sqrt(2)) if freedom is None else student_p(z, freedom) for z in scores]
    printable, width = _printable(names)
    lines = [
        title,
        f"{'':{width}}  {'estimate':>13}  {'std. error':>12}  {'z' if freedom is None else 't':>9}  {'p':>9}",
    ]
    for name, *row in zip(printable, values, spreads, scores, p, strict=True):
        lines.append(f"{name:{width}}  {row[0]:13.6g}  {row[1]:12.5g}  {row[2]:9.3f}  {row[3]:9.3g}")
    lines.append(", ".join(f"{name} {value:.8g}" for name, value in statistics.items()))
    summary = Summary("\n".join([*lines, *notes]))
    summary.names, summary.estimates, summary.standard_errors = list(names), values, spreads
    summary.z, summary.p, summary.statistics = scores, p, dict(statistics)
    return summary


def estimates_table(names: Sequence[str], estimates: Tensor) -> str:
    printable, width = _printable(names)
    rows = [
        f"{name:{width}}  {value:13.6g}" for name, value in zip(printable, estimates.tolist(), strict=True)
    ]
    return "\n".join([f"{'':{width}}  {'estimate':>13}", *rows])


def _printable(names: Sequence[str]) -> tuple[list[str], int]:
    """A name with a line break or a terminal escape is shown quoted."""
    printable = [name if name.isprintable() else repr(name) for name in names]
    return printable, max(map(len, printable))


def student_p(t: float, freedom: float) -> float:
    """``P(|T| > |t|)``, which is the incomplete beta function ``I_x(freedom / 2, 1 / 2)``."""
    if math.isnan(t) or freedom <= 0:
        return math.nan
    x = freedom / (freedom + t * t)
    if x in (0.0, 1.0):
        return x
    a, b, rest = freedom / 2, 0.5, t * t / (freedom + t * t)
    front = math.exp(
        math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) + a * math.log(x) + b * math.log(rest)
    )
    if x < (a + 1) / (a + b + 2):
        return front * _beta_fraction(a, b, x) / a
    return 1 - front * _beta_fraction(b, a, rest) / b


def _beta_fraction(a: float, b: float, x: float, depth: int = 300) -> float:
    """The incomplete beta function's continued fraction, summed from its tail."""
    tail = 1.0
    for m in range(depth, -1, -1):
        tail = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / tail
        if m:
            tail = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / tail
    return 1 / tail
