"""Walking an autograd graph."""

from __future__ import annotations

from typing import Any

from torch import Tensor


def nodes_of(result: Tensor) -> set[Any]:
    found = set()
    waiting = [result.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found:
            found.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return found


def leaves_of(nodes: set[Any]) -> list[Tensor]:
    """The tensors in which their gradients end."""
    return [node.variable for node in nodes if hasattr(node, "variable")]


def reaches(nodes: set[Any], leaf: Tensor) -> bool:
    return any(each is leaf for each in leaves_of(nodes))
