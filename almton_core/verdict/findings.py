"""Every way in which a run can end: its status, and the message that says what to try next.

`decision` gives most of them. Limits come from `calls/`, and ONLY_NOISE and MIS_SCALED from `run/`.
"""

from enum import Enum

from almton_core.result import Status

_CENTRE = "centre the data of a fit (subtract the mean from times or dates)"


class Finding(Enum):
    """A status and its message. Several findings may share a status."""

    STRICT = Status.CONVERGED, "Converged to a strict local minimizer."
    ZERO_RESIDUALS = Status.CONVERGED, "Converged to a global minimizer: the residuals are zero to rounding."
    SINGULAR = (
        Status.CONVERGED,
        (
            "Converged to a local minimizer with a singular or nearly singular Hessian: no lower point was "
            "found along its flat directions, but other points may be as good."
        ),
    )
    BY_PRODUCTS = (
        Status.CONVERGED,
        (
            "Converged to a local minimizer, as far as products with the Hessian show: they found no way "
            'down. For the full second-order test, give model="full".'
        ),
    )
    MAX_ITERATIONS = (
        Status.MAX_ITERATIONS,
        (
            "Stopped at maxiter. Raise it, or go on from this x. If progress is slow, give x_scale, or "
            f"{_CENTRE}."
        ),
    )
    MAX_CALLS = Status.MAX_ITERATIONS, "Stopped at maxfev (maxfun). Raise it, or go on from this x."
    MAX_TIME = Status.MAX_TIME, "Stopped at maxtime. Raise it, or go on from this x."
    STOPPED = Status.STOPPED, "Stopped by the callback. To go on, start again from this x."
    INTERRUPTED = Status.INTERRUPTED, "Interrupted. To go on, start again from this x."
    UNBOUNDED = (
        Status.UNBOUNDED,
        ("f appears to be unbounded below. Check its signs, or start nearer a local minimizer."),
    )
    SADDLE = (
        Status.SADDLE,
        (
            "The gradient is small, but x is a saddle, a maximum or an inflection, not a minimizer. Start a "
            'little away from it. With iterations to spare, strategy="valley" does that itself.'
        ),
    )
    FLAT = (
        Status.FLAT,
        (
            "f levels off without rising again in some direction, so its least value may be reached only at "
            "infinity, or x is on a plateau. Start elsewhere, add a penalty that keeps x finite, or "
            f"{_CENTRE}."
        ),
    )
    ONLY_NOISE = (
        Status.FLAT,
        (
            "f is zero around x0, apart from its noise, so x0 is on a plateau. If f cannot be negative, "
            "every point there is a minimizer. Otherwise start elsewhere."
        ),
    )
    RUNS_AWAY = (
        Status.FLAT,
        (
            "Chi-square levels off without rising again {trouble}, so the best fit may be reached only in "
            "that limit. Bound or fix what is named, use the simpler model that the limit gives, or add data."
        ),
    )
    ON_PLATEAU = (
        Status.FLAT,
        "The fit is on a plateau, where chi-square is level {trouble}. Start where the model meets the data.",
    )
    UNCONFIRMED_FLAT = (
        Status.FLAT,
        (
            "f is flat at x in some directions, and the final tests ran out of calls before they could tell "
            "a minimizer from a plateau. A small penalty that removes redundant parameters would settle it."
        ),
    )
    UNCONFIRMED = (
        Status.STALLED,
        (
            "The final tests ran out of calls before values of f confirmed that x is a minimizer. Give "
            f"x_scale, or {_CENTRE}."
        ),
    )
    ILL_CONDITIONED = (
        Status.STALLED,
        (
            "f may still fall along a valley too narrow to follow: the problem is ill-conditioned. "
            f"Rescale the variables, or {_CENTRE}."
        ),
    )
    EDGE = (
        Status.STALLED,
        (
            "x is at an edge, beyond which f is undefined or jumps to a huge value. If that guards limits on "
            "the variables, give them as bounds, or change variables to remove the edge."
        ),
    )
    EDGE_OF_COUNTS = (
        Status.STALLED,
        (
            "The likelihood is greatest at an edge, where the mean of an empty bin reaches zero. The errors "
            "do not hold there, but intervals() does. Bound the background at zero."
        ),
    )
    STALLED = (
        Status.STALLED,
        (
            "The steps make no more progress, yet x could not be confirmed as a minimizer. Check the "
            f"derivatives with check_derivatives, give x_scale, or {_CENTRE}."
        ),
    )
    NOT_FINITE = (
        Status.STALLED,
        (
            "The {trouble} is not finite at x, or where f is lower nearby. If you supplied it, check it; "
            "otherwise rewrite f so that it is smooth there."
        ),
    )
    KINK = (
        Status.NOT_SMOOTH,
        (
            "f has a kink at x, so its derivatives cannot show whether x is a minimizer. If f is a distance "
            "or a norm that reaches zero, minimize its square. Otherwise smooth it, for example with "
            "sqrt(r**2 + 1e-8) for abs(r), or use a method for nonsmooth functions."
        ),
    )
    NOISY = (
        Status.NOISY,
        (
            "f is noisy: changes below about {noise:.1e} mean nothing, which hides where its minimizer is. "
            f"Compute f more precisely, {_CENTRE}, or use a method for noisy functions."
        ),
    )
    JUMPS = (
        Status.NOISY,
        (
            "f is noisy: it has small jumps, and x is the best point found among them. "
            "Compute f more precisely, for example with a smaller rtol in an ODE solver."
        ),
    )
    PRECISION_LIMIT = (
        Status.PRECISION_LIMIT,
        (
            "x is a local minimizer to working precision, but rounding keeps the gradient above gtol. Raise "
            "gtol, or leave it out."
        ),
    )
    WRONG_DERIVATIVES = (
        Status.WRONG_DERIVATIVES,
        (
            "The derivatives do not match the values of f. Check the derivatives with check_derivatives; if "
            "they are right, f is not smooth at x."
        ),
    )

    MIS_SCALED = (
        Status.WRONG_DERIVATIVES,
        (
            "jac is about {factor:.3g} times the slope of fun. The run allowed for that, and x is the best "
            "point that it found. Check the derivatives: jac and fun must be scaled alike, for example both "
            "as sums or both as means."
        ),
    )

    def __init__(self, status: Status, text: str) -> None:
        self.status, self._text = status, text

    @property
    def is_minimizer(self) -> bool:
        return self.status in (Status.CONVERGED, Status.PRECISION_LIMIT)

    def message(
        self, noise: float = 0.0, trouble: str = "", last_error: str = "", factor: float = 1.0
    ) -> str:
        """`trouble` is the derivative that was not finite, or where a fit is level.

        `last_error` is what f last raised.
        """
        text = self._text.format(noise=noise, trouble=trouble, factor=factor)
        # An error taken for the edge of the domain may have been a bug.
        if last_error and self.status is not Status.CONVERGED:
            text += f" Some trial points were rejected for raising an error, the last for {last_error}"
        return text
