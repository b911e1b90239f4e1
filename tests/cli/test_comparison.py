"""The command with no file, and how it ends."""

import os
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from sklearn.linear_model import LogisticRegression

from torchopt_ls.__main__ import METHODS, main
from torchopt_ls.cli import comparison
from torchopt_ls.cli.options import parse

from ..monitor.test_tensorboard import read, steps
from ..support import wdbc

ROW = r"^(\w+) +(\d+\.\d+) +(\S+) +(\d+) +(\d+) +\d+\.\d+  (.*)$"
COMMAND = [sys.executable, "-m", "torchopt_ls", "--methods", "Nesterov"]


def table(capsys, *arguments):
    main([str(argument) for argument in arguments])
    shown = capsys.readouterr().out
    return shown, re.findall(ROW, shown, re.MULTILINE)


@pytest.mark.parametrize(("dtype", "gap"), [("float64", 1e-8), ("float32", 1e-5)])
def test_all_eight_converge_and_are_ranked(dtype, gap, tmp_path, capsys, device):
    shown, rows = table(capsys, "--device", device, "--dtype", dtype, "--log-dir", tmp_path)
    assert {row[0] for row in rows} == {method.__name__ for method in METHODS}
    assert all(row[5] == "CONVERGED" and abs(float(row[1]) - 73.06520922) < 74 * gap + 5e-6 for row in rows)
    assert [int(row[4]) for row in rows] == sorted(int(row[4]) for row in rows)
    assert re.search(r"intercept +0\.487017 +0\.56432", shown)
    assert f"tensorboard --logdir {tmp_path}" in shown and "?smoothing=0&tagFilter=log10" in shown
    for name, _, _, iterations, evaluations, _ in rows:
        run = read(tmp_path / name)
        assert len(steps(run)) == int(iterations)
        last = run.Scalars("convergence_vs_evaluations/log10_gap")[-1]
        assert last.step == int(evaluations) and 10**last.value <= 73.1 * gap
    assert read(tmp_path / rows[0][0]).Tags()["images"] == ["comparison/log10_gap"]


def test_the_flags(tmp_path, capsys):
    flags = (
        "--methods",
        "bfgs,ArmijoGD",
        "--l2",
        2,
        "--max-iter",
        25,
        "--tolerance",
        1e-5,
        "--log-dir",
        tmp_path,
    )
    shown, (first, second) = table(capsys, *flags[:-2], "--max-iter", 3, *flags[-2:])
    assert first[3] == second[3] == "3" and first[5] == "MAX_ITER (not converged)" and "--max-iter" in shown
    shown, rows = table(capsys, *flags, "--max-iter", 500)
    X, y = wdbc()
    peer = LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12).fit(X, y)
    best = -peer.predict_log_proba(X)[range(569), y.astype(int)].sum() + (peer.coef_**2).sum()
    assert all(1e-8 < float(row[1]) / best - 1 < 1.01e-5 for row in rows)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ArmijoGD", "ArmijoGD-2", "BFGS", "BFGS-2"]
    assert table(capsys, "--methods", "Nesterov", "--seconds", 0.01, *flags[-2:])[1][0][5].startswith(
        "out of time"
    )


@pytest.mark.parametrize(
    "bad",
    [
        "--device abacus",
        "--methods Adam",
        "--l2 -1",
        "--tolerance nan",
        "--max-iter 1.5",
        "--target y",
        "a.csv",
    ],
)
def test_bad_flags_are_named(bad, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(bad.split())
    assert re.search(f"error: .*{bad.split()[0].replace('a.csv', '--target')}", capsys.readouterr().err)


def test_a_closed_pipe(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run(COMMAND, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, timeout=100)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, b"")


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
@pytest.mark.parametrize("moment", ["torch._C", "optimum"])
def test_ctrl_c_while_loading_and_while_running(moment, tmp_path):
    command = [COMMAND[0], "-X", "importtime", *COMMAND[1:]]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stdout if moment in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stdout.read()
        assert process.wait(60) in (130, -signal.SIGINT)


def test_logging_does_not_count_against_a_method(tmp_path, capsys, monkeypatch):
    clock, log = [0.0], comparison.OneFitLogger.__call__

    def slow(*given):
        clock[0] += 100
        return log(*given)

    monkeypatch.setattr(comparison, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(comparison.OneFitLogger, "__call__", slow)
    rows = table(capsys, "--methods", "DampedNewton", "LBFGS", "--seconds", 1, "--log-dir", tmp_path)[1]
    assert [row[5] for row in rows] == ["CONVERGED"] * 2


def test_a_short_form_that_a_new_flag_shares():
    assert str(parse(["--lo", "here"]).log_dir) == "here"
