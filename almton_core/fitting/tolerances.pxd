# The tolerances that several parts of the engine share. Those of one part stand at its top.

cdef extern from *:
    """
    #define ALMTON_MATTERS 0.1
    #define ALMTON_LEVEL 1e-2
    #define ALMTON_NOISE_LEVELS 10.0
    #define ALMTON_FORWARD_ACCURACY 1e-7
    #define ALMTON_REDUNDANT_ACCURACY 1e-11
    #define ALMTON_HIDDEN_ROUNDING 1e-6
    #define ALMTON_NO_EFFECT 1e-6
    #define ALMTON_WIDE 3.0
    #define ALMTON_CLEAR 1e6
    #define ALMTON_OFFSET 1e4
    #define ALMTON_LONGEST_DIFFERENCE 0.05
    #define ALMTON_SHORTEST_MOVE (4.0 * DBL_EPSILON)
    """
    # A change in chi-square that matters to the error bars, and one below which it counts as level.
    const double MATTERS "ALMTON_MATTERS"
    const double LEVEL "ALMTON_LEVEL"
    # Something is told from noise once it is this many times as large.
    const double NOISE_LEVELS "ALMTON_NOISE_LEVELS"
    # The relative error of a column from forward differences.
    const double FORWARD_ACCURACY "ALMTON_FORWARD_ACCURACY"
    # The error to allow a column when asking whether it is a combination of others.
    const double REDUNDANT_ACCURACY "ALMTON_REDUNDANT_ACCURACY"
    # Jumps in r below this share of its scatter, and rises in chi-square below it, are put down to rounding
    # that the Jacobian does not show, as where large terms cancel.
    const double HIDDEN_ROUNDING "ALMTON_HIDDEN_ROUNDING"
    # A profile that is level while its parameter changes by this factor is open, whatever rounding does
    # beyond.
    const double WIDE "ALMTON_WIDE"
    # A parameter has no effect to speak of if changing it by its size moves r by less than this share of r.
    const double NO_EFFECT "ALMTON_NO_EFFECT"
    # A difference of this many noise levels has six digits, even if the data have no scatter.
    const double CLEAR "ALMTON_CLEAR"
    # A parameter beyond this size may be an offset, such as a date, whose size says nothing of its scale.
    const double OFFSET "ALMTON_OFFSET"
    # A difference moves its parameter by at most this share of it or of 1, and by at least a few roundings.
    const double LONGEST_DIFFERENCE "ALMTON_LONGEST_DIFFERENCE"
    const double SHORTEST_MOVE "ALMTON_SHORTEST_MOVE"
