"""Smooth unconstrained minimization by a third-order Newton method. Start with `minimize`."""

from almton_core.cubic import Cubic, CubicSolution
from almton_core.derivative_check import check_derivatives
from almton_core.derivatives import taylor_oracle
from almton_core.errors import PluginUnavailableError, PluginWarning, UnsupportedObjectiveError
from almton_core.hookspecs import hookimpl
from almton_core.interfaces import CubicLocalMinOracle, Strategy, TaylorOracle
from almton_core.many_results import MultistartResult
from almton_core.many_starts import multistart
from almton_core.minimization import minimize
from almton_core.model import TaylorModel, Trial
from almton_core.objective import Objective
from almton_core.plotting import plot_convergence, plot_path
from almton_core.result import Result, Status
from almton_core.scipy_adapter import scipy_method
from almton_core.subproblem import cubic_local_min
from almton_core.third import MatrixFreeThird, SparseThird, ThirdDerivative

__all__ = [
    "Cubic",
    "CubicLocalMinOracle",
    "CubicSolution",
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
    "hookimpl",
    "minimize",
    "multistart",
    "plot_convergence",
    "plot_path",
    "scipy_method",
    "taylor_oracle",
]
