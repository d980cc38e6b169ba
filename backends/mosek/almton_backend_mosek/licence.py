"""Telling the user what is wrong with MOSEK's licence."""

from almton_core.sdp import missing_package

ALL_IN_USE = "err_license_max"
SERVER_FAULTS = ("err_license_cannot_connect", "err_license_server", "err_license_moseklm_daemon")


def licence_problem(error: BaseException) -> str | None:
    """What to tell the user if `error` is one of MOSEK's about its licence, else None."""
    code = _code(error)
    if not type(error).__module__.startswith("mosek") or not any(
        word in code for word in ("license", "flexlm")
    ):
        return None
    if code == ALL_IN_USE:
        problem = (
            f"All tokens of the MOSEK licence are in use ({code}). Each process needs one. To wait for "
            'one, pass backend=MosekBackend(options={"MSK_IPAR_LICENSE_WAIT": 1}).'
        )
    elif code in SERVER_FAULTS:
        problem = (
            f"MOSEK's licence server does not answer ({code}). Check that it is running, and that "
            "~/mosek/mosek.lic or MOSEKLM_LICENSE_FILE names it."
        )
    else:
        problem = (
            f"MOSEK has no valid licence ({code}). Get one at https://www.mosek.com (free for academic use), "
            "and save it as ~/mosek/mosek.lic or name it in MOSEKLM_LICENSE_FILE."
        )
    return f"{problem} The backends 'direct', 'cvxpy', 'clarabel' and 'picos' need no licence."


def mosek_unavailable_reason() -> str | None:
    """Why MOSEK cannot solve an SDP here, found by giving it one in a single variable.

    Tokens that are all in use are no reason. Whether to wait for one is in a backend's `options`, with
    which it tries a solve when it is made.
    """
    if reason := missing_package("cvxpy", "mosek"):
        return reason
    import mosek

    try:
        # In the global environment, which CVXPY uses too. Another would need a token of its own.
        with mosek.Task() as task:
            task.putintparam(mosek.iparam.cache_license, mosek.onoffkey.off)
            task.putintparam(mosek.iparam.num_threads, 1)
            task.appendbarvars([1])
            task.optimize()
    except mosek.Error as error:
        if _code(error) != ALL_IN_USE:
            return licence_problem(error) or f"MOSEK could not start: {error}"
    return None


def _code(error: BaseException) -> str:
    return str(getattr(error, "errno", "")).rpartition(".")[2]
