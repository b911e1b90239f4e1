"""The file of a predictor.

Format 1 is a dictionary written by ``torch.save``: ``format``, ``format_version``, the predictor's
``kind``, its ``tensors`` and plain ``values``, and a SHA-256 ``digest`` of the last three, since torch
does not notice a damaged number.

Format 2 adds ``readings`` to the values: for each column, the fields of the command's ``Reading``.
Format 3 adds ``link_name``, which says how to get the mean from the linear predictor, and ``needs_offset``.
"""

from __future__ import annotations

import functools
import hashlib
import io
import json
import os
import warnings
import zipfile
from typing import Any

import torch
from torch import Tensor

from ..core.files import replacing
from ..core.records import depth_of_caller
from ..inputs.labels import as_python

FORMAT = "torchopt_ls predictor"
FIRST_SAFE_TORCH = (2, 10)
FilePath = str | os.PathLike[str]


def write(path: FilePath, kind: str, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
    tensors = {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
    values = {name: _plain(name, value) for name, value in values.items()}
    contents = {"kind": kind, "tensors": tensors, "values": values, "digest": _digest(kind, tensors, values)}
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, "format_version": _version_for(values), **contents}, buffer)
    with replacing(_checked(path)) as file:
        file.write(buffer.getvalue())


def read(path: FilePath) -> tuple[str, dict[str, Tensor], dict[str, Any]]:
    _warn_of_unsafe_loader(torch.__version__)
    saved = _unpickled(_checked(path))
    if not isinstance(saved, dict) or not isinstance(saved.get("format"), str) or saved["format"] != FORMAT:
        raise ValueError(
            f"path {os.fspath(path)!r} is a torch file, but not a torchopt_ls predictor. "
            "Write one with model.predictor().save(path)."
        )
    version, values = saved.get("format_version"), saved.get("values")
    if isinstance(version, int) and version > max(
        _version_for(values if isinstance(values, dict) else {}), 2
    ):
        raise ValueError(
            f"path {os.fspath(path)!r} has format version {version}, in a form that this release does not "
            "read. Upgrade torchopt_ls."
        )
    try:
        contents = saved["kind"], saved["tensors"], saved["values"]
        # A tensor that repeats its entries by strides could be far larger than the file.
        whole = all(tensor.is_contiguous() for tensor in saved["tensors"].values())
        if whole and version in (1, 2, 3) and saved["digest"] == _digest(*contents):
            return contents
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(damaged(path, repr(error))) from error
    raise ValueError(damaged(path, "its contents do not match their digest"))


def damaged(path: FilePath, cause: str) -> str:
    return f"path {os.fspath(path)!r} is damaged, or is not a torchopt_ls predictor: {cause}"


def _version_for(values: dict[str, Any]) -> int:
    """The earliest that will do, so that earlier releases open all that they can."""
    return 3 if "link_name" in values else 2 if "readings" in values else 1


def _checked(path: Any) -> FilePath:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {type(path).__name__}")
    return path


@functools.cache  # so that it warns once
def _warn_of_unsafe_loader(version: str) -> None:
    if tuple(map(int, version.split(".")[:2])) < FIRST_SAFE_TORCH:
        warnings.warn(
            f"In torch {version}, a crafted file can run code even with weights_only=True (CVE-2026-24747). "
            "Load only files that you trust, or upgrade to torch 2.10 or later.",
            UserWarning,
            stacklevel=depth_of_caller(),
        )


def _unpickled(path: FilePath) -> Any:
    with open(path, "rb") as file:  # so that a missing file raises its usual error
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > os.path.getsize(path):
                    raise zipfile.BadZipFile("compressed")  # torch's own files never are
            file.seek(0)
            return torch.load(file, "cpu", weights_only=True, mmap=False)
        except Exception as error:  # each kind of damage has an error of its own
            raise ValueError(damaged(path, "it cannot be read as tensors and plain values")) from error


def _digest(kind: str, tensors: dict[str, Tensor], values: dict[str, Any]) -> str:
    shapes = {name: [str(tensor.dtype), *tensor.shape] for name, tensor in tensors.items()}
    digest = hashlib.sha256(json.dumps([kind, shapes, values]).encode())
    for tensor in tensors.values():
        digest.update(tensor.double().numpy().astype("<f8").tobytes())
    return digest.hexdigest()


def _plain(name: str, value: Any) -> Any:
    value = as_python(value)
    if isinstance(value, dict):
        return {key: _plain(name, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_plain(name, item) for item in value)
    if type(value) not in (str, int, float, bool, type(None)):
        raise ValueError(f"{name} has {value!r}, which cannot be saved: labels must be text or numbers")
    return value
