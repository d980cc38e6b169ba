"""Telling the user that MOSEK has no licence."""

from almton_core.sdp import missing_package


def licence_problem(error: BaseException) -> str | None:
    """What to tell the user if `error` is one of MOSEK's about its licence, else None."""
    code = str(getattr(error, "errno", ""))
    if not type(error).__module__.startswith("mosek") or not any(
        word in code for word in ("license", "flexlm")
    ):
        return None
    return (
        f"MOSEK has no valid licence ({code}). Get one at https://www.mosek.com (free for academic use), and "
        "save it as ~/mosek/mosek.lic or name it in MOSEKLM_LICENSE_FILE. The backends 'direct', 'cvxpy', "
        "'clarabel' and 'picos' need no licence."
    )


def mosek_unavailable_reason() -> str | None:
    """Why MOSEK cannot solve an SDP here, found by asking it to check out its licence."""
    if reason := missing_package("cvxpy", "mosek"):
        return reason
    import mosek

    try:
        with mosek.Env() as environment:
            for feature in (mosek.feature.pts, mosek.feature.pton):
                environment.checkoutlicense(feature)
    except mosek.Error as error:
        return licence_problem(error) or f"MOSEK could not start: {error}"
    return None
