"""When a run stops, and what it may say of its point. Start with `decision`.

Words that these modules share:

    model      f's value and derivatives at one point. `probe(x)` gives the model at another point, with NaN
               for its value where f fails, and `can_be_iterate()` says that its derivatives are finite
    oracle     the source of the derivatives. It is `by_values` if even the gradient comes from differences
    generic    a fixed direction that looks random, so that it lines up with no structure of f
    promise    g . H^-1 g: twice the fall in f that Newton's step predicts
    stiff      a direction whose curvature is clearly positive and confirmed by values; all others are soft
    floor      f minimized across the stiff directions
    edge       where f becomes undefined, or jumps by much of its size. Such a jump is also called a wall
    ripple     ups and downs of f that come from rounding inside f, and can be far above its last digit
    face       the points of the box that have a given set of variables on their bounds
"""
