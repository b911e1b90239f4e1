"""What a new preconditioner is made from."""

from ..solver.preconditioner import Candidate, Preconditioner

__all__ = ["Candidate", "Preconditioner"]
