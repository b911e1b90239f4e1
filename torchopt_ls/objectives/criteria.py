"""Losses for a user's own model, in the style of ``torch.nn``."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..core import checks
from ..losses.rows import Binomial, Pinball


class Reduced(nn.Module):
    def __init__(self, reduction: str = "mean") -> None:
        super().__init__()
        self.reduction = checks.choice("reduction", reduction, ("mean", "sum", "none"))

    def reduce(self, losses: Tensor, weights: Tensor | None) -> Tensor:
        """The mean is over the weights, so a weight of 3 equals three copies."""
        weights = None if weights is None else _like("weights", weights, losses, broadcast=True)
        losses = losses if weights is None else losses * weights
        if self.reduction == "none":
            return losses
        if self.reduction == "sum":
            return losses.sum()
        return losses.mean() if weights is None else losses.sum() / weights.sum()


class BinomialLoss(Reduced):
    """``trials log(1 + exp(logit)) - target logit``: exact at any logit, and twice differentiable.

    Args:
        reduction: ``"mean"``, ``"sum"`` or ``"none"``.

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> round(tls.BinomialLoss()(torch.zeros(2), torch.tensor([0.0, 1.0])).item(), 4)
        0.6931
    """

    def forward(
        self,
        input: Tensor,
        target: Tensor,
        trials: Tensor | float | None = None,
        weights: Tensor | None = None,
    ) -> Tensor:
        """``input`` holds logits, and ``target`` 0/1 labels or, with ``trials``, successes."""
        input = _widened(input)
        counts = None if trials is None else _like("trials", trials, input, broadcast=True).reshape(-1)
        rows = Binomial(counts, _like("target", target, input).reshape(-1))
        return self.reduce(rows.value_and_slope(input.reshape(-1))[0].view(input.shape), weights)


class QuantileLoss(Reduced):
    """The pinball loss ``r (quantile - [r < 0])``, for ``r = target - input``.

    Args:
        quantile: strictly between 0 and 1.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``.

    References:
        Koenker and Bassett, Regression quantiles (1978).

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> tls.QuantileLoss(0.75, "none")(torch.zeros(2), torch.tensor([1.0, -1.0])).tolist()
        [0.75, 0.25]
    """

    def __init__(self, quantile: float = 0.5, reduction: str = "mean") -> None:
        super().__init__(reduction)
        self.quantile = checks.number("quantile", quantile, positive=True, below=1.0)

    def forward(self, input: Tensor, target: Tensor, weights: Tensor | None = None) -> Tensor:
        """``input`` holds the predictions."""
        input = _widened(input)
        rows = Pinball(None, _like("target", target, input), self.quantile)
        return self.reduce(rows.value_and_slope(input)[0], weights)


class BradleyTerryLoss(Reduced):
    """``-log sigmoid(winner - loser)``, for a model that scores the two sides of each game.

    Args:
        reduction: ``"mean"``, ``"sum"`` or ``"none"``.

    References:
        Bradley and Terry, Rank analysis of incomplete block designs (1952).

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> round(tls.BradleyTerryLoss()(torch.ones(3), torch.ones(3)).item(), 4)
        0.6931
    """

    def forward(
        self, winner: Tensor, loser: Tensor, target: Tensor | float = 1.0, weights: Tensor | None = None
    ) -> Tensor:
        """``target`` is the first side's share of the win: 0.5 for a tie."""
        winner = _widened(winner)
        margin = winner - _like("loser", loser, winner)
        rows = Binomial(None, _like("target", target, margin, broadcast=True))
        return self.reduce(rows.value_and_slope(margin)[0], weights)


def _widened(scores: Tensor) -> Tensor:
    """Autocast's half-precision scores would give a loss too coarse for a line search."""
    return scores.to(torch.promote_types(scores.dtype, torch.float32))


def _like(name: str, value: Tensor | float, like: Tensor, broadcast: bool = False) -> Tensor:
    """``value`` in the shape of ``like``. A column and a vector match, and never make a square."""
    tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    if tensor.squeeze().shape == like.squeeze().shape:
        return tensor.reshape(like.shape)
    try:
        if broadcast:
            return tensor.expand(like.shape)
    except RuntimeError:
        pass
    raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but the scores have {tuple(like.shape)}")
