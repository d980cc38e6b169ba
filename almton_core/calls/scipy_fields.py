"""The fields that the results of some of SciPy's methods have beyond the common ones."""

from typing import Any

import numpy as np

from almton_core.result import Result


def add_fields(result: Result, method: str | None, seconds: float) -> None:
    """Give a result or a callback's state what a caller of this method may read. Large ones wait for that."""
    x = result.x
    if method == "Nelder-Mead":
        # A simplex that has shrunk to a point.
        count = x.size + 1
        result.defer("final_simplex", lambda: (np.tile(x.ravel(), (count, 1)), np.full(count, result.fun)))
    elif method == "Powell":
        result.defer("direc", lambda: np.eye(x.size))
    elif method == "L-BFGS-B":
        result.invert_as_operator()
    elif method in ("COBYLA", "COBYQA"):
        result["maxcv"] = 0.0
    elif method == "SLSQP":
        result["multipliers"] = np.empty(0)
    elif method == "trust-constr":
        result.update(_trust_constr_fields(result, seconds))


def _trust_constr_fields(result: Result, seconds: float) -> dict[str, Any]:
    gradient = result.jac
    projected = np.where(result.get("active_mask", 0) * gradient < 0.0, 0.0, gradient)
    return {
        "grad": gradient,
        "lagrangian_grad": projected,
        "optimality": float(np.abs(projected).max()),
        "niter": result.nit,
        "execution_time": seconds,
        "method": "almton",
        "tr_radius": np.nan,
        **dict.fromkeys(("constr_violation", "constr_penalty"), 0.0),
        **dict.fromkeys(("cg_niter", "cg_stop_cond"), 0),
        **{name: [] for name in ("constr", "v", "constr_nfev", "constr_njev", "constr_nhev")},
    }
