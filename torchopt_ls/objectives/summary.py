"""The table of estimates, standard errors and tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from torch import Tensor

from .student import critical_value, two_sided_p

# Rows past which a table is not written to a log.
LARGEST_REPORT = 2000
# A longer name pushes its own row out, and no other.
WIDEST_NAMES = 200
# The width and form of each column of figures. The p-value stays last, where programs look for it.
FORMATS = [(13, ".6g"), (12, ".5g"), (11, ".5g"), (11, ".5g"), (9, ".3f"), (9, ".3g")]
EXPONENTIATED = (
    "Estimates and limits are exponentiated, as ratios. Errors and tests are those of their logarithms."
)


class Summary(str):
    """A model's coefficient table, as text. The figures are attributes too.

    Attributes:
        names: one for each row of the table.
        estimates: the fitted values.
        standard_errors: NaN for a value that the data does not determine.
        z: each estimate over its standard error (Student's t, for least squares with its default errors).
        p: the two-sided p-value of each.
        lower_limits: the lower confidence limit of each.
        upper_limits: the upper one.
        statistics: figures for the whole fit, by name, such as ``"deviance"`` and ``"AIC"``.
        notes: the sentences under the table.

    References:
        White, A heteroskedasticity-consistent covariance matrix estimator and a direct test for
        heteroskedasticity (1980). Liang and Zeger, Longitudinal data analysis using generalized linear
        models (1986).

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.LeastSquares([0, 0, 1, 1], [1, 3, 5, 7])
        >>> result = tls.fit(model)
        >>> model.summary().names, round(model.summary().statistics["R-squared"], 6)
        (['intercept', 'x0'], 0.8)
    """

    names: list[str]
    estimates: list[float]
    standard_errors: list[float]
    z: list[float]
    p: list[float]
    lower_limits: list[float]
    upper_limits: list[float]
    statistics: dict[str, float]
    notes: list[str]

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
    level: float = 0.95,
    outcome: str | None = None,
    exponentiate: bool = False,
) -> Summary:
    """With ``freedom``, the tests and limits are Student's."""
    spreads, scores = errors.tolist(), (estimates / errors).tolist()
    p, reach = [two_sided_p(z, freedom) for z in scores], critical_value(level, freedom) * errors
    parts = estimates, estimates - reach, estimates + reach
    values, lower, upper = ((part.exp() if exponentiate else part).tolist() for part in parts)
    notes = [*notes, EXPONENTIATED] if exponentiate else notes
    printable, width = _printable(names)
    limits = f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"
    heads = ["estimate", "std. error", *limits, "z" if freedom is None else "t", "p"]
    cells = (f"{head:>{size}}" for head, (size, _) in zip(heads, FORMATS, strict=True))
    lines = [title, "  ".join([" " * width, *cells])]
    for name, *row in zip(printable, values, spreads, lower, upper, scores, p, strict=True):
        cells = (f"{value:{size}{form}}" for value, (size, form) in zip(row, FORMATS, strict=True))
        lines.append("  ".join([f"{name:{width}}", *cells]))
    lines.append(", ".join(f"{name} {value:.8g}" for name, value in statistics.items()))
    if outcome is not None:
        lines.append(outcome)
    summary = Summary("\n".join([*lines, *notes]))
    summary.names, summary.estimates, summary.standard_errors = list(names), values, spreads
    summary.z, summary.p, summary.statistics = scores, p, dict(statistics)
    summary.lower_limits, summary.upper_limits, summary.notes = lower, upper, list(notes)
    return summary


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, got {level!r}")
    return float(level)


def estimates_table(names: Sequence[str], estimates: Tensor) -> str:
    printable, width = _printable(names)
    rows = [
        f"{name:{width}}  {value:13.6g}" for name, value in zip(printable, estimates.tolist(), strict=True)
    ]
    return "\n".join([f"{'':{width}}  {'estimate':>13}", *rows])


def _printable(names: Sequence[str]) -> tuple[list[str], int]:
    """A name with a line break or a terminal escape is shown quoted."""
    printable = [name if name.isprintable() else repr(name) for name in names]
    return printable, min(max(map(len, printable)), WIDEST_NAMES)
