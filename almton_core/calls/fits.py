"""`least_squares`: from the user's arguments, in our order or in SciPy's, to a fit."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from almton_core.calls.fit_arguments import box_from_sides, fit_options, jacobian_from
from almton_core.calls.fit_runs import run_fit
from almton_core.fit_result import FitResult
from almton_core.fitting.functions import Functions
from almton_core.plugins.derivatives import SCIPY_SCHEMES
from almton_core.problem.objective import starting_point

# What follows `jac` in SciPy's function, in its order.
SCIPY_ORDER = (
    "bounds", "method", "ftol", "xtol", "gtol", "x_scale", "loss", "f_scale", "diff_step", "tr_solver",
    "tr_options", "jac_sparsity", "max_nfev", "verbose", "args", "kwargs", "callback", "workers",
)  # fmt: skip


def _scipy_order(function: Callable[..., FitResult]) -> Callable[..., FitResult]:
    """The third argument is `args` here and `jac` in SciPy, whose callers may also name `args` after it."""

    @wraps(function)
    def either(*given: Any, **named: Any) -> FitResult:
        third = given[2] if len(given) > 2 else None
        is_jac = callable(third) or (isinstance(third, str) and third in SCIPY_SCHEMES)
        if len(given) > 3 or (is_jac and "jac" not in named):
            if len(given) > 3 + len(SCIPY_ORDER):
                raise TypeError(f"least_squares takes at most {3 + len(SCIPY_ORDER)} arguments by position.")
            return function(*given[:2], **dict(zip(("jac", *SCIPY_ORDER), given[2:], strict=False)), **named)
        return function(*given, **named)

    return either


@_scipy_order
def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | str | None = None,
    bounds: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> FitResult:
    """Minimize half the sum of the squared residuals, and estimate the errors of the parameters.

    Parameters
    ----------
    fun
        `fun(x, *args, **kwargs)` returning the residuals.
    x0
        The start. One outside the bounds is moved onto them.
    args
        Further arguments of `fun` and `jac`. A function or one of SciPy's strings in this place is `jac`, and
        the rest may then follow by position, in SciPy's order.
    jac
        A function of the same arguments that returns the Jacobian, dense or sparse, with a row for each
        residual. With None or one of SciPy's strings, it is found automatically.
    bounds
        A `scipy.optimize.Bounds`, or (lows, highs), each one number or one for each parameter.
    **options
        SciPy's other keywords, such as `loss`, `f_scale` and `jac_sparsity`, and those of `minimize`.
        `max_nfev` sets `maxiter`, `verbose` prints the result and at 2 sets `disp`, and
        SciPy's tuning changes nothing.

    Returns
    -------
    Result
        With `cost`, the residuals `fun`, their Jacobian `jac`, `grad` and `active_mask`, as in SciPy.
        `covariance` and `errors` are scaled by the variance of the residuals. They are infinite where
        `undetermined`, and NaN where `on_bound` or if the fit failed.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function that returns the residuals, not {fun!r:.60}.")
    if not (kwargs is None or isinstance(kwargs, Mapping)):
        raise TypeError(f"kwargs must be a dictionary, not {kwargs!r:.60}.")
    if kwargs:
        fun, jac = partial(fun, **kwargs), partial(jac, **kwargs) if callable(jac) else jac
    # SciPy unpacks any sequence.
    is_sequence = isinstance(args, tuple | list) or (isinstance(args, np.ndarray) and _unpacks(fun, args))
    x, shape = starting_point(x0)
    given = tuple(args) if is_sequence else (args,)
    functions = Functions(fun, shape, given, jacobian_from(jac), box_from_sides(bounds, x.size))
    options = fit_options(options, "least_squares")
    result = run_fit(functions, x, None, options, is_absolute=False).result()
    if "method" in options:
        result.unlist("model")
    return result


def _unpacks(fun: Callable[..., Any], args: Any) -> bool:
    """An array is one argument, unless the function's signature can take only its entries."""
    try:
        inspect.signature(fun).bind(None, args)
    except TypeError:
        return bool(args.ndim)
    except ValueError:
        pass
    return False
