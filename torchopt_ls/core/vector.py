"""All of an optimiser's parameters as one real vector."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

SUPPORTED = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def check_parameter(parameter: Tensor, optimised: bool = False) -> None:
    # FSDP2 shards are DTensors, which have placements; FSDP1 marks those that it flattens.
    if any(hasattr(parameter, mark) for mark in ("placements", "_fsdp_flattened", "_is_flat_param")):
        raise ValueError(
            "params holds sharded (FSDP or DTensor) parameters, which are not supported: each "
            "rank needs the whole vector. Use DistributedDataParallel with process_group=."
        )
    if not (optimised or parameter.requires_grad):
        return
    if parameter.layout != torch.strided:
        raise ValueError(
            f"params holds a sparse parameter ({parameter.layout}), which is not supported. Optimise "
            "a dense tensor of its values, and build the sparse one from that in the closure."
        )
    if parameter.dtype not in SUPPORTED:
        raise ValueError(
            f"params holds a {parameter.dtype} parameter, which is too coarse for a line search. "
            "Keep the parameters in float32 (model.float()) and use torch.autocast in the closure."
        )


class FlatVector:
    """Reads and writes parameters as one vector of their widest real dtype.

    Entries are in logical order whatever the strides, and a complex entry counts as two. With
    ``units``, the vector holds each parameter divided by its unit. Units are powers of two, so
    this loses nothing.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(dict.fromkeys(parameters))  # tied weights count once
        if not self.parameters:
            raise ValueError("params holds no parameter with requires_grad=True")
        devices = {parameter.device for parameter in self.parameters}
        if len(devices) > 1:
            raise ValueError(f"params must be on one device, got {sorted(map(str, devices))}")
        self.device = devices.pop()
        dtypes = {parameter.dtype.to_real() for parameter in self.parameters}
        self.dtype = functools.reduce(torch.promote_types, dtypes)
        self.mixed = len(dtypes) > 1
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.sizes = [p.numel() * (2 if p.is_complex() else 1) for p in self.parameters]
        self.size = sum(self.sizes)
        self.largest = torch.finfo(self.dtype).max
        self.already_flat = self.parameters[0].shape == (self.size,) and len(self.parameters) == 1
        self.units: Tensor | None = None

    def read(self) -> Tensor:
        return self.over_units(self.flatten([parameter.detach() for parameter in self.parameters]))

    def write(self, x: Tensor) -> None:
        if self.already_flat:
            self.parameters[0].copy_(self.times_units(x))
            return
        for parameter, piece in zip(self.parameters, self.unflatten(self.times_units(x)), strict=True):
            parameter.copy_(piece)

    def times_units(self, values: Tensor) -> Tensor:
        """A point or a move in the user's units, or the user's gradient in the vector's."""
        return values if self.units is None else values * self.units

    def over_units(self, values: Tensor) -> Tensor:
        """The inverse of ``times_units``."""
        return values if self.units is None else values / self.units

    def flatten_gradient(self, tensors: Sequence[Tensor | None], batch: tuple[int, ...] = ()) -> Tensor:
        """Derivatives by each parameter, as derivatives by the vector."""
        return self.times_units(self.flatten(tensors, batch))

    def flatten(self, tensors: Sequence[Tensor | None], batch: tuple[int, ...] = ()) -> Tensor:
        """One tensor for each parameter (``None`` for zeros) as a new vector, or a batch of them."""
        only = tensors[0]
        if self.already_flat and not batch and only is not None and only.layout == torch.strided:
            return only.clone(memory_format=torch.contiguous_format)
        pieces = []
        for tensor, size in zip(tensors, self.sizes, strict=True):
            if tensor is None:
                tensor = torch.zeros((*batch, size), dtype=self.dtype, device=self.device)
            elif tensor.layout != torch.strided:
                tensor = tensor.to_dense()
            if tensor.is_complex():
                tensor = torch.view_as_real(tensor.resolve_conj())
            pieces.append(tensor if tensor.ndim == 1 and not batch else tensor.reshape(*batch, size))
        return torch.cat(pieces, dim=-1)

    def unflatten(self, x: Tensor) -> list[Tensor]:
        pieces = pieces_of(x, self.sizes) if len(self.sizes) > 1 else (x,)
        return [
            torch.complex(piece[0::2], piece[1::2]).view(parameter.shape)
            if parameter.is_complex()
            else (piece if parameter.ndim == 1 else piece.view(parameter.shape))
            for parameter, piece in zip(self.parameters, pieces, strict=True)
        ]

    def spread(self, values: Sequence[float]) -> Tensor:
        """A vector that holds each parameter's number in all of its entries."""
        return torch.cat(
            [
                torch.full((size,), value, dtype=self.dtype, device=self.device)
                for size, value in zip(self.sizes, values, strict=True)
            ]
        )


def pieces_of(vector: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """As ``split``, which the lazy backend gets wrong."""
    return [vector[end - size : end] for end, size in zip(itertools.accumulate(sizes), sizes, strict=True)]


def read_scalars(*scalars: Tensor) -> list[float]:
    """Bring several scalars to the host in one transfer."""
    return torch.stack(scalars).tolist()


def length(vector: Tensor) -> Tensor:
    """The Euclidean norm, by the fastest route on a CPU."""
    return vector.dot(vector).sqrt()


def longest_multiple(direction: Tensor, room: Tensor | float) -> Tensor:
    """The largest multiple of ``direction`` whose entries all fit in ``room``."""
    return torch.where(direction != 0, room / direction.abs(), torch.inf).min()


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it, as Apple's does."""
    if device.type in ("cpu", "cuda"):
        return torch.float64
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def to_host(tensor: Tensor) -> np.ndarray:
    """In float64, for small algebra whose many branches would each cost a read from the device."""
    return tensor.numpy(force=tensor.requires_grad or not tensor.is_cpu).astype(np.float64)


def from_host(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.asarray(array)).to(like.dtype).to(like.device)


def float64_device(device: torch.device) -> torch.device:
    """Where to keep small tensors that need float64: on ``device`` if it has that, else on the host."""
    return device if widest_dtype(device) == torch.float64 else torch.device("cpu")


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """``tensor.to(device, dtype)``, without ever being float64 on a device that lacks it."""
    if tensor.device == device:
        return tensor if tensor.dtype == dtype else tensor.to(dtype)
    return tensor.to(device).to(dtype) if dtype == torch.float64 else tensor.to(dtype).to(device)


def require_float64(owner: str, device: torch.device) -> None:
    if widest_dtype(device) != torch.float64:
        raise ValueError(
            f'{owner} needs float64, which device "{device}" lacks. Move the model with .to("cpu").'
        )
