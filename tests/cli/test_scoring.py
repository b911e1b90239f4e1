"""FILE --load: every row comes out, read as it was in fitting."""

import cProfile
import csv
import io
import os
import pstats
import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from sklearn.linear_model import LogisticRegression

import torchopt_ls as tls
from torchopt_ls.cli.main import main

from ..support import assert_close, fitted

STORED = Path(__file__).parents[1]
INDEX = np.arange(120)
PLAIN = pd.DataFrame(
    {
        "day": 19783 + INDEX * 7 % 50,
        "weight": 50 + INDEX * 11 % 37,
        "share": INDEX * 5 % 23 / 100,
        "town": np.array(["Köln", "Lima", "=1+1"])[INDEX % 3],
        "y": 1 * (np.sin(INDEX**2.0) > 0),
    }
)
WRITTEN = pd.DataFrame(
    {
        "id": INDEX,
        "day": pd.to_datetime(PLAIN.day, unit="D").dt.strftime("%d/%m/%Y"),
        "weight": PLAIN.weight.map("{} kg".format),
        "share": PLAIN.share.map("{:.0%}".format),
        "town": PLAIN.town,
        "bought": np.where(PLAIN.y, "yes", "-no"),
    }
)
CHANCES = smf.logit("y ~ I(day - 19800) + weight + share + town", PLAIN).fit(disp=0).predict()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(contents, *flags):
        Path("t.csv").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        main(["t.csv", *map(str, flags)])
        return capsys.readouterr()

    return run


@pytest.fixture
def head(run):
    shown = run(WRITTEN.to_csv(index=False), "--target", "bought", "--no-compare", "--save", "head.pt").out
    assert "tensorboard" not in shown and not Path("runs").exists()
    return Path("head.pt")


def frame_of(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    "save",
    [lambda frame: frame.to_csv(sep=";").encode("cp1252"), pd.DataFrame.to_parquet],
    ids=["CSV", "Parquet"],
)
def test_rows_are_scored_as_they_were_fitted(save, stored, head, run):
    head = STORED / "format2" / "predictor_command.pt" if stored else head
    shown = run(save(WRITTEN.iloc[:, ::-1]), "--load", head, "--output", "out.csv").out
    scored = pd.read_csv("out.csv", encoding="utf-8")
    assert "Scored 120 of 120 rows" in shown
    assert list(scored)[-4:] == ["id", "prediction", "probability_-no", "probability_yes"]
    assert_close(scored.iloc[:, -2:], np.column_stack([1 - CHANCES, CHANCES]), 1e-7)
    assert scored.prediction.tolist() == np.where(CHANCES > 0.5, "yes", "'-no").tolist()


def test_rows_that_cannot_be_scored_are_kept_and_counted(head, run):
    good = "01/03/2024,50,0%,Köln"  # the first row of the fit. Its day and month are in doubt.
    rows = [
        good,
        ",,,",
        "01/03/2024,110 lb,0%,Lima",
        "01/03/2024,50,5,Lima",
        "soon,50,0%,Lima",
        "01/03/2024,50,0%,Oslo",
        "a,b,c,d,e",
        good,
    ]
    shown = run("day,Weight,share,town\n" + "\n".join(rows) + "\n\n", "--load", head)
    scored = list(csv.reader(io.StringIO(shown.out)))[1:]
    assert [",".join(row[:4]) for row in scored] == rows
    assert [row[4:] for row in scored[1:-1]] == [["", "", ""]] * 6
    assert_close([float(scored[row][-1]) for row in (0, -1)], [CHANCES[0]] * 2, 1e-7)
    assert re.search(
        "Scored 2 of 8 rows. .* other 6: 1 with more or fewer cells .* 1 with a missing value "
        ".* 1 with a cell that cannot be read .* 2 with another unit .* 1 with a new level.*'Oslo' on line 7",
        " ".join(shown.err.split()),
    )


def test_a_file_that_shows_another_order_of_dates(head, run):
    shown = run("day,weight,share,town\n03/01/2024,50,0%,Köln\n03/25/2024,50,0%,Köln", "--load", head)
    assert_close(frame_of(shown.out).probability_yes[0], CHANCES[0], 1e-7)
    assert "(month first), unlike in fitting" in shown.err


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%Y-%m-%d"])
def test_one_column_shows_the_order_for_all(form, run):
    days = PLAIN.assign(other=19783 + INDEX * 3 % 41)[["day", "other"]]
    written = days.apply(lambda column: pd.to_datetime(column, unit="D").dt.strftime(form))
    run(written.assign(y=PLAIN.y).to_csv(), "--target", "y", "--no-compare", "--save", "head.pt")
    shown = run("day,other\n01/04/2024,25/03/2024\n", "--load", "head.pt")
    expected = tls.load("head.pt").predict_proba([[19814, 19807]])
    assert_close(frame_of(shown.out).probability_1, expected, 1e-9)
    assert "'day' was read as dates (day first)" in shown.err


@pytest.mark.parametrize("delimiter", ";\t,")
def test_a_mark_in_doubt_is_that_of_the_fit_with_a_note(delimiter, head, run):
    contents = 'day;weight;share;town\n01/03/2024;"50,000";0%;Köln\n'.replace(";", delimiter)
    assert re.search("read as 50000.*--decimal ,", " ".join(run(contents, "--load", head).err.split()))
    shown = run(contents, "--load", head, "--decimal", ",")
    assert "Note" not in shown.err
    assert_close(frame_of(shown.out).probability_yes, CHANCES[:1], 1e-7)


@pytest.mark.parametrize("fitted_in", ["Asia/Tokyo", "UTC", None])
@pytest.mark.parametrize("scored_in", ["Asia/Tokyo", "UTC", None])
def test_times_that_gain_or_lose_their_zone(fitted_in, scored_in, run):
    times = pd.to_datetime(PLAIN.day + PLAIN.share, unit="D").dt
    table = pd.DataFrame({"time": times.tz_localize(fitted_in), "y": PLAIN.y})
    run(table.to_parquet(), "--target", "y", "--no-compare", "--save", "head.pt")
    shown = run(table.assign(time=times.tz_localize(scored_in)).to_csv(), "--load", "head.pt")
    assert ("zone" in shown.err) == ((fitted_in is None) != (scored_in is None))


def test_the_century_of_a_scored_date_is_shown(head, run):
    shown = run("day,weight,share,town\n16/03/22,50,0%,Köln", "--load", head)
    assert "'16/03/22' was put in 2022" in shown.err


def test_another_column_settles_the_mark(head, run):
    assert "Note" not in run('day,weight,share,town\n01/03/2024,"50,000",0.5%,Köln\n', "--load", head).err


def fit_to(run, cells, *flags):
    """Saves a fit of the one column ``x``, from a file of semicolons."""
    table = pd.DataFrame({"x": cells, "y": PLAIN.y}).to_csv(sep=";", index=False)
    run(table, "--target", "y", "--no-compare", "--save", "head.pt", *flags)


DAYS = pd.to_datetime(PLAIN.day, unit="D").dt
POINTS, COMMAS = PLAIN.weight.map("{}.5".format), PLAIN.weight.map("{},5".format)


@pytest.mark.parametrize(
    ("cells", "word", "absent", "present"),
    [
        (COMMAS, "99,9", "99.9", "60.5"),
        (POINTS, "99.9", "99,9", "60,5"),
        (POINTS, "9999", "9,999.00", "60.5"),
        (POINTS, "-999", "($999.00)", "$60.50"),
        (POINTS, "1,000", "1000.0", "1.0"),
        (DAYS.strftime("%d/%m/%Y"), "30/12/1899", "1899-12-30", "2024-03-20"),
        (DAYS.strftime("%d/%m/%Y"), "30/12/1899", "12/30/1899", "03/20/2024"),
        (DAYS.strftime("%m/%d/%Y"), "12/31/2099", "31.12.2099", "20.03.2024"),
        (DAYS.strftime("%d/%m/%Y"), "01/02/2024", "2024-02-01", "2024-01-02"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_a_missing_value_is_known_in_another_spelling(cells, word, absent, present, run):
    fit_to(run, cells, f"--missing={word}")
    shown = run(f"x;z\n{absent};0\n{present};0\n", "--load", "head.pt")
    assert frame_of(shown.out).prediction.isna().tolist() == [True, False]


def test_money_in_a_file_of_semicolons_after_a_fit_with_points(run):
    fit_to(run, "€" + POINTS)
    assert "between thousands" in run("x;z\n61,859 €;0\n", "--load", "head.pt").err


def test_money_with_three_decimals_after_a_fit_with_decimal_commas(run):
    fit_to(run, COMMAS + " €")
    shown = run("x;z\n61,859 €;0\n", "--load", "head.pt")
    assert_close(frame_of(shown.out).probability_1, tls.load("head.pt").predict_proba([[61.859]]), 1e-9)
    assert "between thousands" in run("x;z\n€61,859;0\n", "--load", "head.pt").err


def test_a_missing_time_has_not_lost_its_zone(run):
    fit_to(run, DAYS.strftime("%Y-%m-%d 09:00+02:00"))
    assert "zone" not in run("x;z\nNA;0\n", "--load", "head.pt").err


@pytest.mark.parametrize(
    ("date", "said"), [("03.04.2024", True), ("03/24/2024", False), ("2024-03-04", False)]
)
def test_it_says_when_only_the_fit_gave_the_order_of_a_date(date, said, run):
    fit_to(run, DAYS.strftime("%m/%d/%Y"))
    shown = run(f"x,z\n{date},0\n", "--load", "head.pt")
    assert ("(month first), as in fitting" in shown.err) == said


@pytest.mark.parametrize(("delimiter", "noted"), [("\t", True), (",", False)])
def test_a_point_that_may_be_between_thousands(delimiter, noted, run):
    fit_to(run, PLAIN.weight * 20, "--decimal", ".")
    shown = run("x,z\n1.234,0\n950,0\n".replace(",", delimiter), "--load", "head.pt")
    assert ("between thousands" in " ".join(shown.err.split())) == noted


def test_an_output_that_is_scored_again(head, run):
    output = run(WRITTEN.to_csv(index=False), "--load", head).out
    assert "already has a column 'prediction'" in run(output, "--load", head).err


def test_formulas_stay_text_and_numbers_stay_numbers(head, run):
    cells = ["=cmd|' /C calc'!A0", "+A1", "-2+3", "@SUM(1)", "\t=1", "-1.5", "+3", "-1,5", "plain"]
    frame = WRITTEN[:9].assign(**{"=note": cells})
    header, *rows = csv.reader(io.StringIO(run(frame.to_csv(index=False), "--load", head).out))
    assert header[6] == "'=note" and rows[2][4] == "'=1+1"
    assert [row[6] for row in rows] == [f"'{cell}" for cell in cells[:5]] + cells[5:]


def test_a_failed_write_leaves_the_earlier_output(head, run, monkeypatch, capsys):
    def full(_):
        raise OSError("No space left on device")

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SystemExit, match="2"):
        run(WRITTEN.to_csv(), "--load", head, "--output", "out.csv")
    assert "No space" in capsys.readouterr().err
    assert Path("out.csv").read_text() == "earlier" and len(os.listdir()) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--load head.pt --output t.csv", "--output names FILE itself"),
        ("--load head.pt --output link.csv", "--output names FILE itself"),
        ("--load head.pt --output head.pt", "--output names the predictor"),
        ("--load head.pt --output no/out.csv", "folder that exists"),
        ("--load head.pt --output out.parquet", "--output is plain CSV"),
        ("--load head.pt", "FILE lacks 'weight'"),
        ("--load none.pt", "--load 'none.pt' cannot be read"),
        ("--load t.csv", "not a torchopt_ls predictor"),
        ("--load head.pt --save other.pt", "--save is for fitting"),
        ("--target bought --output out.csv", "--output needs --load"),
    ],
)
def test_what_is_refused(flags, message, head, run, capsys):
    os.link("t.csv", "link.csv")
    contents = WRITTEN.drop(columns="weight").to_csv()
    with pytest.raises(SystemExit, match="2"):
        run(contents, *flags.split())
    assert message in capsys.readouterr().err
    assert Path("t.csv").read_bytes() == contents.encode() and tls.load(head).classes == ["-no", "yes"]


@pytest.mark.parametrize("kind", ["linear", "sigmoid", "logistic", "multinomial"])
def test_predictors_of_format_1(kind, run):
    path = STORED / "format1" / f"predictor_{kind}.pt"
    predictor = tls.load(path)
    levels = predictor.levels
    frame = pd.DataFrame(
        {name: levels[name][:2] if name in levels else [0.5, -2] for name in predictor.schema.source_names()}
    )
    scored = frame_of(run(frame.to_csv(index=False), "--load", path).out)
    expected = predictor.predict(frame).tolist()
    assert scored.prediction.tolist() == (
        expected if isinstance(expected[0], str) else pytest.approx(expected)
    )


def test_one_column_without_a_name_or_a_header(run):
    fitted(tls.LeastSquares([1, 2, 3], [2, 4, 6]), "cpu").predictor().save("line.pt")
    assert_close(frame_of(run("4\n5.5\n", "--load", "line.pt", "--no-header").out).prediction, [8, 11])


def test_an_empty_line_is_a_row_of_one_column(run):
    fitted(tls.LeastSquares([1, 2, 3], [2, 4, 6]), "cpu").predictor().save("line.pt")
    shown = run("x\n4\n\n5.5\n", "--load", "line.pt")
    assert frame_of(shown.out).prediction.tolist() == pytest.approx([8, np.nan, 11], nan_ok=True)
    assert "Scored 2 of 3 rows" in shown.err


def test_two_currencies_for_a_fit_that_had_none(run):
    fitted(tls.LeastSquares([1, 2, 3], [2, 4, 6]), "cpu").predictor().save("line.pt")
    assert "read as the same" in run("x\n$4\n¥4\n", "--load", "line.pt").err
    assert "Note" not in run("x\n$4\n$5\n", "--load", "line.pt").err


def test_a_rare_level_that_separates_gets_a_penalised_fit(run):
    frame = PLAIN.assign(
        share=PLAIN.share * 1e-6, town=np.where((INDEX < 9) & (PLAIN.y == 1), "Rare", "Lima")
    )
    shown = run(frame.to_csv(index=False), "--target", "y", "--no-compare", "--save", "head.pt").out
    assert re.search(
        "UNBOUNDED.*Rare.*Penalised fit.*CONVERGED.*penalised fit's predictor", " ".join(shown.split())
    )
    numbers = frame[["day", "weight", "share"]]
    X = np.column_stack([(numbers - numbers.mean()) / numbers.std(ddof=0), frame.town == "Rare"])
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, frame.y)
    assert float(re.search(r"\nshare +(\S+)", shown)[1]) == pytest.approx(
        peer.coef_[0, 2] / frame.share.std(ddof=0), 1e-5
    )
    assert_close(
        frame_of(run(frame.to_csv(), "--load", "head.pt").out).iloc[:, -2:], peer.predict_proba(X), 1e-7
    )


def test_a_very_long_label_is_printed_once(run):
    frame = PLAIN.assign(town=["z" * 200_000] + ["Lima"] * 119)
    assert 200_000 < len(run(frame.to_csv(index=False), "--target", "y", "--no-compare").out) < 210_000


def test_the_calls_of_scoring_grow_in_step_with_the_columns(run):
    def calls(width):
        frame = pd.DataFrame(np.arange(4.0 * width).reshape(4, width) % 7).add_prefix("x")
        fitted(tls.LeastSquares(frame, [1, 2, 4, 3], l2=1.0), "cpu").predictor().save("wide.pt")
        with cProfile.Profile() as profile:
            run(frame.rename(columns=str.title).to_csv(index=False), "--load", "wide.pt")
        return pstats.Stats(profile).total_calls

    assert calls(1000) < 11 * calls(100)


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot catch it")
def test_termination_leaves_no_unfinished_file(head, run, monkeypatch):
    def terminate(_):
        assert callable(signal.getsignal(signal.SIGTERM))  # or it would end the tests
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(os, "fsync", terminate)
    with pytest.raises(SystemExit, match="143"):
        run(WRITTEN.to_csv(), "--load", head, "--output", "out.csv")
    assert sorted(os.listdir()) == ["head.pt", "t.csv"]
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
def test_a_lack_of_memory_is_one_line(allocate, run, monkeypatch, capsys):
    monkeypatch.setattr(tls, "fit", lambda model: allocate(2**57))
    with pytest.raises(SystemExit, match="2"):
        run(PLAIN.to_csv(), "--target", "y")
    assert re.fullmatch("torchopt-ls: error: there is not enough memory.*\n", capsys.readouterr().err)
