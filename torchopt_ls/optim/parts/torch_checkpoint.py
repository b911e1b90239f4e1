"""Reading the state of ``torch.optim.LBFGS``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...core.points import Point, Step
from .compact import LBFGSMemory, PairHistory

SETTINGS = {
    "lr",
    "max_iter",
    "max_eval",
    "tolerance_grad",
    "tolerance_change",
    "history_size",
    "line_search_fn",
}


def is_from_torch(saved: Any) -> bool:
    if not isinstance(saved, Mapping) or "format_version" in saved or "state" not in saved:
        return False
    groups = saved.get("param_groups", ())
    return len(groups) == 1 and groups[0].keys() >= SETTINGS


def translate(saved: Mapping[str, Any], parameters: list[Tensor], trainable: list[Tensor]) -> dict[str, Any]:
    """torch's state as the entry of one of our own. ``parameters`` is the list that torch was given."""
    theirs: Mapping[str, Any] = next(iter(saved["state"].values()), {})
    active = set(trainable)
    entry = {name: theirs[name] for name in ("n_iter", "func_evals") if name in theirs}
    if theirs.get("d") is None:
        return entry
    sizes = [p.numel() * (2 if p.is_complex() else 1) for p in parameters]
    if len(theirs["d"]) != sum(sizes):
        raise ValueError(
            f"state_dict is for {len(theirs['d'])} unknowns, but this optimiser has {sum(sizes)}"
        )

    def ours(vector: Tensor) -> Tensor:
        """torch's vectors hold frozen parameters too."""
        return torch.cat(
            [part for part, p in zip(vector.split(sizes), parameters, strict=True) if p in active]
        )

    memory: LBFGSMemory = {"products_at": None}
    history = PairHistory(memory, saved["param_groups"][0]["history_size"])
    for s, y in zip(map(ours, theirs["old_stps"]), map(ours, theirs["old_dirs"]), strict=True):
        origin = Point(torch.zeros_like(s), 0.0, 0.0, torch.zeros_like(y))
        if history.count:
            history.look_at(origin.gradient)
        history.add(Step.between(origin, Point(s, 0.0, 0.0, y)))
    # torch completes the pair of its last step when the next begins.
    size = float(theirs["t"])
    memory["pending"] = {
        "s": ours(theirs["d"]) * size,
        "gradient": ours(theirs["prev_flat_grad"]),
        "size": size,
    }
    layout = [p.numel() if p in active else 0 for p in parameters]
    return {**entry, "prev_loss": theirs["prev_loss"], "layout": layout, "memory": memory}
