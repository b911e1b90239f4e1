"""What a column is taken to hold, and what the user is told about it."""

import datetime
import itertools
import re
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from torchopt_ls.cli import CommandError
from torchopt_ls.cli.columns import dates
from torchopt_ls.cli.files import text_file

from ..support import assert_close


@pytest.fixture(autouse=True, scope="module", params=["one block", "pyarrow", "NumPy"])
def reader(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param != "one block":
            patch.setattr(text_file, "BLOCK", 160)
            patch.setattr(text_file, "BLOCK_PER_COLUMN", 1)
        if request.param == "NumPy":
            patch.setitem(sys.modules, "pyarrow.csv", None)
        yield


def table(cells, delimiter="\t", name="x"):
    rows = [(name, "z", "bought"), *((cell, row % 7, row % 2) for row, cell in enumerate(cells))]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def told(found):
    return " ".join(found.notes)


WHOLE = [(37 * k) % 90 + 100 for k in range(60)]
DAYS = pd.date_range("2024-03-01", periods=60)
SINCE_1970 = 19783 + np.arange(60)
SPELLINGS = [
    "%d%b%Y",
    "%d%b%Y:00:00:00",
    "%a, %d %b %Y",
    "%Y-%b-%d",
    "%b/%d/%Y",
    "%d. %m. %Y",
    "%Y年%m月%d日",
]
MONTHS, EPOCH = pd.date_range("2015-01-01", periods=60, freq="MS"), pd.Timestamp(0)
OF_MONTHS = ["%b-%Y", "%B %Y", "%b-%y", "%Y-%m", "%m/%Y", "%YM%m", "%Y %b"]


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["-"] * 70 + WHOLE, WHOLE, "70 of 130 rows"),
        ([r"\N", *WHOLE, "--"], WHOLE, "2 of 62 rows"),
        ([*WHOLE, "1.085"], [*WHOLE, 1.085], "'1.085' on line 62.*--decimal ,"),
        ([*WHOLE, "1.000"], [*WHOLE, 1], "'1.000' on line 62.*--decimal ,"),
        ([*WHOLE, "1.085", "1.234,5"][::-1], [1234.5, 1085, *WHOLE[::-1]], "decimal comma"),
        ([*WHOLE, "1,5"], [*WHOLE, 1.5], "decimal comma"),
        ([*WHOLE, "02139"], [*WHOLE, 2139], "'02139' on line 62.*--categorical x"),
        ([f"{k} kg" for k in WHOLE] + ["7.5KG", "8"], [*WHOLE, 7.5, 8], r"'x' \('kg'\)"),
        ([f"${k},475" for k in WHOLE], 1000 * np.array(WHOLE) + 475, r"'x' \('\$'\)"),
        ([f"\u20b9{k // 10},00,475" for k in WHOLE], np.array(WHOLE) // 10 * 10**5 + 475, "'x' \\('\u20b9'"),
        ([f"R$ {k},50" for k in WHOLE], np.array(WHOLE) + 0.5, r"'x' \('R\$'\)"),
        ([f"-{k} \u20bd" for k in WHOLE], -np.array(WHOLE), "'x' \\('\u20bd'"),
        ([f"{k}%" for k in WHOLE] + ["0"], np.array([*WHOLE, 0]) / 100, "percent, as shares"),
        (DAYS.strftime("%Y-%m-%d"), SINCE_1970, "days since 1970: 'x'"),
        (DAYS.strftime("%Y-%m-%dT07:00:00+01:00"), SINCE_1970 + 0.25, "days since 1970"),
        (DAYS.strftime("%d/%m/%Y"), SINCE_1970, "day first"),
        (DAYS.strftime("%m/%d/%y 6:00 PM"), SINCE_1970 + 0.75, "month first"),
        (DAYS.strftime("%d-%b-%y"), SINCE_1970, "days since 1970"),
        (DAYS.strftime("%B %d, %Y"), SINCE_1970, "days since 1970"),
        *((DAYS.strftime(form), SINCE_1970, "days since 1970") for form in SPELLINGS),
        *((MONTHS.strftime(form), (MONTHS - EPOCH).days, "days since 1970") for form in OF_MONTHS),
        (MONTHS[::3].to_period("Q").astype(str), (MONTHS[::3] - EPOCH).days, "days since 1970"),
        (DAYS[::2].strftime("%Y%m%d"), DAYS[::2].strftime("%Y%m%d").astype(int), "If 20240301 is a date"),
        (range(60), range(60), "--drop x"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_numbers_are_read_with_a_note(cells, values, note, read):
    found = read(table(cells))
    assert_close(found.parts[0], np.array(values, float), 1e-12)
    assert re.search(note, told(found))


@pytest.mark.parametrize(
    "cells",
    [
        WHOLE,
        [*WHOLE, "1.085", "0.5"],
        [*WHOLE, "1.085", "1200"],
        [*WHOLE, "1e3"],
        [*WHOLE, "\uff12\uff0e\uff15"],
    ],
)
def test_plain_numbers_need_no_note(cells, read):
    assert len(read(table(cells)).notes) == 1


def test_the_flag_settles_a_mark_between_thousands(read):
    for mark, value in ((",", 1085), (".", 1.085)):
        found = read(table([*WHOLE, "1.085"]), "--decimal", mark)
        assert found.parts[0][-1] == value and "--decimal" not in told(found)


def test_a_currency_before_its_brackets(read):
    assert_close(read(table(["$(118.89)", "$ (1,200.00)", "$3.50"] * 9)).parts[0][:3], [-118.89, -1200, 3.5])


def test_units_that_differ_only_in_case_get_a_note(read):
    assert "'MW', 'mW'" in told(read(table(["1.5 mW", "2.5 MW"] * 9))).replace(" and", ",")
    assert "read as the same" not in told(read(table(["1 Month", "2 months"] * 9)))


@pytest.mark.parametrize("form", ["{} €", "R$ {}"])
def test_money_with_three_decimals_among_decimal_commas(form, read):
    found = read("x;z;bought\n" + f"{form.format('5,859')};1,5;0\n{form.format('5,709')};2,25;1\n" * 3)
    assert_close(found.parts[0][:2], [5.859, 5.709], 0)


@pytest.mark.parametrize(("delimiter", "noted"), [(";", True), ("\t", False)])
def test_thousands_after_a_currency_get_a_note_where_a_decimal_comma_is_usual(delimiter, noted, read):
    found = read(table(["₺5,859", "₺5,709"] * 9, delimiter))
    assert found.parts[0][0] == 5859 and ("--decimal ," in told(found)) == noted


@pytest.mark.parametrize("cells", [[" $-   ", " $3.50 "], ["$ -", "$ 3.50"], [" -   € ", " 3,50 € "]])
def test_the_zero_of_the_accounting_format(cells, read):
    assert_close(read(table(cells * 9)).parts[0][:2], [0, 3.5], 0)


def test_a_month_with_a_point_gets_a_note(read):
    assert "If 02.2020 is a month" in told(read(table(["02.2020", "11.2021"] * 9)))


def test_dollars_among_decimal_commas(read):
    found = read("x;z;bought\n" + "$60,475;1,5;0\n$900;2,25;1\n" * 3)
    assert_close(np.array(found.parts)[:, :2], [[60475, 900], [1.5, 2.25]], 0)


@pytest.mark.parametrize(
    ("cells", "levels", "note"),
    [
        (["1", "02"] * 10 + ["a", "b"] * 20, ["02", "1", "a", "b"], "categories"),
        (["1", "2", "3+"] * 20, ["1", "2", "3+"], "words among its numbers.*--missing"),
        (["1st", "2nd", "3rd"] * 20, ["1st", "2nd", "3rd"], r"\(3\)\.$"),
        (["1 kg", "2 lb"] * 20, ["1 kg", "2 lb"], "more than one unit"),
        (["Lima", "Lima."] * 9, ["Lima", "Lima."], "'Lima', and on line 3 'Lima.'. They count as two"),
        (["Lima", "\uff2c\uff49\uff4d\uff41"] * 9, ["Lima", "\uff2c\uff49\uff4d\uff41"], "They count as two"),
        (["2010-11", "2011-12", "2012-13"] * 9, ["2010-11", "2011-12", "2012-13"], r"\(3\)\.$"),
        (["2008-09", "2009-10", "none"] * 9, ["2008-09", "2009-10", "none"], "months, but also 'none'"),
        (["Jan 2019", "Feb 2019", "Mär 2019"] * 9, ["Feb 2019", "Jan 2019", "Mär 2019"], "also 'Mär 2019'"),
        (["A+", "A-", "A"] * 9, ["A", "A+", "A-"], r"\(3\)\.$"),
        (["EU", "NA", "AS"] * 9, ["AS", "EU"], "'NA' was read as missing.*--categorical x"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_labels(cells, levels, note, read):
    found = read(table(cells))
    assert found.schema.levels[0] == levels
    assert re.search(note, told(found))


def test_a_flag_keeps_a_class_called_na(read):
    contents = "x,bought\n" + "1,EU\n2,NA\n3,AS\n4,\n" * 4
    assert set(read(contents, "--categorical", "bought").y) == {"EU", "NA", "AS"}
    assert set(read(contents, "--categorical", "bought", "--missing", "NA").y) == {"EU", "AS"}
    assert read(table(["4", "NA", "6"] * 9), "--categorical", "x").schema.levels[0] == [4, 6]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("PassengerId", range(60)),
        ("ID", [1000 + k % 55 for k in range(60)]),
        ("rownames", [f"car {k}" for k in range(60)]),
        ("Unnamed: 0", range(60)),
        ("Serial No.", range(60)),
        ("ticket", [f"PC {k}" if k % 4 == 0 else 1000 + k for k in range(60)]),
        ("user_id", range(10**18, 10**18 + 60)),
    ],
)
def test_identifiers_are_left_out(name, cells, read):
    found = read(table(cells, name=name))
    assert found.schema.names == ["z"] and len(found.y) == 60
    assert re.search(f"Left out as row names.*'{name}'", told(found))
    assert len(read(table(cells, name=name), "--categorical", name).schema.levels[0]) == len(set(cells))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*WHOLE, "50%"], "line 2: column 'x' holds percentages, but has '100', with no percent sign"),
        ([f"{k} kg" for k in WHOLE] + ["26 lb"], "line 62: .* in the unit 'kg', but has '26 lb'"),
        ([f"{k}k" for k in WHOLE] + ["800"], "line 62: .* in the unit 'k', but has '800'"),
        ([f"${k}" for k in WHOLE] + ["€5"], "line 62: .*'€5'"),
        ([f"US${k}" for k in WHOLE] + ["A$5"], r"line 62: .*'A\$5'"),
        ([*WHOLE, "12a"], "line 62: column 'x' holds numbers, but has '12a'"),
        (DAYS[:12].strftime("%d/%m/%Y"), "line 2: .*'01/03/2024'.*which is the day and which the month"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], r"line 4: .*dates \(day first\), but has '01/15/2024'"),
        ([*DAYS.strftime("%Y-%m-%d"), "2023-02-29"], "line 62: .*holds dates"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_a_column_in_doubt_is_an_error(cells, message, read):
    with pytest.raises(CommandError, match=message):
        read(table(cells))


@pytest.mark.parametrize(
    ("cells", "doubted"),
    [
        ([f"Rs. {37 * k**2:,}" for k in range(60)], True),
        ([f"{k % 28 + 1} {['janv.', 'mai', 'août'][k % 3]} 2020" for k in range(60)], True),
        (pd.to_timedelta(WHOLE, "min").astype(str), True),
        (list(map("".join, itertools.permutations("abcde", 3))), False),
    ],
    ids=["money", "dates", "durations", "names"],
)
def test_a_column_that_is_left_out_may_be_numbers_or_dates(cells, doubted, read):
    found = read(table(cells))
    assert found.schema.names == ["z"]
    assert ("may be numbers or dates" in told(found)) == doubted


BIRTHS = pd.date_range("1950-01-13", periods=60, freq="200D")
RECENT = pd.date_range("2019-01-13", periods=60, freq="11D")


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (BIRTHS.strftime("%m/%d/%y"), "two-digit year was read as 2068"),
        (BIRTHS.strftime("%d-%b-%y"), "two-digit year was read as 2068"),
        ([*DAYS.strftime("%Y-%m-%d 09:00"), *DAYS.strftime("%Y-%m-%d 09:00+02:00")], "some times.*a zone"),
        (RECENT.strftime("%y/%m/%d"), "may have its year first"),
        (RECENT.strftime("%y.%m.%d"), "may have its year first"),
        (RECENT.strftime("%y-%b-%d"), "may have its year first"),
        ([*RECENT.strftime("%Y-%m-%d"), "9999-12-31"], "on line 62, far from .* --missing 9999-12-31"),
        (["2019-03-01", "2019-04-01", "9999-12-31"] * 5, "--missing 9999-12-31"),
        (["03/25/10", "11/02/12", "07/14/09"] * 5, "'03/25/10' as 2010-03-25"),
        (["Nov-05", "Nov-19", "Dec-03"] * 5, "'Nov-05' as 2005-11-01"),
        ([*BIRTHS.strftime("%Y-%m-%d"), "1900-01-01"], "--missing 1900-01-01"),
        (["01/01/0001", *RECENT.strftime("%d/%m/%Y"), "31/12/2099"], "'01/01/0001'.*'31/12/2099'"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_a_doubt_about_dates_gets_a_note(cells, note, read):
    assert re.search(note, told(read(table(cells))))


@pytest.mark.parametrize("form", ["%d/%m/%y", "%m/%d/%y", "%d-%b-%y", "%Y-%m-%d", "%b-%y"])
def test_ordinary_dates_get_none(form, read):
    assert "Note" not in told(read(table(RECENT.strftime(form))))


def test_the_flag_leaves_out_a_placeholder(read):
    found = read(table([*RECENT.strftime("%Y-%m-%d"), "9999-12-31"]), "--missing", "9999-12-31")
    assert len(found.y) == 60 and "Note" not in told(found)


def test_a_missing_date_is_matched_in_any_spelling(read):
    cells = [*DAYS.strftime("%Y-%m-%dT%H:%M:%S.%f"), "9999-12-31T00:00:00.000000"]
    assert_close(read(table(cells), "--missing", "9999-12-31").parts[0], SINCE_1970, 0)


def test_a_column_without_a_name(read):
    assert read(table(DAYS.strftime("%Y-%m-%d"), name="")).schema.names == ["z"]
    assert "give --drop 'column 1'" in told(read(table([1, 2, 3] * 20, name="")))


def test_a_mostly_empty_column_leads_the_note(read):
    assert re.match(
        "Column 'my x' is missing in 75%.*--drop 'my x'",
        told(read(table(["", 1, "", "", 2, "", "", ""] * 9, name="my x"))),
    )


def test_a_first_row_of_data(read):
    rows = "".join(f"{k / 4},{'ab'[k % 3 % 2]},{['bought', 'left'][k % 2]}\n" for k in range(40))
    assert re.search("line 1 was taken for the header.*--no-header", told(read(rows)))
    found = read(rows, "--no-header", "--target", "3")
    assert found.schema.names == ["1", "2"] and len(found.y) == 40
    with pytest.raises(CommandError, match="--no-header"):
        read(rows, "--target", "3")
    assert "--no-header" not in told(read("0,1,2\n" + "5,3,0\n2,4,1\n" * 3, "--target", "2"))


@given(
    st.datetimes(datetime.datetime(1000, 1, 1)),
    st.sampled_from(["%Y-%m-%d %H:%M:%S.%f", "%d %b %Y %I:%M:%S.%f %p"]),
)
def test_dates_read_back(moment, form):
    days = (moment - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1)
    assert dates.parse(moment.strftime(form)) == pytest.approx((days, days), abs=1e-8)


DAMAGE = ['"{}', '{}"', '"{}"', "", "NA", "{},", "{}\t", "{}\n", '"{}\nmore"', '{} "', "\n{}"]


@settings(max_examples=150)
@given(
    damage=st.lists(
        st.tuples(st.integers(0, 39), st.integers(0, 2), st.sampled_from(DAMAGE)),
        max_size=3,
        unique_by=lambda each: each[0],
    ),
    delimiter=st.sampled_from(",\t;"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    tail=st.integers(0, 3),
    quoted=st.booleans(),
)
@example(
    damage=[(2, 2, '"{}'), (3, 0, "{}\n"), (4, 0, "{}\n")], delimiter=",", line_end="\r", tail=0, quoted=False
)
def test_the_rows_of_a_damaged_file_add_up(damage, delimiter, line_end, tail, quoted, read):
    towns = itertools.cycle(['"Lima"', '"Oslo"'] if quoted else ["Lima", "Oslo"])
    rows = [[str(WHOLE[k] / 4), str(k % 3 % 2), next(towns)] for k in range(40)]
    for row, place, form in damage:
        rows[row][place] = form.format(rows[row][place])
    lines = [delimiter.join(row) for row in [["x", "bought", "town"], *rows]]
    try:
        found = read(line_end.join(lines + [""] * tail))
    except CommandError as error:
        assert damage and re.search(r"line \d+", str(error))
        return
    left_out = re.search(r"(\d+) of 40 rows have missing values and were left out", told(found))
    assert len(found.y) + (int(left_out[1]) if left_out else 0) == 40
    assert f"Fitted to {len(found.y)} rows" in told(found)


ODD_CELLS = [
    *(
        "",
        " ",
        "NA",
        '"NA"',
        "NAN",
        "-",
        "inf",
        "1e999",
        "0x1F",
        "007",
        "1_0",
        "+5",
        " 5",
        "5 ",
        '"5"',
        ' "5"',
    ),
    *("5.", ".5", "1.085", "1,5", "1e3", "1d3", "true", "\u0665", "9" * 25, "\n;;", "\n", "#5", "5\0"),
]


@settings(max_examples=150)
@given(
    usual=st.sampled_from(["{}", "{}.25", "{},25"]),
    odd=st.dictionaries(st.integers(0, 59), st.sampled_from(ODD_CELLS), max_size=3),
)
def test_the_bulk_is_read_as_the_csv_module_reads_it(usual, odd, read):
    contents = table([odd.get(row, usual.format(cell)) for row, cell in enumerate(WHOLE)], ";")

    def outcome():
        try:
            found = read(contents)
        except CommandError as error:
            return str(error)
        return found.schema, [part.tolist() for part in found.parts], found.notes

    in_bulk = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_file, "split_in_bulk", lambda *given: None)
        assert outcome() == in_bulk
