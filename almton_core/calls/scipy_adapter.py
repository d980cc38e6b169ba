"""ALMTON as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy, OptimizeWarning

from almton_core.calls.arguments import non_negative
from almton_core.calls.minimization import minimize
from almton_core.result import Result

KEYWORDS = frozenset(inspect.signature(minimize).parameters)
DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")


def scipy_method(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    tol: float | None = None,
    return_all: bool = False,
    **options: Any,
) -> Result:
    """Pass this as `method` to `scipy.optimize.minimize`, or in `basinhopping`'s `minimizer_kwargs`.

    `tol` sets `gtol`, and `options` takes the keywords of `almton_core.minimize`. An unknown option gives
    an `OptimizeWarning`, as with SciPy's own methods. Bounds and constraints are refused.
    """
    # None means "the default" in SciPy, and is what a parameter that it adds in future will hold.
    given = {name: value for name, value in options.items() if value is not None}
    if unknown := [name for name in given if name not in KEYWORDS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    keywords = {name: value for name, value in given.items() if name in KEYWORDS}
    if tol is not None:
        keywords.setdefault("gtol", non_negative(tol, "tol"))

    # SciPy's form of jac=True caches the last point, and would keep the symbols of a trace as one.
    if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
        fun, jac = fun.fun, True
    # These ask the method to supply the Hessian, which ours does in its own way.
    if isinstance(hess, HessianUpdateStrategy) or (isinstance(hess, str) and hess in DIFFERENCE_SCHEMES):
        hess = None

    result = minimize(fun, x0, args, jac=jac, hess=hess, **keywords)
    if return_all:
        result["allvecs"] = [row.x.reshape(result.x.shape).copy() for row in result.history]
    return result
