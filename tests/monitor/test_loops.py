"""What TensorBoard shows of a loop of ``step`` calls."""

import math
import statistics
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchopt_ls as tls
from torchopt_ls.core.callbacks import TrainingStep
from torchopt_ls.monitor.loop_report import MOST_BLOCKS, LoopReport

from ..minibatches import Loop
from ..support import assert_close, leaf
from .test_tensorboard import read, steps, text

pytestmark = pytest.mark.filterwarnings("ignore:The loss changes between steps")
METHODS = {
    "StochasticLineSearch": tls.StochasticLineSearch,
    "ArmijoGD": tls.ArmijoGD,
    "LBFGS": partial(tls.LBFGS, max_iter=3),
    "fixed": partial(tls.HeavyBall, lr=0.03, momentum=0.9),
}
# With several iterations on each small batch, whether LBFGS trains at all is a matter of rounding.
HEALTHY = METHODS | {"LBFGS": partial(tls.LBFGS, max_iter=1)}
every_kind = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def values(events, tag):
    return [event.value for event in events.Scalars(tag)]


def report(folder):
    return " ".join(text(read(folder), "report").split())


def logged(method, folder, **logging):
    logger = tls.TensorBoardLogger(folder, **logging)
    return logger, Loop(partial(method, callbacks=[logger]), batch=16)


@every_kind
def test_each_step_logs_the_loss_that_it_returned(method, tmp_path):
    method = partial(method, weight_decay=0.01)
    loop = logged(method, tmp_path)[1].run(30)
    events = read(tmp_path)
    assert steps(events, "training/loss") == steps(events, "training/learning_rate") == list(range(1, 31))
    assert_close(values(events, "training/loss"), loop.losses, 1e-6)
    assert min(events.Tags()["scalars"]) == "average_loss"
    medians = [statistics.median_low(loop.losses[:end][-21:]) for end in range(1, 31)]
    assert_close(values(events, "average_loss"), medians, 1e-6)
    assert torch.equal(loop.vector(), Loop(method, batch=16).run(30).vector())


@pytest.mark.parametrize(
    "method",
    [
        partial(tls.StochasticLineSearch, optimizer_class=torch.optim.SGD),
        partial(tls.GradientDescent, lr=0.1),
    ],
)
def test_the_logged_rate_is_the_multiple_of_the_gradient(method, tmp_path):
    x, rates = leaf([5.0], "cpu"), []
    optimizer = method([x], callbacks=[tls.TensorBoardLogger(tmp_path, every=2)])
    for target in torch.linspace(-1, 1, 10).tolist():
        before = x.item()
        optimizer.step(lambda target=target: (x - target).square().sum() / 2)
        rates.append((before - x.item()) / (before - target))
    assert_close(values(read(tmp_path), "training/learning_rate"), rates[1::2], 0, relative=1e-5)


def test_a_step_without_a_closure_logs_its_rate(tmp_path):
    x = leaf([5.0], "cpu")
    optimizer = tls.Nesterov([x], lr=0.25, momentum=0.5, callbacks=[tls.TensorBoardLogger(tmp_path)])
    for _ in range(3):
        x.grad = x.detach().clone()
        optimizer.step()
    assert read(tmp_path).Tags()["scalars"] == ["training/learning_rate"]
    assert values(read(tmp_path), "training/learning_rate") == [0.25] * 3


@every_kind
def test_the_count_of_steps_goes_on_after_a_resume(method, tmp_path):
    state = Loop(method).run(4).optimizer.state_dict()
    loop = logged(method, tmp_path)[1]
    loop.optimizer.load_state_dict(state)
    loop.run(2)
    assert steps(read(tmp_path), "training/loss") == [5, 6]


@pytest.mark.parametrize("method", HEALTHY.values(), ids=HEALTHY)
def test_the_report_of_a_healthy_run(method, tmp_path):
    logger, loop = logged(method, tmp_path)
    loop.run(120)
    assert "steps 100" in report(tmp_path)  # though the logger is still open
    logger.close()
    words = report(tmp_path)
    assert words.startswith("The loss at entry fell from 2.")
    assert f"steps 120 closure calls {loop.calls}" in words
    assert not any(word in words for word in ("max_iter", "iterations", "dead", "Frozen"))
    final = values(read(tmp_path), "result/final_value")[-1]
    assert final == pytest.approx(statistics.mean(loop.losses[-16:]), rel=1e-5)


@every_kind
def test_the_report_of_a_dead_run(method, tmp_path):
    logger, loop = logged(method, tmp_path)
    loop.network[0].bias.data.fill_(-100)
    with logger:
        loop.run(120)
    assert "fell" not in report(tmp_path)
    assert "3 of 4 parameter tensors had a gradient of zero" in report(tmp_path)


@every_kind
@pytest.mark.filterwarnings("ignore::torchopt_ls.ConvergenceWarning")
def test_the_report_of_a_frozen_run(method, tmp_path):
    logger, loop = logged(method, tmp_path)
    loop.run(5).optimizer.param_groups[0]["lr"] = 0.0
    with logger:
        loop.run(60)
    assert report(tmp_path).startswith("Frozen: the parameters did not move in the last 60 steps.")
    assert values(read(tmp_path), "training/learning_rate")[5:] == [0] * 60


def test_the_report_of_steps_on_one_loss(tmp_path):
    problem = tls.functions.Rosenbrock()
    with tls.TensorBoardLogger(tmp_path) as logger:
        optimizer = tls.BFGS(problem.parameters(), max_iter=10, callbacks=[logger])
        for _ in range(20):
            optimizer.step(problem)
    assert report(tmp_path).startswith("The loss at entry fell from 24.2 to")
    assert "steps 20" in report(tmp_path)
    assert optimizer.result.status.name in report(tmp_path)
    assert "average_loss" not in read(tmp_path).Tags()["scalars"]


def summarised(losses, maximize=False, steps_a_batch=1):
    loop = LoopReport()
    for index, loss in enumerate(losses):
        loop.add(TrainingStep(index + 1, loss, 0.1, 1, maximize, index % steps_a_batch == 0))
    return loop


@pytest.mark.parametrize(
    ("losses", "settings", "words"),
    [
        ([2.3, 17.0, 9.0, 5.0, *[2.29, 2.31] * 50], {}, "did not fall"),
        ([2.3, *[3.0, 3.2] * 50], {}, "rose from 2.3 to 3.1"),
        ([2.3, *[3.0] * 99, 1e6], {}, "rose from 2.3"),
        ([*[2.3] * 20, *[0.2] * 200, *[1.5] * 100], {}, "It was better around step"),
        ([2.3, 0.1, 0.01] * 40, {"steps_a_batch": 3}, "did not fall"),
        ([*[-2.3] * 10, *[-1.0] * 50], {"maximize": True}, "rose from -2.3 to -1"),
        ([2.3, math.nan, 1.0, math.inf, 1.0], {}, "NaN or infinite in 2 steps"),
    ],
    ids=["spike", "wrecked", "diverged", "relapse", "refitted", "maximised", "skipped"],
)
def test_the_trend(losses, settings, words):
    assert words in " ".join(summarised(losses, **settings).text(0, 1).split())


@given(st.lists(st.floats(-1e3, 1e3), min_size=40, max_size=400))
def test_the_blocks_hold_the_mean_and_variance_of_the_last_losses(losses):
    loop = summarised(losses)
    last = losses[-loop.end.count :]
    assert len(loop.blocks) <= MOST_BLOCKS
    assert len(losses) / 25 <= len(last) <= len(losses) / 5
    assert loop.end.mean == pytest.approx(statistics.fmean(last), abs=1e-9)
    assert loop.end.squares / len(last) == pytest.approx(statistics.pvariance(last), abs=1e-6)
