"""``FILE --target COLUMN``: the fit, its summary, the predictor and the comparison."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

import torchopt_ls as tls

from ..objectives.summary import LARGEST_REPORT, Summary, summarise
from . import CommandError
from .comparison import compare_methods, setting
from .output import check_destination
from .table import Table, read_table
from .words import wrapped

# The penalty for data that has no finite optimum without one. It is on the standardised columns.
FALLBACK_L2 = 1.0


def fit_table(options: argparse.Namespace) -> None:
    if options.save is not None:
        check_destination("--save", options.save, options)
    table = read_table(options)
    print(*map(wrapped, table.notes), sep="\n", flush=True)
    model: Any = table.model(options.l2).to(options.device, options.dtype)
    result = _quiet_fit(model)
    print(f"\n{result.status.name} after {result.iterations} iterations, at a loss of {result.loss:.10g}.")
    l2 = options.l2
    if result.status is tls.Status.UNBOUNDED and not l2:
        del model
        print(wrapped(f"There is no optimum without a penalty, such as --l2 1. {result.message}"))
        l2 = FALLBACK_L2
        predictor = _penalised_fit(table, options)
    else:
        print(f"\n{_shown(model.summary()) if _is_short(model) else _too_long(model, result)}", flush=True)
        predictor = model.predictor()
        del model
    if options.save is not None:
        _save(predictor, table, options, penalised=l2 != options.l2)
    if not options.no_compare:
        _compare_on(table, options, l2)


def _penalised_fit(table: Table, options: argparse.Namespace) -> Any:
    """Prints it, and returns its predictor. Since the columns are scaled, their units do not change it."""
    model: Any = table.model(FALLBACK_L2, standardised=True, centred=False).to(options.device, options.dtype)
    result = _quiet_fit(model)
    label = (
        f"Penalised fit instead, with l2={FALLBACK_L2:g} on the standardised columns: {result.status.name} "
        f"after {result.iterations} iterations. Its coefficients are in the columns' own units."
    )
    spreads = table.spreads()
    shown = _shown(_unscaled(model, spreads)) if _is_short(model) else _too_long(model, result)
    print(f"\n{wrapped(label)}\n\n{shown}", flush=True)
    predictor: Any = model.predictor()
    with torch.no_grad():
        predictor.coef /= predictor.coef.new_tensor(spreads)
    return predictor


def _unscaled(model: Any, spreads: np.ndarray) -> Summary:
    """The summary has an intercept and then the columns, for each class in turn."""
    summary = model.summary()
    divisors = np.resize(np.append(1.0, spreads), len(summary.names))
    estimates = torch.from_numpy(summary.estimates / divisors)
    errors = torch.from_numpy(summary.standard_errors / divisors)
    title = summary.splitlines()[0]
    return summarise(
        title, summary.names, estimates, errors, summary.statistics, summary.notes, outcome=model.outcome()
    )


def _save(predictor: Any, table: Table, options: argparse.Namespace, penalised: bool) -> None:
    predictor.readings = [asdict(reading) for reading in table.readings]
    try:
        predictor.save(options.save)
    except (OSError, ValueError) as error:
        raise CommandError(f"--save failed: {error}") from error
    which = "The penalised fit's predictor" if penalised else "The predictor"
    print(
        f"\n{which} is in {str(options.save)!r}. Score a file with --load, or read it with torchopt_ls.load."
    )


def _compare_on(table: Table, options: argparse.Namespace, l2: float) -> None:
    model = table.model(l2, standardised=True)
    if not (result := _quiet_fit(model)).converged:
        raise CommandError(f"the methods cannot be compared, since no optimum was found. {result.message}")
    print(f"\nThe methods, with the numeric columns standardised, {setting(options, l2)}.")
    compare_methods(model, options)


def _quiet_fit(model: Any) -> tls.Result:
    """The summary repeats every warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            return tls.fit(model)
        except ValueError as error:
            raise CommandError(str(error)) from error


def _is_short(model: Any) -> bool:
    return model.coef.numel() <= LARGEST_REPORT


def _too_long(model: Any, result: tls.Result) -> str:
    return wrapped(f"{result.message} The table of {model.coef.numel():,} coefficients is too long to show.")


def _shown(summary: Summary) -> str:
    table = summary.splitlines()[: -len(summary.notes) or None]
    return "\n".join([*table, *map(wrapped, summary.notes)])
