"""Line-search, momentum, quasi-Newton and Newton optimisers for PyTorch, and statistical objectives.

The names listed here, and those in ``functions``, ``theory`` and ``sklearn``, are the public interface.
"""

from . import launch  # noqa: F401

# isort: split
from . import functions, theory
from .batched.api import implicit, least_squares, minimize
from .batched.solution import Solution
from .core.criteria import (
    AbsoluteChange,
    AllOf,
    AnyOf,
    Criterion,
    GradientNorm,
    ModifiedRelativeChange,
    RelativeChange,
)
from .core.full_batch import full_batch_closure
from .core.optimizer import Optimizer
from .core.records import ConvergenceWarning, Iteration, Result, Status
from .equations.result import RootResult
from .equations.scalar import bisect, newton_raphson, secant
from .equations.systems import root
from .fitting.fit import fit
from .fitting.path import PenaltyPath, fit_path
from .monitor.plots import plot_convergence, plot_line_search, plot_path
from .monitor.tensorboard import TensorBoardLogger
from .objectives.bradley_terry import BradleyTerry
from .objectives.criteria import BinomialLoss, BradleyTerryLoss, QuantileLoss
from .objectives.huber import HuberRegression
from .objectives.least_squares import LeastSquares, SigmoidLeastSquares
from .objectives.logistic import LogisticRegression
from .objectives.multinomial import MultinomialRegression
from .objectives.poisson import PoissonRegression
from .objectives.predictor import Predictor, load
from .objectives.quantile import QuantileRegression
from .optim.bfgs import BFGS
from .optim.gauss_newton import GaussNewton
from .optim.gradient_descent import ArmijoGD, GradientDescent, InterpolatingLineSearch
from .optim.heavy_ball import HeavyBall
from .optim.lbfgs import LBFGS
from .optim.levenberg_marquardt import LevenbergMarquardt
from .optim.mm import MM
from .optim.nesterov import Nesterov
from .optim.newton import DampedNewton
from .optim.proximal_gradient import ProximalGradient
from .optim.sr1 import SR1
from .search.armijo import Backtracking, Interpolating
from .search.line import LineSearch
from .search.wolfe import Exact, StrongWolfe, WeakWolfe
from .stochastic.optimizer import StochasticLineSearch

__version__ = "0.4.0"

__all__ = [
    "BFGS",
    "LBFGS",
    "MM",
    "SR1",
    "AbsoluteChange",
    "AllOf",
    "AnyOf",
    "ArmijoGD",
    "Backtracking",
    "BinomialLoss",
    "BradleyTerry",
    "BradleyTerryLoss",
    "ConvergenceWarning",
    "Criterion",
    "DampedNewton",
    "Exact",
    "GaussNewton",
    "GradientDescent",
    "GradientNorm",
    "HeavyBall",
    "HuberRegression",
    "Interpolating",
    "InterpolatingLineSearch",
    "Iteration",
    "LeastSquares",
    "LevenbergMarquardt",
    "LineSearch",
    "LogisticRegression",
    "ModifiedRelativeChange",
    "MultinomialRegression",
    "Nesterov",
    "Optimizer",
    "PenaltyPath",
    "PoissonRegression",
    "Predictor",
    "ProximalGradient",
    "QuantileLoss",
    "QuantileRegression",
    "RelativeChange",
    "Result",
    "RootResult",
    "SigmoidLeastSquares",
    "Solution",
    "Status",
    "StochasticLineSearch",
    "StrongWolfe",
    "TensorBoardLogger",
    "WeakWolfe",
    "bisect",
    "fit",
    "fit_path",
    "full_batch_closure",
    "functions",
    "implicit",
    "least_squares",
    "load",
    "minimize",
    "newton_raphson",
    "plot_convergence",
    "plot_line_search",
    "plot_path",
    "root",
    "secant",
    "theory",
]
