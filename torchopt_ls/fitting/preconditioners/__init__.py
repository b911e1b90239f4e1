"""Estimates of the Hessian, which the solver builds when they will pay."""

from ..regression.problem import Kind
from . import class_blocks, hessian, kronecker

FOR_REGRESSIONS: list[Kind] = [hessian.candidates, kronecker.candidates, class_blocks.candidates]
