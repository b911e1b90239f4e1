"""scikit-learn's logistic regressions as peers, whose arguments differ between its releases."""

import numpy as np
import pytest
import sklearn
from sklearn import linear_model

VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
needs_todays_search = pytest.mark.skipif(
    VERSION < (1, 8), reason="scikit-learn reworked LogisticRegressionCV in 1.8, which needs Python 3.11"
)


def single(**settings):
    if VERSION < (1, 8) and settings.get("l1_ratio"):
        settings["penalty"] = "l1" if settings["l1_ratio"] == 1 else "elasticnet"
    if VERSION >= (1, 10) and "penalty" in settings:
        settings |= {"l1_ratio": 1} if settings.pop("penalty") == "l1" else {"C": np.inf}
    return linear_model.LogisticRegression(**settings)


def search_settings(settings):
    """As a script for the installed release has them."""
    if VERSION < (1, 10):
        return settings
    kept = {name: value for name, value in settings.items() if name not in ("Cs", "use_legacy_attributes")}
    if isinstance(kept.get("l1_ratios", "warn"), str):
        kept["l1_ratios"] = (0.0,)
    return {**kept, "alphas": 1 / np.array(settings["Cs"])}
