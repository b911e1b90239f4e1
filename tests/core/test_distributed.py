"""Two gloo processes on loopback, against the one-process answer. One launch serves every check."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from torch.utils._pytree import tree_map_only

import torchopt_ls as tls

from ..support import EIGHT, METHODS, assert_close
from ..two_ranks import (
    ON_BATCHES,
    SHARDED,
    fitted_network,
    nearly_collinear,
    on_batches,
    shard,
    swept,
    trained,
)

LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """With what each scenario gave on each rank. The first worker that needs it makes the launch."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "two_ranks"
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            folder.mkdir()
            launch(folder)
    return folder


def launch(folder):
    command = [sys.executable, "-m", "tests.two_ranks"]
    with contextlib.ExitStack() as stack, contextlib.suppress(subprocess.TimeoutExpired):
        processes = []
        for rank in "01":
            processes.append(
                subprocess.Popen([*command, rank, folder], cwd=Path(__file__).parents[2], env=LOOPBACK)
            )
            stack.callback(processes[-1].kill)
        for process in processes:
            process.wait(400)


@pytest.fixture
def seen(folder):
    """Gives a scenario's outcome, which must be the same on both ranks, bit for bit."""

    def outcome(name):
        for error in folder.glob(f"{name} [01].txt"):
            pytest.fail(error.read_text(encoding="utf-8"))
        first, second = (torch.load(folder / f"{name} {rank}.pt") for rank in "01")
        assert repr(exactly(first)) == repr(exactly(second))
        return first

    return outcome


def exactly(outcome):
    return tree_map_only(torch.Tensor, torch.Tensor.tolist, outcome)


@pytest.mark.parametrize("name", [*METHODS, "GN", "LM", "with a NaN trial"])
def test_ranks_that_disagree_reach_the_optimum_of_their_mean(name, seen):
    assert seen(f"disagree {name}")[0] == pytest.approx(-99 / 101)


@pytest.mark.parametrize("name", METHODS)
def test_a_wrapped_network(name, seen):
    assert_close(seen(f"ddp {name}"), trained(METHODS[name]), 1e-7)


@pytest.mark.parametrize("name", [*ON_BATCHES, "wrapper alone", "group alone"])
def test_mini_batches(name, seen):
    assert_close(seen(f"batches {name}"), on_batches(ON_BATCHES.get(name, tls.StochasticLineSearch)), 1e-6)


@pytest.mark.parametrize("width", [20, 60])
def test_levenberg_marquardt_on_a_network(width, seen):
    assert_close(seen(f"network {width} dense")[0], fitted_network(width, "dense")[0], 1e-7)


def test_levenberg_marquardt_by_products(seen):
    assert seen("network 20 cg")[1] < 5 * fitted_network(20, "cg")[1]


@pytest.mark.parametrize("name", EIGHT)
def test_ranks_that_round_differently(name, seen):
    x, converged = seen(f"drifting {name}")
    assert converged
    assert_close(x, torch.full_like(x, 0.5), 1e-3)


def test_a_nan_at_the_start_on_one_rank(seen):
    assert seen("nan start") == (3.0, 1, "NON_FINITE")


def test_a_callback_on_one_rank_stops_an_optimiser(seen):
    assert seen("stop")[2] == "STOPPED"


def test_a_callback_on_one_rank_stops_a_fit(seen):
    assert seen("fit stopped")["status"] == "STOPPED"


def test_an_exception_on_one_rank_reaches_both(seen):
    assert seen("failures") == [True] * 7


def test_both_ranks_recover_from_an_exception_on_one(seen):
    assert seen("recovered") == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fsdp", "FSDP"),
        ("unlike settings", "history_size must be the same on every rank"),
        ("unlike models", "differs between ranks in its l2"),
    ],
)
def test_what_is_refused(name, message, seen):
    assert message in seen(name)


def test_an_optimiser_without_the_group_warns(seen):
    assert ["process_group" in message for message in seen("warnings")] == [True]


@pytest.mark.parametrize("name", [*SHARDED, "by newton"])
def test_a_sharded_fit(name, seen):
    whole, outcome = shard(name if name in SHARDED else "text labels"), seen(f"fit {name}")
    assert outcome["loss"] == pytest.approx(tls.fit(whole).loss, rel=1e-11)
    assert_close(outcome["theta"], whole.theta(), 1e-8, relative=1e-6)


@pytest.mark.parametrize(
    "scenario",
    [
        *(f"{kind} {name}" for kind in ("empty", "weightless") for name in SHARDED),
        *("newton multinomial", "instance multinomial", "instance huber"),
    ],
)
def test_an_idle_rank_or_a_given_optimiser(scenario, seen):
    assert seen(scenario) == pytest.approx(tls.fit(shard(scenario.split(" ", 1)[1])).loss, rel=1e-9)


def test_a_pass_takes_one_all_reduce(seen):
    outcome = seen("fit sparse")
    assert outcome["passes"] > 10
    assert outcome["reduces"] <= outcome["passes"] + 8  # the rest set the fit up


def test_covariances_need_the_group(seen):
    covariance, clustered, refusal = seen("after a fit")
    tls.fit(whole := shard("text labels"))
    assert_close(covariance, whole.covariance(), 0, relative=1e-7)
    assert_close(clustered, whole.covariance(clusters=torch.arange(300) % 7), 0, relative=1e-6)
    assert "process_group is needed" in refusal


def test_only_the_first_rank_logs(folder):
    assert [path.name for path in folder.glob("log*")] == ["log0"]


def test_a_summary_with_an_empty_shard(seen):
    with pytest.warns(UserWarning, match="collinear"):
        tls.fit(whole := nearly_collinear())
    expected = whole.summary(robust=True).standard_errors
    assert_close(seen("summary with an empty shard"), expected, 0, relative=1e-4)


@pytest.mark.parametrize(("name", "penalty"), [("multinomial", "l2"), ("lasso", "l1")])
def test_a_sweep(name, penalty, seen):
    for found, expected in zip(seen(f"path {name}"), swept(name, penalty), strict=True):
        assert_close(found, expected, 1e-7, relative=1e-3)
