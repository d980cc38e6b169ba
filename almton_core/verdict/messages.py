"""What each ending means, and what to try next."""

from almton_core.result import Status
from almton_core.verdict.verdict import Verdict

STRICT = "Converged to a strict local minimizer."
SINGULAR = (
    "Converged to a local minimizer with a singular or nearly singular Hessian: no lower point was found "
    "along its flat directions, but other points may be as good."
)
FAILURES = {
    Status.MAX_ITERATIONS: (
        "Stopped at maxiter. Raise it, or go on from this x. If progress is slow, give x_scale, or centre "
        "the data of a fit so that its parameters are less correlated."
    ),
    Status.MAX_TIME: "Stopped at maxtime. Raise it, or go on from this x.",
    Status.STOPPED: "Stopped by the callback. To go on, start again from this x.",
    Status.INTERRUPTED: "Interrupted. To go on, start again from this x.",
    Status.UNBOUNDED: "f appears to be unbounded below. Check its signs, or start nearer a local minimizer.",
    Status.SADDLE: (
        "The gradient is small, but x is a saddle, a maximum or an inflection, not a minimizer. "
        'Start a little away from it. With iterations to spare, strategy="valley" does that itself.'
    ),
    Status.FLAT: (
        "f levels off without rising again in some direction, so its least value may be reached only at "
        "infinity, or x is on a plateau. Start elsewhere, add a penalty that keeps x finite, or centre "
        "the data of a fit whose parameters are almost redundant."
    ),
    Status.STALLED: (
        "No step lowers f, yet x is not a minimizer. It may be at a kink or at the edge of f's domain. "
        "Check the derivatives with check_derivatives, give x_scale, or change variables to remove the edge."
    ),
    Status.NOT_SMOOTH: (
        "f has a kink at x, so its derivatives cannot show whether x is a minimizer. Smooth it, for "
        "example with sqrt(r**2 + 1e-8) for abs(r), or use a method for nonsmooth functions."
    ),
    Status.NOISY: (
        "The noise in f hides where its minimizer is. Compute f more precisely, or use a method for "
        "noisy functions."
    ),
    Status.PRECISION_LIMIT: (
        "x is a local minimizer to working precision, but rounding keeps the gradient above gtol. "
        "Raise gtol, or leave it out."
    ),
    Status.WRONG_DERIVATIVES: (
        "The derivatives do not match the values of f. Check the derivatives with check_derivatives; "
        "if they are right, f is not smooth at x."
    ),
}


def message(verdict: Verdict, last_domain_error: str) -> str:
    """The result's message."""
    if verdict.status is Status.CONVERGED:
        return STRICT if verdict.strict else SINGULAR
    text = FAILURES[verdict.status]
    if verdict.status is Status.NOISY:
        text += f" Changes in f below about {verdict.noise:.1e} are noise."
    # An error taken for the edge of the domain may have been a bug.
    if last_domain_error:
        text += f" Some trial points were rejected for raising an error, the last for {last_domain_error}"
    return text
