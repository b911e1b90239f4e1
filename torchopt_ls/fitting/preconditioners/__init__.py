"""Estimates of the Hessian, which the solver builds when they will pay."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from . import hessian, kronecker
from .base import Candidate

if TYPE_CHECKING:
    from ..regression.problem import Regression

# Each gives the candidates of one kind, for the arguments of `Problem.candidates`.
FOR_REGRESSIONS: list[Callable[[Regression, np.ndarray, bool], Iterable[Candidate]]] = [
    hessian.candidates,
    kronecker.candidates,
]
