"""Runs a closure so that each operation between the weights and a batch becomes a ``Use``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .uses import ProductUse, Use

ARITHMETIC = {
    f"{prefix}{name}" for prefix in ("", "r", "i") for name in ("add", "sub", "mul", "div", "truediv", "pow")
}
CONVOLUTIONS = {f"conv{kind}{axes}d" for kind in ("", "_transpose") for axes in (1, 2, 3)}


class Trace(TorchFunctionMode):
    """An operation that this does not know runs as usual, and leaves an ordinary path to its parameters."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__()
        # The parameters, and what is computed from them before it meets a batch.
        self.shared = {id(parameter): parameter for parameter in parameters}
        self.uses: list[Use] = []
        self.in_layers: set[int] = set()  # the weights and biases of products and convolutions
        self.is_network = False  # whether a layer with a computed input follows one with several outputs
        self._has_hidden = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        inputs = [tensor for tensor in _tensors([*args, *kwargs.values()]) if tensor.requires_grad]
        if not torch.is_grad_enabled() or not any(map(self._is_shared, inputs)):
            return func(*args, **kwargs)
        result = self._by_rows(func, args, kwargs)
        if result is not None:
            return result
        result = func(*args, **kwargs)
        if all(map(self._is_shared, inputs)):
            self.shared.update({id(tensor): tensor for tensor in _tensors([result]) if tensor.requires_grad})
        return result

    def _by_rows(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        name = getattr(func, "__name__", "").strip("_")
        if name in ARITHMETIC and len(args) == 2:
            return self._arithmetic(lambda *pair: func(*pair, **kwargs), *args)
        if not args or not isinstance(args[0], Tensor) or self._is_shared(args[0]):
            return None
        if name == "linear":
            return self._linear(*args, **kwargs)
        if name in ("matmul", "mm", "mv") and len(args) == 2 and not kwargs:
            return self._matmul(*args)
        if name in CONVOLUTIONS and len(args) > 2:
            return self._convolution(lambda x, weight: func(x, weight, None, *args[3:], **kwargs), *args[:3])
        if name == "layer_norm":
            return self._layer_norm(*args, **kwargs)
        if name == "prelu" and len(args) == 2:
            x, slopes = args
            slopes = self._reshaped(slopes, -1, *[1] * (x.ndim - 2))
            return torch.where(x > 0, x, self._apply(torch.mul, x, slopes))
        return None

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
        if weight.ndim != 2 or input.layout != torch.strided:
            return None
        x = input.reshape(math.prod(input.shape[:-1]), input.shape[-1])
        if self._is_shared(weight):
            self.uses.append(use := ProductUse(weight, len(x)))
            self._note_layer(input, weight, bias)
            y = use.times(x)
        else:
            y = x @ weight.T
        y = y if bias is None else self._apply(torch.add, y, bias)
        return y.reshape(*input.shape[:-1], len(weight))

    def _matmul(self, x: Tensor, weight: Tensor) -> Tensor | None:
        if weight.ndim > 2:
            return None
        transposed = weight[None] if weight.ndim == 1 else weight.T
        self.shared[id(transposed)] = transposed
        y = self._linear(x, transposed)
        return y if y is None or weight.ndim == 2 else y[..., 0]

    def _convolution(
        self, convolve: Callable[[Tensor, Tensor], Tensor], x: Tensor, weight: Tensor, bias: Tensor | None
    ) -> Tensor | None:
        if x.ndim != weight.ndim or not self._is_shared(weight):
            return None
        self.uses.append(use := Use(weight, len(x)))
        self._note_layer(x, weight, bias)
        y = torch.vmap(convolve)(x[:, None], use.handle)[:, 0]
        return y if bias is None else self._apply(torch.add, y, self._reshaped(bias, -1, *[1] * (y.ndim - 2)))

    def _note_layer(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        self.in_layers |= {id(weight), id(bias)}
        self.is_network |= self._has_hidden and x.grad_fn is not None
        self._has_hidden |= len(weight) > 1

    def _layer_norm(
        self,
        input: Tensor,
        normalized_shape: list[int],
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        eps: float = 1e-5,
    ) -> Tensor:
        y = torch.nn.functional.layer_norm(input, normalized_shape, eps=eps)
        y = y if weight is None else self._apply(torch.mul, y, weight)
        return y if bias is None else self._apply(torch.add, y, bias)

    def _apply(self, operation: Callable[[Tensor, Tensor], Tensor], x: Tensor, weights: Tensor) -> Tensor:
        result = self._arithmetic(operation, x, weights)
        return operation(x, weights) if result is None else result

    def _arithmetic(self, operation: Callable[[Tensor, Tensor], Tensor], a: Any, b: Any) -> Tensor | None:
        """An elementwise operation is a use if it repeats the weights along the other tensor's first axes."""
        weights, x = (a, b) if self._is_shared(a) else (b, a)
        if not isinstance(x, Tensor) or self._is_shared(x) or not self._is_shared(weights):
            return None
        shape = [1] * (x.ndim - weights.ndim) + list(weights.shape)
        # A grid of points has its features last, and a batch of pictures has only one axis of rows.
        axes = 2 if x.ndim == 3 and shape[:2] == [1, 1] else 1
        if not x.ndim or len(shape) > x.ndim or shape[0] != 1 or (x.shape[0] == 1 and not x.requires_grad):
            return None
        self.uses.append(use := Use(weights, math.prod(x.shape[:axes])))
        copies = use.handle.reshape(*x.shape[:axes], *shape[axes:]).to(torch.result_type(a, b))
        return operation(copies, x) if weights is a else operation(x, copies)

    def _reshaped(self, weights: Tensor, *shape: int) -> Tensor:
        view = weights.reshape(shape)
        if self._is_shared(weights):
            self.shared[id(view)] = view
        return view

    def _is_shared(self, value: Any) -> bool:
        return id(value) in self.shared


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)
