"""Two gloo processes on loopback, against the one-process answer. One launch serves every check."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchopt_ls as tls

from ..support import EIGHT, METHODS, assert_close
from ..two_ranks import ON_BATCHES, SHARDED, fitted_network, nearly_collinear, on_batches, shard, trained

LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def launch(folder):
    command = [sys.executable, "-m", "tests.two_ranks"]
    processes = [
        subprocess.Popen([*command, rank, folder], cwd=Path(__file__).parents[2], env=LOOPBACK)
        for rank in "01"
    ]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


def test_two_ranks(tmp_path):
    seen, other = launch(tmp_path)
    for name, outcome in seen.items():
        assert repr(outcome) == repr(other[name]), name
    check_optimisers(seen, other)
    check_batches(seen, other)
    check_networks(seen, other)
    check_fits(seen)
    check_agreement(seen, other)
    assert [path.name for path in tmp_path.glob("log*")] == ["log0"]


def check_optimisers(seen, other):
    for name in [*(f"disagree {name}" for name in (*METHODS, "GN", "LM")), "nan trial"]:
        assert seen[name][0] == pytest.approx(-99 / 101), name
    for name, method in METHODS.items():
        assert torch.equal(seen[f"ddp {name}"], other[f"ddp {name}"]), name
        assert_close(seen[f"ddp {name}"], trained(method), 1e-7)
    assert seen["nan start"] == (3.0, 1, "NON_FINITE")
    assert seen["stop"][2] == "STOPPED"
    assert "FSDP" in seen["fsdp"]
    assert ["process_group" in message for message in seen["warnings"]] == [True]


def check_batches(seen, other):
    methods = {f"batches {name}": method for name, method in ON_BATCHES.items()}
    methods |= dict.fromkeys(("batches, wrapper alone", "batches, group alone"), tls.StochasticLineSearch)
    for scenario, method in methods.items():
        assert torch.equal(seen[scenario], other[scenario]), scenario
        assert_close(seen[scenario], on_batches(method), 1e-6)


def check_networks(seen, other):
    for width in (20, 60):
        assert torch.equal(seen[f"network {width} dense"][0], other[f"network {width} dense"][0])
        assert_close(seen[f"network {width} dense"][0], fitted_network(width, "dense")[0], 1e-7)
    assert torch.equal(seen["network 20 cg"][0], other["network 20 cg"][0])
    assert seen["network 20 cg"][1] < 5 * fitted_network(20, "cg")[1]


def check_agreement(seen, other):
    for name in EIGHT:
        x, converged = seen[f"drifting {name}"]
        assert torch.equal(x, other[f"drifting {name}"][0]), name
        assert converged, name
        assert_close(x, torch.full_like(x, 0.5), 1e-3)
    best = {name: tls.fit(shard(name)).loss for name in SHARDED}
    for scenario in (
        *(f"{kind} {name}" for kind in ("empty", "weightless") for name in SHARDED),
        "instance multinomial",
        "instance huber",
    ):
        assert seen[scenario] == pytest.approx(best[scenario.split(" ", 1)[1]], rel=1e-9), scenario
    assert seen["empty by newton"] == pytest.approx(best["multinomial"], rel=1e-9)
    assert seen["failures"] == [True] * 7
    assert seen["recovered"] == pytest.approx(0.25)
    assert "history_size must be the same on every rank" in seen["unlike settings"]


def check_fits(seen):
    for scenario, name in {**{name: name for name in SHARDED}, "by newton": "text labels"}.items():
        whole, outcome = shard(name), seen[f"fit {scenario}"]
        assert outcome["loss"] == pytest.approx(tls.fit(whole).loss, rel=1e-11), scenario
        assert_close(outcome["theta"], whole.theta(), 1e-8, relative=1e-6)
    assert_close(seen["covariance"], whole.covariance(), 0, relative=1e-7)
    assert_close(seen["clustered"], whole.covariance(clusters=torch.arange(300) % 7), 0, relative=1e-6)
    with pytest.warns(UserWarning, match="collinear"):
        tls.fit(whole := nearly_collinear())
    assert_close(
        seen["summary with an empty shard"], whole.summary(robust=True).standard_errors, 0, relative=1e-4
    )
    for name, penalty in (("multinomial", "l2"), ("lasso", "l1")):
        path = tls.fit_path(shard(name), **{penalty: 4}, folds=3)
        for found, expected in zip(
            seen[f"path {name}"], (path.penalties, path.scores, path.coefs), strict=True
        ):
            assert_close(found, expected, 1e-7, relative=1e-3)
    assert seen["fit sparse"]["passes"] > 10
    assert seen["fit sparse"]["reduces"] <= seen["fit sparse"]["passes"] + 8  # the rest set the fit up
    assert seen["fit stopped"]["status"] == "STOPPED"
    assert "process_group is needed" in seen["local covariance"]
    assert "differs between ranks in its l2" in seen["unlike"]
