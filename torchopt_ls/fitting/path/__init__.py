"""Sweeps of a penalty, with their folds and scores."""

from .fit_path import fit_path
from .result import PenaltyPath

__all__ = ["PenaltyPath", "fit_path"]
