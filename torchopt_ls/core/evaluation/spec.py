"""What one call of ``step`` or ``solve`` was asked to minimise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..ranks import Ranks
from ..vector import FlatVector
from .closure import Closure, ClosureContext
from .journal import Unfinished
from .regions import Region
from .scales import Scales
from .weight_decay import WeightDecay


@dataclass
class ProblemSpec:
    vector: FlatVector
    closure: Closure
    context: ClosureContext
    region: Region = field(default_factory=Region)
    decay: WeightDecay | None = None
    ranks: Ranks = field(default_factory=Ranks)
    scales: Scales = field(default_factory=lambda: Scales({}))
    unfinished: Unfinished = field(default_factory=Unfinished)
    maximize: bool = False
    max_eval: float | None = None
    max_step: float | None = None
    stepwise: bool = False  # one `step` of many, which may leave work for the next
    recover_from: tuple[type[Exception], ...] = ()
    frozen: Sequence[Tensor] = ()  # the optimiser's other parameters
    name_of: Callable[[int], str] = str  # the entry at a place of the vector, as the user knows it
