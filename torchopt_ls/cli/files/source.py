"""Opens a file, a pipe or a packed file, within the size limit."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import re
import sys
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

from .. import CommandError
from .base import MAX_BYTES, File, too_large
from .parquet import ParquetFile
from .text_file import TextFile

# Each packed format's first bytes, and the module that opens it.
PACKED = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ\0": "lzma"}
NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "packed twice",
    b"\x28\xb5\x2f\xfd": "packed by zstd",
}
COPIED_AT_ONCE = 2**20


@contextlib.contextmanager
def opened(options: argparse.Namespace, wanted: Collection[str], every_row: bool = False) -> Iterator[File]:
    """The header is the row with the ``wanted`` names. With ``every_row``, empty and ragged rows are kept."""
    name = "standard input" if is_standard(options.file) else repr(str(options.file))
    with contextlib.ExitStack() as stack:
        try:
            path = _plain_file(options.file, name, stack)
            start = _first_bytes(path)
        except OSError as error:
            raise CommandError(f"{name} cannot be read: {error.strerror or error}") from error
        if start.startswith(b"PAR1") and re.search(rb"[\0-\x08\x15]", start):
            yield stack.enter_context(contextlib.closing(ParquetFile(path, name)))
        else:
            _require_text(start, name)
            yield TextFile(path, name, options, wanted, every_row)


def is_standard(path: Path | None) -> bool:
    """Whether it stands for standard input or output."""
    return path is None or str(path) == "-"


def _plain_file(path: Path, name: str, stack: contextlib.ExitStack) -> Path:
    """The reader goes over a file more than once, so a pipe or a packed file is first copied to the disk."""
    if is_standard(path):
        path = _copied(sys.stdin.buffer, name, stack)
    elif path.is_fifo():
        with open(path, "rb") as pipe:
            path = _copied(pipe, name, stack)
    elif not path.is_file():
        raise CommandError(f"{name} {'is not a plain file' if path.exists() else 'does not exist'}")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise too_large(name, f"{size:,} bytes")
    start = _first_bytes(path)
    for magic, module in PACKED.items():
        if re.match(magic, start):
            return _unpacked(path, module, name, stack)
    return path


def _unpacked(path: Path, module: str, name: str, stack: contextlib.ExitStack) -> Path:
    try:
        with importlib.import_module(module).open(path) as packed:
            return _copied(packed, name, stack)
    except CommandError:
        raise
    except Exception as error:  # each module has errors of its own
        raise CommandError(f"{name} cannot be unpacked: {error}") from error


def _copied(stream: IO[bytes], name: str, stack: contextlib.ExitStack) -> Path:
    path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table")
    with open(path, "wb") as copy:
        while piece := stream.read(COPIED_AT_ONCE):
            if copy.tell() + len(piece) > MAX_BYTES:
                raise too_large(name, f"over {MAX_BYTES:,} bytes when it is unpacked")
            copy.write(piece)
    return path


def _first_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(4096)


def _require_text(start: bytes, name: str) -> None:
    if not start.strip():
        raise CommandError(f"{name} is empty")
    for magic, kind in NOT_TEXT.items():
        if start.startswith(magic) and re.search(rb"[\0-\x08]", start):
            raise CommandError(f"{name} is {kind}. Save it as CSV, TSV or Parquet.")
