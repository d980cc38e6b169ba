# How the engine's part in a fit ends. `report.py` has the `Finding` of each name.
cdef enum Ending:
    # An exception. With a value that is also a result, each caller would take the GIL to tell which it was.
    RAISED = -1
    # No ending: the fit has moved to a lower point.
    GOES_ON
    STRICT
    ZERO_RESIDUALS
    SINGULAR
    PRECISION_LIMIT
    FLAT
    KINK
    JUMPS
    EDGE
    STALLED
    ILL_CONDITIONED
    NOT_FINITE
    WRONG_DERIVATIVES
    # The fit is too large for the profile, and the general loop has to settle it.
    UNSETTLED
    # The residuals or their Jacobian are not finite at the start.
    BAD_VALUES
    BAD_JACOBIAN

# Where a parameter's profile stays level, in a fit that ends as FLAT. One that FOLLOWS runs away with
# another.
cdef enum Opening:
    NOWHERE
    UPWARDS
    DOWNWARDS
    TOWARDS_ZERO
    AROUND
    FOLLOWS
