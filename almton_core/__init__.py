"""Smooth minimization and curve fitting by a third-order Newton method. Start with `minimize`."""

from almton_core.arrays import Array, Indices
from almton_core.batch_results import BatchFitResult, BatchResult
from almton_core.calls.curves import curve_fit, fit
from almton_core.calls.derivative_check import check_derivatives
from almton_core.calls.fits import least_squares
from almton_core.calls.many.fits import curve_fit_many
from almton_core.calls.many.runs import minimize_many
from almton_core.calls.many.starts import multistart
from almton_core.calls.minimization import minimize
from almton_core.calls.reusable_oracle import taylor_oracle
from almton_core.calls.scipy_adapter import scipy_method
from almton_core.calls.subproblem import cubic_local_min
from almton_core.errors import PluginUnavailableError, PluginWarning, UnsupportedObjectiveError
from almton_core.linalg.third import MatrixFreeThird, SparseThird, ThirdDerivative
from almton_core.many_results import MultistartResult
from almton_core.plugins.hookspecs import hookimpl
from almton_core.problem.objective import Objective
from almton_core.result import Result, Status
from almton_core.taylor.backend import CubicLocalMinOracle
from almton_core.taylor.cubic import Cubic, CubicSolution
from almton_core.taylor.model import TaylorModel, Trial
from almton_core.taylor.oracle import TaylorOracle
from almton_core.taylor.strategy import Strategy
from almton_core.views.plotting import plot_convergence, plot_path

__version__ = "0.4.0"

__all__ = [
    "Array",
    "BatchFitResult",
    "BatchResult",
    "Cubic",
    "CubicLocalMinOracle",
    "CubicSolution",
    "Indices",
    "MatrixFreeThird",
    "MultistartResult",
    "Objective",
    "PluginUnavailableError",
    "PluginWarning",
    "Result",
    "SparseThird",
    "Status",
    "Strategy",
    "TaylorModel",
    "TaylorOracle",
    "ThirdDerivative",
    "Trial",
    "UnsupportedObjectiveError",
    "check_derivatives",
    "cubic_local_min",
    "curve_fit",
    "curve_fit_many",
    "fit",
    "hookimpl",
    "least_squares",
    "minimize",
    "minimize_many",
    "multistart",
    "plot_convergence",
    "plot_path",
    "scipy_method",
    "taylor_oracle",
]
