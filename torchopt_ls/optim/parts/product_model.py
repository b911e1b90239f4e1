"""The linear model of the residuals, solved by conjugate gradients from products with ``J`` alone."""

from __future__ import annotations

import torch
from torch import Tensor

from ...core.evaluation import derivatives
from ...core.evaluation.residuals import ResidualProblem
from ...core.points import Point
from ...core.spectrum import ConjugateGradient, generic_vector

# Products with random vectors, from which the lengths of the columns of J are estimated.
PROBES = 8
# A solve ends at this share of its first residual, or after this many products.
TOLERANCE, MOST_PRODUCTS = 1e-2, 250
# The host looks whether it has ended only after this many.
PRODUCTS_IN_A_ROUND = 5

NO_PRODUCTS = (
    'solver="cg" needs products with the Jacobian, but an operator in the closure has no second derivative. '
    'Use solver="dense", or LBFGS on the sum of squares.'
)


class ProductModel:
    """``|r + J s|^2 + damping |D s|^2`` over the ``free`` unknowns, with the columns' lengths in ``D``.

    ``J'u`` is a backward pass. It is linear in ``u``, so differentiating it by ``u`` gives ``J s``.
    """

    scale, corrections = 1.0, 0

    def __init__(
        self, problem: ResidualProblem, point: Point, free: Tensor | None, earlier: Tensor | None
    ) -> None:
        """``earlier`` is the last iteration's ``units``, which at most halve, to smooth the estimates."""
        self.problem, self.point, self.vector = problem, point, problem.vector
        self.roots = None if problem.spec.decay is None else problem.spec.decay.curvatures().sqrt()
        self._build_graph()
        self._check_products()
        lengths = self._column_lengths()
        self.units = lengths if earlier is None else torch.maximum(lengths, earlier / 2)
        # An unknown that is held, or that no residual uses, gets no step.
        moves = self.units > 0 if free is None else free & (self.units > 0)
        self.inverse_units = torch.where(moves, 1 / self.units, 0.0)
        self.damping = 0.0

    def damp(self, damping: float) -> float:
        self.damping = max(damping, self.vector.eps**2)
        return self.damping

    def solve(self, residuals: Tensor) -> Tensor:
        if self.problem.latest is not self.built_at:  # a trial has changed the parameters under the graph
            self._build_graph()

        def curvature_times(scaled: Tensor) -> Tensor:
            image = self._transposed_times(self.times(scaled * self.inverse_units))
            return image.mul_(self.inverse_units).add_(scaled, alpha=self.damping)

        gradient = self._transposed_times(residuals) * self.inverse_units
        solver = ConjugateGradient(curvature_times, gradient, TOLERANCE)
        for count in range(1, MOST_PRODUCTS + 1):
            solver.advance()
            if count % PRODUCTS_IN_A_ROUND == 0 and not solver.active:
                break
        return (solver.iterate * solver.unit).nan_to_num_() * self.inverse_units

    def times(self, step: Tensor) -> Tensor:
        (image,) = torch.autograd.grad(self.pulled, self.seed, step, retain_graph=True)
        image = image.to(step.dtype)
        return image if self.roots is None else torch.cat([image, self.roots * step])

    def _transposed_times(self, values: Tensor) -> Tensor:
        """``J'u``, averaged over the ranks."""
        own, of_decay = values[: len(self.residuals)], values[len(self.residuals) :]
        product = derivatives.product(self.residuals, self.vector.parameters, own, self.vector.flatten)
        return self.problem.ranks.mean(product if self.roots is None else product + self.roots * of_decay)

    def _build_graph(self) -> None:
        self.residuals = self.problem.graph_at(self.point)
        self.built_at = self.problem.latest
        self.seed = torch.ones_like(self.residuals, requires_grad=True)
        with torch.enable_grad():
            parts = torch.autograd.grad(
                self.residuals, self.vector.parameters, self.seed, create_graph=True, allow_unused=True
            )
            self.pulled = self.vector.flatten(parts)

    def _check_products(self) -> None:
        """``1'(J v)`` must equal ``(J'1)'v``. It does not if part of a backward pass hid from autograd."""
        direction = generic_vector(self.point.x)
        try:
            image = self.times(direction)[: len(self.residuals)]
        except RuntimeError as error:
            raise ValueError(NO_PRODUCTS) from error
        terms = self.pulled * direction
        gap = (image.sum() - terms.sum()).abs()
        if gap > self.problem.scales.eps**0.5 * (image.abs().sum() + terms.abs().sum()):
            raise ValueError(NO_PRODUCTS)

    def _column_lengths(self) -> Tensor:
        """For normal ``u``, the mean square of ``J'u`` is the diagonal of ``J'J``."""
        generator = torch.Generator().manual_seed(self.problem.ranks.rank)
        lengths = torch.zeros_like(self.point.x)
        for _ in range(PROBES):
            probe = torch.randn(len(self.residuals), generator=generator, dtype=torch.float32, device="cpu")
            probe = probe.to(self.residuals)
            product = derivatives.product(self.residuals, self.vector.parameters, probe, self.vector.flatten)
            lengths = lengths.hypot(product)
        lengths = self.problem.ranks.mean(lengths / PROBES**0.5)
        return lengths if self.roots is None else lengths.hypot(self.roots)
