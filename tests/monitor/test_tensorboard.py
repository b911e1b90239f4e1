"""Logging, checked by reading the event files back."""

import copy
import math
from functools import partial

import fsspec
import pandas as pd
import pytest
import torch
from tensorboard import plugin_util
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from torch.utils.tensorboard import SummaryWriter

import torchopt_ls as tls

from ..stored import OBJECTIVES, OPTIMISERS, fresh
from ..support import assert_close, leaf, logistic_data, path_of

COMMON = {
    "convergence/loss": "loss",
    "convergence/grad_norm": "grad_norm",
    "convergence/decrease": "decrease",
    "step/step_size": "step_size",
    "step/step_norm": "step_norm",
    "step/trials": "trials",
    "step/angle_degrees": "angle",
    "cost/evaluations": "evaluations",
    "cost/time_seconds": "seconds",
}
BY_METHOD = {
    "BFGS": ["curvature", "skipped_updates", "resets", "min_eigenvalue", "max_eigenvalue"],
    "LBFGS-bounds": ["curvature", "active_bounds"],
    "SR1": ["trust_radius", "gain_ratio", "min_eigenvalue"],
    "DampedNewton": ["min_eigenvalue", "max_eigenvalue"],
    "LevenbergMarquardt": ["damping", "trust_radius", "gain_ratio"],
}


def read(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "tensors": 0, "images": 0, "histograms": 0}).Reload()


def steps(events, tag="convergence/loss"):
    return [event.step for event in events.Scalars(tag)]


def text(events, tag):
    return events.Tensors(f"{tag}/text_summary")[-1].tensor_proto.string_val[0].decode()


@pytest.mark.parametrize("name", OPTIMISERS)
def test_each_iterate_is_on_disk_and_unchanged_by_logging(name, tmp_path, device):
    (model, optimizer), (twin, unlogged), records = fresh(name, device), fresh(name, device), []
    optimizer.callbacks += [tls.TensorBoardLogger(tmp_path, histograms=True), records.append]
    optimizer.step(model)
    unlogged.step(twin)
    assert torch.equal(model.theta(), twin.theta())
    events = read(tmp_path)
    for tag, field in COMMON.items():
        assert steps(events, tag) == [1, 2, 3]
        assert_close(
            [event.value for event in events.Scalars(tag)],
            [getattr(r, field) for r in records],
            1e-30,
            relative=1e-6,
        )
    assert steps(events, "convergence_vs_evaluations/value") == [record.evaluations for record in records]
    assert {f"method/{tag}" for tag in BY_METHOD.get(name, ())} <= set(events.Tags()["scalars"])
    assert {"parameters/coef", "gradients/intercept"} <= set(events.Tags()["histograms"])


def test_logged_figures_are_right(device):
    model, records = tls.functions.Quadratic([1.0, 4.0]).to(device), []
    tls.DampedNewton(model.parameters(), callbacks=[records.append]).step(model)
    assert records[0].extras == pytest.approx({"curvature": 5, "min_eigenvalue": 1, "max_eigenvalue": 4})
    assert records[0].angle == pytest.approx(math.degrees(math.atan(4)) - 45)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_fit_writes_one_whole_run(name, tmp_path, device):
    model, unlogged = OBJECTIVES[name]().to(device), OBJECTIVES[name]().to(device)
    result, events = tls.fit(model, log_dir=tmp_path), read(tmp_path)
    assert tls.fit(unlogged).loss == result.loss
    assert steps(events) == list(range(1, result.iterations + 1))
    assert result.status.name in text(events, "report")
    assert name in text(events, "settings")
    assert "estimate" in text(events, "table_of_coefficients")
    session = metadata.parse_session_start_info_plugin_data(
        events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    )
    assert session.hparams["objective"].string_value == name
    assert len(list(tmp_path.iterdir())) == 1


def test_names_show_as_typed(tmp_path):
    X, y = logistic_data()
    tls.fit(
        tls.LogisticRegression(pd.DataFrame(X, columns=["<b>a|b</b>", "*x*", "\n# up", "```"]), y),
        log_dir=tmp_path,
    )
    page = plugin_util.markdown_to_safe_html(text(read(tmp_path), "table_of_coefficients"))
    assert all(name in page for name in ("&lt;b&gt;a|b&lt;/b&gt;", "*x*", "# up", "```"))
    assert page.count("<") == 4  # one <pre><code> block


def test_events_survive_an_exception(tmp_path, device):
    model, optimizer = fresh("BFGS", device)
    optimizer.callbacks += [tls.TensorBoardLogger(tmp_path), lambda record: 1 / (2 - record.iteration)]
    with pytest.raises(ZeroDivisionError):
        optimizer.solve(model)
    assert steps(read(tmp_path)) == [1, 2]


@pytest.mark.parametrize("lightning", [False, True])
def test_a_users_writer_is_left_open(lightning, tmp_path):
    from lightning.pytorch.loggers import TensorBoardLogger

    owner = TensorBoardLogger(tmp_path, name="", version="") if lightning else SummaryWriter(tmp_path)
    writer = owner.experiment if lightning else owner
    with tls.TensorBoardLogger(owner, every=2) as logger:
        result = tls.fit(tls.functions.Rosenbrock(), callbacks=[logger])
    assert writer.file_writer is not None
    assert steps(read(tmp_path)) == sorted({*range(2, result.iterations, 2), result.iterations})


def test_the_count_goes_on_after_a_resume_and_in_a_copy(tmp_path, device):
    model, optimizer = fresh("ArmijoGD", device)
    optimizer.step(model)
    resumed = tls.ArmijoGD(model.parameters(), callbacks=[tls.TensorBoardLogger(tmp_path)])
    resumed.load_state_dict(optimizer.state_dict())
    resumed.step(model)
    model, twin = copy.deepcopy((model, resumed))
    twin.step(model)
    assert sorted(steps(read(tmp_path))) == [4, 5, 6, 7, 8, 9]


def test_a_failed_write_warns_once_and_the_fit_goes_on(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="logging failed") as caught:
        assert tls.fit(tls.functions.Rosenbrock(), log_dir=tmp_path / "file" / "run").converged
    assert len(caught) == 1


def test_a_failed_search_is_drawn_unasked(tmp_path, device):
    x = leaf([1.0], device)
    x.register_hook(torch.neg)
    with pytest.warns(tls.ConvergenceWarning):
        tls.BFGS([x], callbacks=[tls.TensorBoardLogger(tmp_path)]).solve(lambda: x.dot(x))
    assert read(tmp_path).Tags()["images"] == ["line_search/failed"]


def test_plots(tmp_path):
    model, records = tls.functions.Rosenbrock(), []
    logger = tls.TensorBoardLogger(tmp_path, every=3, searches=True)
    path = path_of(tls.ArmijoGD(model.parameters(), callbacks=[records.append, logger]), model.x, model, 6)
    assert len(read(tmp_path).Images("line_search/accepted")) == 2
    (axes,) = tls.plot_line_search(records[0]).axes
    assert [label.get_text() for label in axes.texts] == [str(n) for n in range(1, records[0].trials + 1)]
    assert_close(tls.plot_path(model.value, {"_$a$": path}).axes[0].lines[0].get_xydata(), path)
    (axes,) = tls.plot_convergence({"_$a$": records}, "evaluations", optimum=0).axes
    assert_close(axes.lines[0].get_xydata(), [[record.evaluations, record.loss] for record in records])
    assert (axes.get_yscale(), axes.get_legend().get_texts()[0].get_text()) == ("log", "_$a$")
    with pytest.raises(ValueError, match="paths must hold points of two"):
        partial(tls.plot_path, model.value)([[1, 2, 3]])


def test_two_fits_into_one_folder_are_two_runs(tmp_path):
    results = [
        tls.fit(tls.functions.Rosenbrock(), method, log_dir=tmp_path) for method in (tls.BFGS, tls.SR1)
    ]
    for folder, result in zip((tmp_path, tmp_path / "fit_2"), results, strict=True):
        assert steps(read(folder)) == list(range(1, result.iterations + 1))


def test_the_gap_to_a_known_optimum(tmp_path):
    problem = tls.functions.Quadratic([1.0], [2.0], [0.0])  # whose gap is quartered by each step of 1/2
    with tls.TensorBoardLogger(tmp_path, optimum=-2) as logger:
        tls.GradientDescent(problem.parameters(), lr=0.5, max_iter=3, callbacks=[logger]).step(problem)
    for tag in ("convergence_log10/gap", "convergence_vs_evaluations/log10_gap"):
        assert [10**event.value for event in read(tmp_path).Scalars(tag)] == pytest.approx(
            [1 / 2, 1 / 8, 1 / 32]
        )


def test_hparams_opens_with_the_counts(tmp_path):
    from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

    result = tls.fit(tls.functions.Rosenbrock(), log_dir=tmp_path)
    stored = read(tmp_path).PluginTagToContent("hparams")
    layout, row = (
        HParamsPluginData.FromString(stored[f"_hparams_/{tag}"])
        for tag in ("experiment", "session_start_info")
    )
    assert {"iterations", "evaluations"} < {
        column.name for column in layout.experiment.hparam_infos if column.differs
    }
    assert row.session_start_info.hparams["evaluations"].number_value == result.evaluations


@pytest.mark.parametrize("scheme", ["file", "memory"])
def test_two_fits_into_one_url_stay_apart(scheme, tmp_path):
    url = f"{scheme}://{tmp_path.as_posix()}/runs"
    for _ in range(2):
        tls.fit(tls.LeastSquares([0, 1, 2], [1, 3, 4]), log_dir=url)
    system, folder = fsspec.core.url_to_fs(url)
    assert [len(system.glob(f"{folder}/{run}events.*")) for run in ("", "fit_2/")] == [1, 1]


@pytest.mark.filterwarnings("ignore::torchopt_ls.ConvergenceWarning")
def test_a_run_that_goes_on_leaves_no_stale_figure(tmp_path):
    problem = tls.functions.Rosenbrock()
    with tls.TensorBoardLogger(tmp_path) as logger:
        optimizer = tls.BFGS(problem.parameters(), callbacks=[logger])
        first, second = optimizer.solve(problem, max_iter=3), optimizer.solve(problem)
    events = read(tmp_path)
    row = metadata.parse_session_start_info_plugin_data(
        events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    )
    assert "method" in row.hparams and not {"status", "iterations", "evaluations"} & set(row.hparams)
    assert [event.value for event in events.Scalars("result/converged")] == [0, 1]
    assert events.Scalars("result/iterations")[-1].value == first.iterations + second.iterations
