"""``LogisticRegression`` and ``LogisticRegressionCV`` with scikit-learn's interface. NumPy in, NumPy out.

This module needs the ``sklearn`` extra. Both estimators solve to the accuracy of ``torchopt_ls.fit``,
so the arguments that choose or tune scikit-learn's solver are accepted and ignored: ``solver``, ``dual``,
``tol``, ``max_iter``, ``intercept_scaling``, ``random_state`` and ``n_jobs``. As with every
solver there but liblinear, the intercept is not penalised.
"""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        'torchopt_ls.sklearn needs scikit-learn 1.6 or later: install torchopt_ls with its "sklearn" extra'
    ) from error

from .search import LogisticRegressionCV
from .single import LogisticRegression

__all__ = ["LogisticRegression", "LogisticRegressionCV"]
