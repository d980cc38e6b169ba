"""How exact f is, and so how exact its differences can be."""

from almton_core.problem.objective import Objective

# The step search accepts errors this many times the least that the precision allows.
ERROR_FACTOR = 8.0
# No accuracy is stated as worse than this: it would excuse any mismatch.
WORST_ACCURACY = 1e-2


class Accuracy:
    """Relative errors: of f's `values`, and of the `hessian` and `third` derivative from differences.

    `blur` is the error of f relative to how much f varies. It is larger if f has a large constant part.
    """

    def __init__(self, objective: Objective, precision: float, blur: float) -> None:
        self.values = precision
        # A central difference of order k, at its best step, keeps 2 / (k + 2) of the digits.
        order = 0 if objective.has_hessian else 2 if objective.jac is None else 1
        self.hessian = min(ERROR_FACTOR * blur ** (2 / (order + 2)), WORST_ACCURACY) if order else 0.0
        # T from a Hessian has a step search of its own. Otherwise it borrows the Hessian's steps.
        factor = (1.0 / ERROR_FACTOR, 1.0, ERROR_FACTOR)[order]
        self.third = min(factor * blur ** (1 / 3), WORST_ACCURACY)
