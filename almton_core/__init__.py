"""Smooth unconstrained minimization by a third-order Newton method. Start with `minimize`."""

from almton_core.cubic import Cubic, CubicSolution
from almton_core.derivatives import taylor_oracle
from almton_core.errors import PluginUnavailableError, PluginWarning, UnsupportedObjectiveError
from almton_core.hookspecs import hookimpl
from almton_core.interfaces import CubicLocalMinOracle, Strategy, TaylorOracle
from almton_core.minimization import minimize
from almton_core.model import TaylorModel, Trial
from almton_core.objective import Objective
from almton_core.result import Result, Status
from almton_core.subproblem import cubic_local_min
from almton_core.third import MatrixFreeThird, SparseThird, ThirdDerivative

__all__ = [
    "Cubic",
    "CubicLocalMinOracle",
    "CubicSolution",
    "MatrixFreeThird",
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
    "cubic_local_min",
    "hookimpl",
    "minimize",
    "taylor_oracle",
]


def __getattr__(name: str) -> object:
    import importlib

    modules = {
        "check_derivatives": "derivative_check",
        "multistart": "many_starts",
        "plot_convergence": "plotting",
        "plot_path": "plotting",
        "scipy_method": "scipy_adapter",
    }
    if name not in modules:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{modules[name]}"), name)
