"""The command on a user's file, as people save it."""

import bz2
import csv
import gzip
import io
import lzma
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_iris

import torchopt_ls as tls
from torchopt_ls.cli import CommandError
from torchopt_ls.cli.columns import numbers
from torchopt_ls.cli.files import base, text_file
from torchopt_ls.cli.main import main

from ..support import assert_close

random = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "âge": random.integers(20, 70, 80),
        "town": random.choice(["Zürich", "Köln", "St Ives, Cornwall"], 80),
        "income": random.normal(3000, 900, 80).round(2),
        "member": random.random(80) < 0.5,
        "Bought": random.choice(["no", "yes"], 80),
    }
)
CLEAN = FRAME.to_csv(index=False)


def written(cell=str, delimiter=",", **options):
    text = io.StringIO()
    rows = [FRAME.columns, *FRAME.itertuples(index=False)]
    csv.writer(text, delimiter=delimiter, **options).writerows([map(cell, row) for row in rows])
    return text.getvalue()


def floats_as(form):
    return lambda value: form(value) if isinstance(value, float) else value


SEMICOLONS = FRAME.to_csv(index=False, sep=";", decimal=",")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": written(delimiter="\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": SEMICOLONS.encode("cp1252"),
    "decomposed accents": CLEAN.replace("â", "a\u0302").replace("ü", "u\u0308"),
    "old line ends": CLEAN.replace("\n", "\r") + "\x1a",
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,,,\n \n"),
    "title": "Sales, by town\nbought,,,,\n\n" + CLEAN,
    "title with a quote": 'The 12" list; 2020\n' + SEMICOLONS,
    "declared delimiter": "sep=|\n" + written(delimiter="|"),
    "spaces": written(lambda value: f" {value}\u00a0 "),
    "spaces before quotes": written(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "quoted decimal commas": written(floats_as(lambda value: str(value).replace(".", ","))),
    "thousands": written(floats_as("${:,.2f}".format)),
    "European thousands": written(floats_as(lambda v: f"{v:,.2f} €".translate({44: ".", 46: ","})), ";"),
    "semicolons with points": written(delimiter=";"),
    "R's write.table": " ".join(f'"{name}"' for name in FRAME)
    + "\n"
    + FRAME.to_csv(sep=" ", header=False, quoting=csv.QUOTE_NONNUMERIC),
    "pandas' index": FRAME.to_csv(),
    "the index of a joined table": FRAME.set_axis([*range(40)] * 2).to_csv(),
    "names and free text": FRAME.assign(
        who=[f"p{k}" for k in range(80)], remark=[f"Said {k}, and\n left" for k in range(80)]
    ).to_csv(index=False),
    "a very long cell": FRAME.assign(remark=["x" * 200_000, *map("r{}".format, range(79))]).to_csv(
        index=False
    ),
    "a unit": FRAME.assign(âge=FRAME.âge.map("{} years".format)).to_csv(index=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "Parquet": FRAME.to_parquet(),
    "Parquet with an index and categories": FRAME.set_axis(pd.Index([7] * 80, name="shop"))
    .astype({"town": "category"})
    .to_parquet(),
    "capital booleans": CLEAN.replace("True", "TRUE"),
}


@pytest.mark.parametrize("contents", SAVED.values(), ids=SAVED)
def test_a_file_as_it_is_saved_reads_as_the_clean_one(contents, read, monkeypatch):
    monkeypatch.setattr(text_file, "BLOCK", 300)
    monkeypatch.setattr(text_file, "BLOCK_PER_COLUMN", 1)
    model = read(contents).model(0.0)
    expected = pd.get_dummies(FRAME.drop(columns="Bought"), drop_first=True).iloc[:, [0, 3, 4, 1, 2]]
    assert model.column_names == ["âge", "town[St Ives, Cornwall]", "town[Zürich]", "income", "member[True]"]
    assert_close(model.X, expected.to_numpy(float), 0)
    assert_close(model.y, FRAME.Bought == "yes", 0)


def test_the_whole_job(tmp_path, capsys, device):
    FRAME.assign(id=range(80), income=FRAME.income.where(FRAME.index % 40 != 3)).to_csv(
        tmp_path / "t.csv", index=False
    )
    flags = ["--target", "bought", "--drop", "ID", "--device", device, "--methods", "LBFGS", "SR1"]
    main([*map(str, [tmp_path / "t.csv", *flags, "--save", tmp_path / "head.pt", "--log-dir", tmp_path])])
    shown, kept = capsys.readouterr().out, FRAME[FRAME.index % 40 != 3]
    peer = smf.logit("y ~ âge + town + income + member", kept.assign(y=1 * (kept.Bought == "yes"))).fit(
        disp=0
    )
    assert (
        "2 of 80 rows have missing values and were left out (2 in 'income'). The first is on line 5" in shown
    )
    assert float(re.search(r"at a loss of (\S+)\.\n", shown)[1]) == pytest.approx(-peer.llf)
    assert len(re.findall(rf"(LBFGS|SR1) +{-peer.llf:.5f}"[:-1] + ".*CONVERGED", shown)) == 2
    assert_close(tls.load(tmp_path / "head.pt").predict_proba(kept.drop(columns="Bought")), peer.predict())


def test_several_classes_that_are_separable(tmp_path, capsys):
    load_iris(as_frame=True).frame.to_csv(tmp_path / "iris.tsv", sep="\t", index=False)
    main([str(tmp_path / "iris.tsv"), "--target", "target", "--methods", "BFGS", "--log-dir", str(tmp_path)])
    shown = " ".join(capsys.readouterr().out.split())
    assert re.search(
        r"Multinomial.*UNBOUNDED.*--l2 1.*'petal length \(cm\)'.*with l2=1.* BFGS .* CONVERGED", shown
    )


def with_line(number, text):
    lines = CLEAN.splitlines()
    return "\n".join([*lines[: number - 1], text, *lines[number - 1 :]])


AMBIGUOUS = "x,bought\n" + '"1,234",0\n"2,500",1\n' * 3
FAULTS = [
    (
        with_line(70, "thirty,Köln,1.5,True,no"),
        "line 70: column 'âge' holds numbers, but has 'thirty'",
        "--missing thirty",
    ),
    (
        with_line(2, "30,Köln,inf,True,no"),
        "line 2: column 'income' holds numbers, but has 'inf'",
        "--drop income",
    ),
    (with_line(9, '30,Köln,"1,5",True,no'), "line 9: column 'income'.*decimal mark", "--drop income,town"),
    (with_line(9, "30,Köln,1.5,True,Yes"), "has 'yes', and on line 9 'Yes'", "--categorical bought"),
    (AMBIGUOUS, "line 2 has '1,234', which is ambiguous.*--decimal", "--decimal ,"),
    (
        CLEAN.replace("Köln", "ЃЌ").encode("cp1251", "replace"),
        "is not valid cp1252.*--encoding",
        "--encoding cp1251",
    ),
    (written(delimiter=":"), "Check it, or give --delimiter|is not a column", "--delimiter :"),
    (CLEAN.replace("income", "town"), "line 1 names 'town' more than once", "--drop town"),
    (with_line(9, "30,St Ives, Cornwall,1.5,True,no"), "line 9 has 6 cells, but the header has 5", None),
    (with_line(9, r'30,"12\" pan, red",1.5,True,no'), "line 9 has 6 cells.*backslash", None),
    (with_line(82, r'30,"12\"",1.5,True,no'), "line 82.*backslash", None),
    (with_line(82, "Total: 80"), "line 82 has 1 cells", None),
    ('x,bought\n1,no\n2,"yes\n3,no\n4,yes\n', "line 3 cannot be read: a quote is not closed", None),
    (CLEAN.replace("Bought", "Sold"), "--target ' bought' is not a column. Line 1 has 'âge', 'town'", None),
    (CLEAN.replace("Bought", "x").replace("income", "bought"), "must hold classes, but line 2 has", None),
    (CLEAN.replace("yes", "no"), "only one class", None),
    ("x,cause,bought\n" + "1,,no\n2,a,yes\n3,b,yes\n" * 3, "only one class.*3 in 'cause'", "--drop cause"),
    (CLEAN.encode() + b"30,K\xf6ln,1,True,no", "line 82 is not valid utf-8", None),
    ("x,bought\n1,\0", "line 2 has a zero byte", None),
    ("x,bought\n", "no rows under the header", None),
    ("x,z,bought\n1,,0\n,2,1\n", "every row has a missing value", None),
    (" \n", "is empty", None),
    (gzip.compress(CLEAN.encode())[:-30], "cannot be unpacked", None),
    (FRAME.to_parquet()[:-30], "cannot be read as Parquet", None),
    (FRAME.assign(e=[[1, 2]] * 80).to_parquet(), "column 'e' has the type list.*--drop e", "--drop e"),
    (b"PK\x03\x04\x14\0", "spreadsheet", None),
]


@pytest.mark.parametrize(("contents", "message", "remedy"), FAULTS, ids=[fault[1][:30] for fault in FAULTS])
def test_a_fault_is_named_and_a_flag_settles_it(contents, message, remedy, read):
    with pytest.raises(CommandError, match=message):
        read(contents)
    assert remedy is None or len(read(contents, *remedy.split(" ")).y) >= 6


def test_what_is_refused_before_any_work(tmp_path, capsys):
    with open(large := tmp_path / "large.csv", "wb") as file:
        file.truncate(base.MAX_BYTES + 1)
    (clean := tmp_path / "t.csv").write_text(CLEAN, encoding="utf-8")
    for arguments, message in (
        ([large], "past the size limit of 512 MiB"),
        ([tmp_path / "none.csv"], "does not exist"),
        ([clean, "--save", clean], "would be overwritten"),
        ([clean, "--save", tmp_path / "no" / "head.pt"], "folder that exists"),
    ):
        with pytest.raises(SystemExit, match="2"):
            main([*map(str, arguments), "--target", "bought"])
        assert message in capsys.readouterr().err
    assert clean.read_text(encoding="utf-8") == CLEAN


def test_a_long_file_has_a_bar_and_escapes_stay_text(read, capsys, monkeypatch):
    monkeypatch.setattr(text_file, "LONG_FILE", 100)
    table = read(CLEAN.replace("town", "\x1b[2Jtown"))
    assert "reading: 100%" in capsys.readouterr().err
    assert "\\x1b[2Jtown" in " ".join(table.notes)


@settings(max_examples=60)
@given(
    value=st.floats(-1e12, 1e12),
    form=st.sampled_from(["{!r}", "{:.3e}", "{:,.2f}", " {:+.0f} "]),
    comma=st.booleans(),
)
def test_numbers_read_back(value, form, comma):
    text = form.format(value)
    expected, mark = float(text.replace(",", "")), "," if comma else "."
    text = text.translate({44: ".", 46: ","}) if comma else text
    assert numbers.parse(text, mark) == expected
    plain = numbers.parse_plain([text], mark)
    assert plain is None or plain[0] == expected


SURVEY = [
    "town,plan,bought",
    *(f"{'ab'[k % 2]},{'cde'[k % 3]},{['no', 'yes'][k % 5 < 2]}" for k in range(90)),
]
COUNTS = ["id,x,bought", *(f"c{k},{k % 7},{k % 3}" for k in range(90))]


@pytest.mark.parametrize(
    ("lines", "line", "label"),
    [
        ([*SURVEY[:41], SURVEY[0], *SURVEY[41:]], 42, "bought"),
        ([*SURVEY[:31]] * 5, 32, "bought"),
        ([SURVEY[0], "Where?,Which plan?,Would you renew?", *SURVEY[1:]], 2, "Would you renew?"),
        ([*SURVEY[:41], "all,all,Subtotal", *SURVEY[41:]], 42, "Subtotal"),
        ([*COUNTS, "Total,267,90"], 92, "90"),
        ([*(line.replace(",2", ",1") for line in COUNTS), "Mean,2.9,0.67"], 92, "0.67"),
    ],
    ids=["a header", "many headers", "questions", "a subtotal", "totals", "means"],
)
def test_a_stray_row_does_not_become_a_class(lines, line, label, read):
    contents = "\n".join(lines)
    with pytest.raises(CommandError, match=f"line {line} has '{re.escape(label)}'.*remove it"):
        read(contents)
    kept = read(contents, "--missing", label).y
    assert len(kept) == sum(not text.endswith(label) for text in lines[1:])
    assert len(read(contents, "--categorical", "bought").y) == len(lines) - 1


def test_a_rare_class_among_several_is_kept_with_a_note(read):
    table = read("\n".join([*COUNTS[:41], "c90,3,7", *COUNTS[41:]]))
    assert set(table.y) == {0, 1, 2, 7}
    assert "line 42 has '7'" in table.notes[-1]
    assert len(read("\n".join([COUNTS[0], "c90,3,-1", *COUNTS[1:]])).y) == 91


def test_one_share_and_a_declared_class_are_no_stray_rows(read):
    assert read("x,bought\n" + "1,0\n2,1\n" * 20 + "3,0.5\n" + "1,1\n2,0\n" * 20).binary
    parties = pd.Categorical(["R", "D"] * 39 + ["I"] * 2)
    assert not read(FRAME.assign(Bought=parties).to_parquet()).binary
