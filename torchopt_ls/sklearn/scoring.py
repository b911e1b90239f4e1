"""Scoring a fold's rows, which need not hold every class."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer

WARN = "warn"  # scikit-learn's default for each argument whose default is about to change


def is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == WARN)


def scorer_for(scoring: Any, classes: np.ndarray, knows_all_classes: bool) -> Any:
    """With ``knows_all_classes`` the metric is told of them, and the second of two is the positive one.

    That is how scikit-learn scores a fold. Elsewhere its positive class is 1, if there is such a class.
    """
    if not (is_unset(scoring) or isinstance(scoring, str) or callable(scoring)):
        raise ValueError(f"scoring must be the name of a scorer, or a callable, got {scoring!r}")
    try:
        scorer = get_scorer("accuracy" if is_unset(scoring) else scoring)
    except ValueError as error:
        raise ValueError(f"scoring cannot be used: {error}") from error
    # A scorer has no public way to read its metric, or to add to its arguments.
    if not hasattr(scorer, "_score_func"):
        return scorer
    accepted = inspect.signature(scorer._score_func).parameters
    arguments: dict[str, Any] = {}
    if knows_all_classes and "labels" in accepted:
        arguments["labels"] = classes
    if len(classes) == 2 and "pos_label" in accepted and (arguments or 1 not in classes.tolist()):
        arguments["pos_label"] = classes[1]
    scorer = copy.copy(scorer)
    scorer._kwargs = arguments | scorer._kwargs
    return scorer
