"""Estimates of the Hessian, which the solver builds when they will pay."""

from ..regression.problem import Kind
from . import hessian, kronecker

FOR_REGRESSIONS: list[Kind] = [hessian.candidates, kronecker.candidates]
