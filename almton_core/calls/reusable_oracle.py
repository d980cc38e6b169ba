"""`taylor_oracle`: the derivatives of a function, built once for many runs."""

from typing import Any

import numpy as np

from almton_core.plugins.derivatives import build_oracle, supplied_derivatives
from almton_core.problem.objective import starting_point
from almton_core.taylor.oracle import TaylorOracle


def taylor_oracle(
    fun: Any,
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    third: Any = None,
    derivatives: str | TaylorOracle = "auto",
    **parameters: Any,
) -> TaylorOracle:
    """The oracle that `minimize` would build. Pass it as `fun` to reuse it over many starts.

    The arguments are those of `minimize`. `parameters` go to the source that `derivatives` names.
    """
    supplied = supplied_derivatives(jac=jac, hess=hess, hessp=hessp, third=third)
    # Points near x0 may lie outside the domain of f, and NumPy would warn of each.
    with np.errstate(all="ignore"):
        return build_oracle(fun, *starting_point(x0), args, supplied, derivatives, parameters)
