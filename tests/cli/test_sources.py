"""Pipes, packed files and Parquet, the size limit, and the work of reading."""

import errno
import gzip
import io
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torchopt_ls.cli import CommandError, words
from torchopt_ls.cli.columns import numbers
from torchopt_ls.cli.files import source, text_file
from torchopt_ls.cli.main import main
from torchopt_ls.cli.options import parse
from torchopt_ls.cli.table import read_table

from ..support import assert_close
from .test_own_table import CLEAN, FRAME


@pytest.mark.parametrize(
    "contents", [CLEAN.encode(), gzip.compress(CLEAN.encode()), FRAME.to_parquet()], ids=len
)
def test_standard_input(contents, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(contents)))
    assert_close(read_table(parse(["-", "--target", "bought"])).parts[0], FRAME.âge, 0)


def test_a_packed_file_is_refused_as_it_comes_out(read, monkeypatch):
    bomb = gzip.compress(b"1" * 2**24) * 4096  # 64 GiB
    monkeypatch.setattr(source, "MAX_BYTES", len(bomb))
    tracemalloc.start()
    with pytest.raises(CommandError, match="when it is unpacked, past the size limit"):
        read(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.parametrize(
    ("reader", "gaps", "style"),
    [
        ("NumPy", 0, {}),
        ("pyarrow", 0.01, {}),
        ("pyarrow", 0.01, {"sep": ";", "decimal": ",", "na_rep": "NA"}),
    ],
)
def test_the_plain_bulk_never_becomes_python_strings(reader, gaps, style, read, monkeypatch):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((30_000, 8)).round(5))
    frame = frame.mask(random.random(frame.shape) < gaps).assign(
        count=random.integers(0, 500, 30_000),
        town=random.choice(["St Ives, Cornwall", "Oslo"], 30_000),
        bought=random.integers(0, 2, 30_000),
    )
    strings, convert = [], numbers.parse_plain
    monkeypatch.setattr(
        numbers, "parse_plain", lambda cells, mark: strings.extend(cells) or convert(cells, mark)
    )
    if reader == "NumPy":
        monkeypatch.setitem(sys.modules, "pyarrow.csv", None)
    found = read(frame.to_csv(index=False, **style))
    assert len(strings) < frame.size / 10
    assert_close(np.array(found.parts[:9]).T, frame.dropna().iloc[:, :9], 0)


@pytest.mark.parametrize(
    ("text", "quoted"),
    [
        (r"C:\runs", r"C:\runs"),
        ("my x", '"my x"'),
        ("a&b", '"a&b"'),
        ('5" pipe', '"5"" pipe"'),
        ("a b\\", '"a b\\\\"'),
    ],
)
def test_a_hint_is_quoted_for_cmd(text, quoted, monkeypatch):
    monkeypatch.setattr(words, "os", SimpleNamespace(name="nt"))
    assert words.for_shell(text) == quoted


def test_a_closed_pipe_as_windows_reports_it(monkeypatch, capsys):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", Closed())
    with pytest.raises(SystemExit, match="141"):
        main(["--no-compare"])
    assert not capsys.readouterr().err


def test_reading_holds_the_numbers_less_than_twice(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((40_000, 24)).round(4))
    frame = frame.mask(random.random(frame.shape) < 0.002).assign(bought=random.integers(0, 2, 40_000))
    frame.to_csv(tmp_path / "t.csv", index=False)
    options = parse([str(tmp_path / "t.csv"), "--target", "bought"])
    monkeypatch.setattr(text_file, "BLOCK", 2**17)
    monkeypatch.setattr(text_file, "SAMPLE", 2**17)
    read_table(options)  # which imports pyarrow
    tracemalloc.start()
    read_table(options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * frame.size


def test_a_long_table_of_one_category_is_held_sparsely(read):
    rows = np.arange(100_000)
    frame = pd.DataFrame({"shop": pd.Categorical(rows % 60), "bought": rows % 7 < 3})
    model = read(frame.to_parquet()).model(0.0)
    assert sum(buffer.nbytes for buffer in model.buffers()) < 40 * len(rows)
