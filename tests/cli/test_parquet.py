"""Parquet files, with the types that they declare."""

import builtins
import io
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torchopt_ls.cli import CommandError
from torchopt_ls.cli.files import parquet
from torchopt_ls.cli.main import main

from ..support import assert_close
from .test_own_table import CLEAN, FRAME

SECONDS = FRAME.âge.to_numpy().astype("m8[s]")


def from_arrow(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table({**columns, "z": FRAME.income, "bought": FRAME.Bought}), file)
    return file.getvalue()


def from_polars(**columns):
    file = io.BytesIO()
    pl.DataFrame({**columns, "bought": FRAME.Bought.tolist()}).write_parquet(file)
    return file.getvalue()


def test_parquet_is_measured_as_it_will_be_unpacked(read, monkeypatch):
    contents = pd.DataFrame({"x": np.zeros(10**5), "bought": 1}).to_parquet()
    monkeypatch.setattr(parquet, "MAX_BYTES", 100 * len(contents))
    with pytest.raises(CommandError, match="1,600,000 bytes when it is unpacked"):
        read(contents)


def test_parquet_without_the_extra(read, monkeypatch):
    contents = FRAME.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(CommandError, match="needs the parquet extra"):
        read(contents)


def test_parquet_gives_what_csv_gives(read):
    times = pd.Series(pd.date_range("2024-03-01 06:00", periods=80, freq="36h"))
    frame = FRAME.assign(
        day=times.dt.date,
        time=times.where(times.index != 3),
        zoned=times.dt.tz_localize("Etc/GMT-2"),
        count=FRAME.âge.astype("Int64").shift(),
    )
    ours, text = read(frame.to_parquet()), read(frame.to_csv(index=False))
    assert ours.schema == text.schema and len(ours.y) == 78
    assert_close(np.array(ours.parts), np.array(text.parts), 0)
    assert ours.parts[-3][0] == 19784.75


@pytest.mark.parametrize("error", [ImportError, AttributeError, ValueError])
def test_a_broken_pyarrow_is_named_and_a_csv_file_does_without_it(error, read, monkeypatch):
    contents, load = FRAME.to_parquet(), builtins.__import__

    def broken(name, *rest):
        if name.startswith("pyarrow"):
            raise error("built for NumPy 1")
        return load(name, *rest)

    monkeypatch.setattr(builtins, "__import__", broken)
    with pytest.raises(CommandError, match="does not load: built for NumPy 1"):
        read(contents)
    assert len(read(CLEAN).y) == 80


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_duration_is_in_seconds_at_any_resolution(unit, read):
    found = read(from_arrow(wait=SECONDS.astype(f"m8[{unit}]")))
    assert_close(found.parts[0], FRAME.âge, 0)
    assert "'wait' ('second')" in " ".join(found.notes)


def test_a_duration_is_scored_alike_at_another_resolution_and_written_in_seconds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for unit in ("ms", "ns"):
        (tmp_path / unit).write_bytes(from_polars(wait=SECONDS.astype(f"m8[{unit}]")))
    main(["ms", "--target", "bought", "--no-compare", "--save", "head.pt"])
    main(["ms", "--load", "head.pt", "--output", "first.csv"])
    main(["ns", "--load", "head.pt", "--output", "second.csv"])
    first, second = pd.read_csv("first.csv"), pd.read_csv("second.csv")
    assert first.equals(second) and first.wait.tolist() == [f"{age} seconds" for age in FRAME.âge]


def test_durations_in_other_forms_are_converted_or_get_a_note(tmp_path, monkeypatch, capsys):
    def scored(file, head):
        capsys.readouterr()
        main([file, "--load", head, "--output", "out.csv"])
        return pd.read_csv("out.csv").probability_yes, " ".join(capsys.readouterr().out.split())

    monkeypatch.chdir(tmp_path)
    frame = FRAME[["Bought"]].assign(wait=FRAME.âge.to_numpy().astype("m8[D]").astype("m8[ms]"))
    frame.to_parquet("typed")
    frame.to_csv("days", index=False)
    frame.astype({"wait": "int64"}).to_csv("ticks", index=False)
    for file in ("typed", "days", "ticks"):
        main([file, "--target", "bought", "--no-compare", "--save", f"{file}.pt"])
    expected = scored("typed", "typed.pt")[0]
    assert_close(scored("typed", "days.pt")[0], expected)
    chances, told = scored("typed", "ticks.pt")
    assert_close(chances, expected)
    assert "1,000 to a second" in told
    assert "read in seconds" in scored("ticks", "typed.pt")[1]


def test_a_missing_number_among_durations_and_categories(read):
    values = np.where(FRAME.index % 8, FRAME.âge % 3, -99)
    for column in (values.astype("m8[s]").astype("m8[us]"), pa.array(values * 1.0).dictionary_encode()):
        assert len(read(from_arrow(x=column), "--missing=-99.0").y) == 70


def test_periods_get_a_note_unless_they_are_dropped(read):
    contents = FRAME.assign(month=pd.period_range("2019-01", periods=80, freq="M")).to_parquet()
    assert "periods since 1970: 'month'" in read(contents).notes[0]
    assert "periods" not in " ".join(read(contents, "--drop", "month").notes)


def test_categories_that_seldom_repeat_may_still_be_numbers(read):
    found = read(from_polars(x=pl.Series(FRAME.income.astype(str).tolist(), dtype=pl.Categorical)))
    assert_close(found.parts[0], FRAME.income, 0)


SIZES = ["small", "large", "medium", "small"] * 20
IN_ORDER = ["small", "medium", "large"]


@pytest.mark.parametrize(
    ("contents", "levels"),
    [
        (FRAME[["Bought"]].assign(x=pd.Categorical([30, 10, 20, 10] * 20)).to_parquet(), [10, 20, 30]),
        (FRAME[["Bought"]].assign(x=pd.Categorical(list("3121") * 20, list("321"))).to_parquet(), [3, 2, 1]),
        (FRAME[["Bought"]].assign(x=pd.Categorical(SIZES, ["tiny", *IN_ORDER])).to_parquet(), IN_ORDER),
        (from_polars(x=pl.Series(SIZES, dtype=pl.Enum(IN_ORDER))), IN_ORDER),
        (from_polars(x=pl.Series(SIZES, dtype=pl.Categorical)), sorted(IN_ORDER)),
        (from_arrow(x=pa.array([7, 5] * 40).dictionary_encode()), [5, 7]),
    ],
    ids=["numbers", "digits", "pandas", "an enumeration", "by appearance", "Arrow"],
)
def test_declared_categories_keep_their_kind_and_order(contents, levels, read):
    found = read(contents)
    assert found.schema.levels[0] == levels
    assert not any(note.startswith("Note") for note in found.notes)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_missing_number_matches_at_the_precision_of_its_column(dtype, read):
    values = np.where(FRAME.index % 8, FRAME.âge, -999.9).astype(dtype)
    assert len(read(from_arrow(x=values), "--missing=-999.9").y) == 70


def test_a_column_of_tensors_is_named_or_dropped(read):
    contents = from_arrow(image=pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((80, 2, 2))))
    with pytest.raises(CommandError, match=r"column 'image' has the type.*--drop image"):
        read(contents)
    assert read(contents, "--drop", "image").schema.names == ["z"]


def test_damage_at_any_byte_gives_a_table_or_a_plain_error(read):
    contents, random, refused = FRAME.to_parquet(), np.random.default_rng(0), 0
    for place in random.integers(8, len(contents) - 8, 150):
        try:
            read(contents[:place] + b"\xff" + contents[place + 1 :])
        except CommandError:
            refused += 1
    assert refused > 20
