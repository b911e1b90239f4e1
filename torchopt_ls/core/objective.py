"""What an objective can tell an optimiser beyond its value."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor, nn

from .records import Result


class Objective(nn.Module):
    """A loss that holds its own data and unknowns: ``objective()`` returns the loss.

    Pass one to an optimiser in place of a closure, or to ``fit``. A subclass needs only
    ``forward``; each other method is an optional shortcut. Vectors and matrices follow the
    order of ``parameters()``, flattened.

    Attributes:
        convex: Newton's method need not look for negative curvature.
        maximize: the value is to be maximised.
    """

    convex = False
    maximize = False

    def as_minimised(self) -> Objective:
        """The objective whose shortcuts an optimiser uses."""
        return self

    def smooth_loss(self) -> Tensor:
        """The loss without its l1 penalty."""
        return self()

    def l1_weights(self) -> dict[Tensor, float | Tensor]:
        """The l1 penalty on each parameter that has one."""
        return {}

    def loss_and_gradient(self) -> tuple[Tensor, Tensor] | None:
        """The smooth loss and its gradient, without autograd."""
        return None

    def hessian_operator(self) -> Callable[[Tensor], Tensor] | None:
        """A function that multiplies a vector by the smooth loss's Hessian, without autograd."""
        return None

    def hessian(self) -> Tensor:
        """That Hessian as a matrix. Needed where ``hessian_operator`` is defined."""
        raise NotImplementedError(f"{type(self).__name__} has no analytic Hessian")

    def residuals(self) -> Tensor:
        """``r`` with loss ``sum(r**2) / 2``, for Gauss-Newton and Levenberg-Marquardt."""
        raise ValueError(f"{type(self).__name__} is not a sum of squares: use DampedNewton or fit")

    def mm_update(self) -> Callable[[], None]:
        """A function that minimises a surrogate of the loss, in place, for ``MM``."""
        raise ValueError(f"{type(self).__name__} has no majoriser: give MM an update, or use fit")

    def retune(self) -> bool:
        """At an optimum, re-estimate what the loss depends on. Returns whether the loss changed."""
        return False

    def why_unbounded(self) -> str | None:
        """Asked at the end of ``solve``: the reason why there is no finite optimum, if any."""
        return None

    def finished(self, result: Result, notes: tuple[str, ...] = ()) -> None:
        """Told at the end of ``solve`` and ``fit`` how the run ended, with any warnings about the data."""

    def report(self) -> str | None:
        """A table of the fitted values for a log, if one is cheap to make."""
        return None
