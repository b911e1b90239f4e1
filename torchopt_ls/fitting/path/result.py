"""What a sweep of penalties returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...monitor.plots import draw_penalty_path


@dataclass(frozen=True)
class PenaltyPath:
    """What ``fit_path`` returns. It prints as a table. Each tensor has an entry for each penalty.

    Attributes:
        name: ``"l1"`` or ``"l2"``.
        penalties: in the order that was given, or from the strongest down.
        coefs: the coefficients from all rows, on the model's device.
        intercepts: the same for the intercept.
        scores: the held-out mean loss, averaged over the folds. ``None`` for a path alone.
        fold_scores: folds by penalties, or ``None`` without folds.
        best: the penalty with the lowest score, or ``None`` for a path alone.
        approximate: whether the fits here were held to a looser tolerance, being past the best penalty.

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.LeastSquares([-1, 1], [-4, 4])
        >>> path = tls.fit_path(model, l2=[6.0, 2.0], folds=None)
        >>> [round(slope, 6) for slope in path.coefs[:, 0].tolist()]
        [1.0, 2.0]
    """

    name: str
    penalties: Tensor
    coefs: Tensor
    intercepts: Tensor
    scores: Tensor | None
    fold_scores: Tensor | None
    best: float | None
    approximate: Tensor

    def plot(self) -> Any:
        """A matplotlib figure of coefficients and scores against the penalty (the ``plot`` extra)."""
        return draw_penalty_path(
            self.name, self.penalties, self.coefs, self.scores, self.fold_scores, self.best
        )

    def __str__(self) -> str:
        heads = [f"{self.name:>11}", f"{'non-zero':>9}"]
        if self.scores is not None:
            heads.append("held-out loss")
        lines = ["  ".join(heads)]
        for index, penalty in enumerate(self.penalties.tolist()):
            cells = [f"{penalty:11.5g}", f"{int(self.coefs[index].count_nonzero()):9d}"]
            if self.scores is not None:
                cells.append(f"{self.scores[index]:13.6g}")
            if penalty == self.best:
                cells.append("best")
            if self.approximate[index]:
                cells.append("approximate")
            lines.append("  ".join(cells))
        return "\n".join(lines)
