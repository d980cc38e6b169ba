"""SciPy's names for its methods, and the settings that only tune them. docs/scipy.md has the same table."""

from typing import Any

MINIMIZE_METHODS = (
    "Nelder-Mead", "Powell", "CG", "BFGS", "Newton-CG", "L-BFGS-B", "TNC", "COBYLA", "COBYQA", "SLSQP",
    "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov",
)  # fmt: skip
MINIMIZE_TUNING = frozenset({
    # Tolerances other than the gradient's. A run goes on to full accuracy.
    "ftol", "xtol", "fatol", "xatol", "xrtol", "norm", "accuracy", "minfev", "f_target", "catol",
    "feasibility_tol", "barrier_tol",
    # Differences.
    "eps", "finite_diff_rel_step",
    # Line searches, memory and first guesses.
    "c1", "c2", "maxls", "maxcor", "maxCGit", "stepmx", "eta", "hess_inv0", "direc", "initial_simplex",
    "adaptive", "scale", "offset", "rescale",
    # Trust regions and barriers.
    "initial_trust_radius", "max_trust_radius", "initial_tr_radius", "final_tr_radius", "rhobeg", "inexact",
    "subproblem_maxiter", "initial_constr_penalty", "initial_barrier_parameter", "initial_barrier_tolerance",
    "factorization_method", "sparse_jacobian",
    # Printing.
    "iprint", "mesg_num", "verbose",
})  # fmt: skip


def method_name(method: Any, names: tuple[str, ...]) -> str | None:
    """The name as `names` spells it. As in SciPy, case does not matter."""
    if method is None:
        return None
    for name in names:
        if isinstance(method, str) and method.lower() == name.lower():
            return name
    raise ValueError(
        f"method must be one of SciPy's names ({', '.join(names)}), not {method!r:.60}. "
        "ALMTON runs its own method whichever is named, so it can be left out."
    )
