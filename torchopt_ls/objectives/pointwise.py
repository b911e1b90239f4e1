"""The row losses, at the path by which a user's own model imports them."""

from ..losses.row_loss import ResidualLoss, RowLoss
from ..losses.rows import Binomial, Huber, Pinball, SigmoidSquared, Softmax, Squared

__all__ = ["Binomial", "Huber", "Pinball", "ResidualLoss", "RowLoss", "SigmoidSquared", "Softmax", "Squared"]
