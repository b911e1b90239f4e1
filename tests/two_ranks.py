"""Run by test_distributed.py on each of two ranks. It saves what each scenario ended with."""

import contextlib
import datetime
import itertools
import math
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist
from torch import nn
from torch.overrides import TorchFunctionMode

import torchopt_ls as tls

from .support import EIGHT, METHODS, closure_for, leaf, logistic_data, regression_data


def sorted_by_label(X, y):
    order = np.argsort(y, kind="stable")
    return X[order], y[order]


def text_labels():
    X, y = sorted_by_label(*logistic_data())
    return X, np.where(y > 0, "yes", "no")


def three_classes():
    X, y = regression_data()
    return sorted_by_label(X, np.digitize(y, [-1, 0]))


SHARDED = {
    "text labels": (tls.LogisticRegression, text_labels, {"l2": 2.0}),
    "sampled": (tls.LogisticRegression, lambda: sorted_by_label(*logistic_data(80_000)), {"l2": 2.0}),
    "sparse": (
        tls.LogisticRegression,
        lambda: (scipy.sparse.random(200, 3000, 0.005, "csr", rng=0), np.arange(200) % 2),
        {"l2": 1.0},
    ),
    "multinomial": (tls.MultinomialRegression, three_classes, {"l2": 2.0}),
    "lasso": (tls.LeastSquares, regression_data, {"l1": 9.0, "l2": 1.0}),
    "huber": (tls.HuberRegression, regression_data, {"delta": 0.5}),
    "poisson": (tls.PoissonRegression, three_classes, {"l2": 20.0, "standardize": True}),
}


ON_BATCHES = {
    "StochasticLineSearch": tls.StochasticLineSearch,
    "ArmijoGD": tls.ArmijoGD,
    "LBFGS": partial(tls.LBFGS, max_iter=1),
}


def shard(name, rank=None):
    model, make, settings = SHARDED[name]
    X, y = make()
    rows = slice(None) if rank is None else (slice(len(y) // 5), slice(len(y) // 5, None))[rank]
    return model(X[rows], y[rows], **settings)


def trained(method, rank=None, **options):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)).double()
    X = torch.randn(40, 2, dtype=torch.float64)
    model, X = (network, X) if rank is None else (nn.parallel.DistributedDataParallel(network), X[rank::2])
    optimizer = method(model.parameters(), max_iter=2, **options)
    for _ in range(2):
        optimizer.step(closure_for(optimizer, lambda: (model(X)[:, 0] - X.prod(dim=1)).square().mean()))
    return nn.utils.parameters_to_vector(network.parameters()).detach()


def on_batches(method, rank=None, wrapped=True, **options):
    """Each rank has half of every batch."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)).double()
    model = nn.parallel.DistributedDataParallel(network) if wrapped and rank is not None else network
    optimizer = method(model.parameters(), **options)
    for batch in torch.randn(30, 8, 2, dtype=torch.float64):
        X = batch if rank is None else batch[rank::2]
        optimizer.step(closure_for(optimizer, lambda X=X: (model(X)[:, 0] - X.prod(dim=1)).square().mean()))
    return nn.utils.parameters_to_vector(network.parameters()).detach()


def fitted_network(width, solver, rank=None, **options):
    """The ranks have unequal shares of the points."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1)).double()
    X = torch.randn(170, 2, dtype=torch.float64)
    X, weight = (X, 0.5**0.5) if rank is None else (X.split(90)[rank], 1.0)
    optimizer = tls.LevenbergMarquardt(network.parameters(), max_iter=3, solver=solver, **options)
    optimizer.step(lambda: weight * (network(X)[:, 0] - X.prod(dim=1)))
    return nn.utils.parameters_to_vector(network.parameters()).detach(), optimizer.result.loss


def disagreeing(method, rank, group, spoil=None, **options):
    x, calls = leaf([3.0], "cpu"), []

    def loss():
        calls.append(1)
        value = (x - 1 if rank == 0 else 10 * (x + 1)) * (math.nan if len(calls) == spoil else 1)
        return value if method in (tls.GaussNewton, tls.LevenbergMarquardt) else value.square().sum()

    result = method([x], process_group=group, **options).solve(loss)
    return x.item(), len(calls), result.status.name


def sharded(name, rank, group, **options):
    model = shard(name, rank)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
        result = tls.fit(model, process_group=group, **options)
    return {
        "theta": model.theta().detach(),
        "loss": result.loss,
        "status": result.status.name,
        "reduces": reduce.call_count,
        "passes": result.evaluations,
    }


def message_of(action):
    try:
        action()
    except ValueError as error:
        return str(error)


def drifting(method, rank, group):
    """The ranks round differently, start apart, and only the first has a history."""
    torch.manual_seed(rank)
    size = 40_000 if method is tls.LBFGS else 6
    x, curvatures = torch.randn(size, requires_grad=True), torch.linspace(1, 30, size)
    optimizer = method([x], max_iter=3, process_group=group)
    if rank == 0:
        alone = method([x], max_iter=3)
        alone.step(lambda: x.cosh().sum())
        optimizer.load_state_dict(alone.state_dict())
    torch.set_num_threads(1 + rank)
    with RoundsDifferently() if rank and size < 10 else contextlib.nullcontext():
        result = optimizer.solve(lambda: (curvatures * (x - rank).square()).mean())
    torch.set_num_threads(1)
    return x.detach(), result.converged


class RoundsDifferently(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        return result * 1.001 if func in (torch.Tensor.dot, torch.Tensor.mv) else result


def lopsided(name, kind, rank, group, optimizer=None):
    """The first rank holds every row that counts."""
    model, make, settings = SHARDED[name]
    X, y = make()
    rows = slice(None) if rank == 0 else slice(0 if kind == "empty" else 7)
    weights = {"weights": np.full(len(y[rows]), 1.0 - rank)} if kind == "weightless" else {}
    model = model(X[rows], y[rows], **weights, **settings)
    return tls.fit(model, optimizer, process_group=group).loss


def nearly_collinear(rows=slice(None)):
    X, y = regression_data()
    return tls.LeastSquares(
        np.column_stack([X, X[:, 3] + 1e-7 * np.sin(np.arange(300)), X[:, 0]])[rows], y[rows]
    )


def with_an_empty_shard(rank, group):
    model = nearly_collinear(slice(300 * rank))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X has collinear")
        tls.fit(model, process_group=group)
    return model.summary(group, robust=True).standard_errors


def with_an_instance(name, rank, group):
    model = shard(name, rank)
    optimizer = tls.BFGS(model.parameters())
    if name == "huber":  # each rank has first fitted its own rows
        tls.fit(model, optimizer)
    return tls.fit(model, optimizer, process_group=group).loss


def failing_network(rank, group, failing_call, **options):
    torch.manual_seed(0)
    network, X, calls = nn.parallel.DistributedDataParallel(nn.Linear(2, 1)), torch.randn(9, 2), []

    def loss():
        value = (network(X) - rank).square().mean()
        calls.append(1)
        if rank and len(calls) == failing_call:
            raise ArithmeticError("on one rank")
        return value

    optimizer = tls.LBFGS(network.parameters(), process_group=group, **options)
    return optimizer.solve(closure_for(optimizer, loss)).loss


def failures(rank, group):
    def fail(*_):
        if rank:
            raise ArithmeticError("on one rank")

    model, x = shard("text labels", rank), leaf([1.0], "cpu")
    broken = shard("text labels", rank)
    broken.design = lambda: fail() or model.design()
    for action in (
        partial(failing_network, rank, group, 1),
        partial(failing_network, rank, group, 3),
        partial(disagreeing, tls.DampedNewton, rank, group, callbacks=fail),
        partial(tls.LevenbergMarquardt([x], process_group=group).step, lambda: fail() or x - 2),
        partial(tls.fit, model, process_group=group, callbacks=fail),
        partial(tls.fit, model, tls.LBFGS, process_group=group, callbacks=fail),
        partial(tls.fit, broken, process_group=group),
    ):
        try:
            action()
        except (ArithmeticError, RuntimeError) as error:
            message = str(error).splitlines()[0]  # on Python 3.10, the advice follows it
            yield isinstance(error, ArithmeticError) == bool(rank) and message.endswith("on one rank")


def after_a_sharded_fit(rank, group, folder):
    model = shard("text labels", rank)
    tls.fit(model, process_group=group, log_dir=folder / f"log{rank}")
    clusters = (np.arange(300) % 7)[slice(60, None) if rank else slice(60)]
    return model.covariance(group), model.covariance(group, clusters=clusters), message_of(model.covariance)


def swept(name, penalty, rank=None, **options):
    path = tls.fit_path(shard(name, rank), **{penalty: 4}, folds=3, **options)
    return path.penalties, path.scores, path.coefs


def with_sharded_parameters():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    layer = fully_shard(nn.Linear(4, 4), mesh=init_device_mesh("cpu", (2,)))
    return message_of(lambda: tls.LBFGS(layer.parameters()))


def warnings_without_a_group():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trained(tls.BFGS)
    return [str(warning.message) for warning in caught]


def scenarios(rank, group, folder):
    """Each one's name, and a function that runs it."""
    stop_here = {"callbacks": [lambda record: True] if rank else []}
    for name, method in {**METHODS, "GN": tls.GaussNewton, "LM": tls.LevenbergMarquardt}.items():
        yield f"disagree {name}", partial(disagreeing, method, rank, group)
    for name, method in METHODS.items():
        yield f"ddp {name}", partial(trained, method, rank, process_group=group)
    yield "batches wrapper alone", partial(on_batches, tls.StochasticLineSearch, rank)
    yield (
        "batches group alone",
        partial(on_batches, tls.StochasticLineSearch, rank, False, process_group=group),
    )
    for name, method in ON_BATCHES.items():
        yield f"batches {name}", partial(on_batches, method, rank, process_group=group)
    for width, solver in ((20, "dense"), (60, "dense"), (20, "cg")):
        yield f"network {width} {solver}", partial(fitted_network, width, solver, rank, process_group=group)
    yield "disagree with a NaN trial", partial(disagreeing, tls.LBFGS, rank, group, spoil=2 if rank else None)
    yield "nan start", partial(disagreeing, tls.LBFGS, rank, group, spoil=1 if rank else None)
    yield "stop", partial(disagreeing, tls.LBFGS, rank, group, **stop_here)
    for name in SHARDED:
        yield f"fit {name}", partial(sharded, name, rank, group)
    for name, method in EIGHT.items():
        yield f"drifting {name}", partial(drifting, method, rank, group)
    for name, kind in itertools.product(SHARDED, ("empty", "weightless")):
        yield f"{kind} {name}", partial(lopsided, name, kind, rank, group)
    yield "newton multinomial", partial(lopsided, "multinomial", "empty", rank, group, tls.DampedNewton)
    for name in ("multinomial", "huber"):
        yield f"instance {name}", partial(with_an_instance, name, rank, group)
    yield "failures", lambda: list(failures(rank, group))
    yield "recovered", partial(failing_network, rank, group, 3, recover_from=ArithmeticError)
    unlike = partial(disagreeing, tls.LBFGS, rank, group, history_size=5 + rank)
    yield "unlike settings", partial(message_of, unlike)
    yield "fit stopped", partial(sharded, "text labels", rank, group, **stop_here)
    yield "fit by newton", partial(sharded, "text labels", rank, group, optimizer=tls.DampedNewton)
    yield "after a fit", partial(after_a_sharded_fit, rank, group, folder)
    yield "summary with an empty shard", partial(with_an_empty_shard, rank, group)
    for name, penalty in (("multinomial", "l2"), ("lasso", "l1")):
        yield f"path {name}", partial(swept, name, penalty, rank, process_group=group)
    unlike = partial(tls.fit, tls.LeastSquares(*regression_data(), l2=rank), process_group=group)
    yield "unlike models", partial(message_of, unlike)
    yield "fsdp", with_sharded_parameters
    yield "warnings", warnings_without_a_group


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tls.ConvergenceWarning)
    warnings.filterwarnings("ignore", "2 ranks are running")
    timeout = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timeout, world_size=2, rank=rank)
    for name, run in scenarios(rank, dist.group.WORLD, folder):
        try:
            torch.save(run(), folder / f"{name} {rank}.pt")
        except Exception:
            (folder / f"{name} {rank}.txt").write_text(traceback.format_exc(), encoding="utf-8")
    dist.destroy_process_group()
