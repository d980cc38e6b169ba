"""Step 3 of the paper's Algorithm 1: the ratio test, with the fresh-gradient safeguard."""

from libc.math cimport INFINITY, isnan

from itertools import islice

from almton_core.errors import unless_undefined
from almton_core.linalg.vectors import norm

# A cubic model that fails over a relative step this short is more likely beaten by noise than wrong.
SHORT_STEP = 1e-3
# A fall of more than this many times the prediction may be noise too.
LUCKY = 4.0
# An extension that adds less than this share to the fall is the last. More would only throw x far out.
LEVELLING = 1e-2
# A strategy's extensions and corrections are cut off here.
MAX_EXTENSIONS, MAX_CORRECTIONS = 64, 16


cdef class Judgement:
    """The ratio, the new iterate if there is one, and whether f was too noisy to judge by."""

    cdef readonly double rho
    cdef readonly object reached
    cdef readonly bint in_noise

    def __init__(self, double rho, reached=None, bint in_noise=False):
        self.rho = rho
        self.reached = reached
        self.in_noise = in_noise


def judge(scales, strategy, model, trial):
    """Evaluate f at the trial point and form rho. No derivative is asked for where f is undefined."""
    if trial.step is None:
        return Judgement(-INFINITY)
    reached = model.after(trial.step)
    if isnan(reached.value):
        return Judgement(-INFINITY)
    cdef double actual = model.value - reached.value
    cdef double expected = strategy.expected_decrease(trial)
    cdef double rho = actual / expected if expected > 0.0 else -INFINITY

    # Differences on one side know no more than the values do.
    is_rough = model.is_estimate and scales.evaluator.oracle.by_values
    if not is_rough:
        trial = model.lifted(trial)
    if is_rough or not _is_lost_in_noise(scales, model, trial, actual, rho >= strategy.eta):
        return Judgement(rho, reached if rho >= strategy.eta else None)
    # Among jumps, a rise is real although it says nothing of the model.
    if not (scales.evaluator.oracle.jumps and actual < 0.0) and _gradient_falls(model, reached, trial):
        return Judgement(1.0, reached, in_noise=True)
    return Judgement(0.0, in_noise=True)


cdef bint _is_lost_in_noise(scales, model, trial, double actual, bint passed) except -1:
    """Whether both the predicted and the actual change in f are too small to mean anything."""
    cdef double predicted = trial.taylor_decrease
    cdef double rounding = scales.rounding(model)
    cdef double at_stake = max(predicted, abs(actual))
    if at_stake <= rounding:
        return True
    if passed and rounding < predicted and actual <= LUCKY * predicted:
        return False
    # The noise in f may be far above its rounding, as when f is a small difference of large terms.
    return scales.relative_length(trial.step, model.x) <= SHORT_STEP and at_stake <= scales.noise(model)


def _gradient_falls(model, reached, trial):
    """Compare gradients in the norm of the model's inverse Hessian, which has no units of x."""
    if not model.gradient_norm > 0.0:
        return False
    before, after = model.gradient / model.gradient_norm, reached.gradient / model.gradient_norm
    if trial.solve is None:
        return norm(after) < 1.0
    return bool(after.dot(trial.solve(after)) < before.dot(trial.solve(before)))


def extend(scales, model, reached, steps):
    """The last of a strategy's further steps up to which f keeps falling."""
    for step in islice(steps, MAX_EXTENSIONS):
        further = model.after(step)
        if not further.value < reached.value - scales.rounding(reached):
            break
        gain = reached.value - further.value
        reached = further
        if gain < LEVELLING * (model.value - reached.value):
            break
    return reached


def correct(
    scales,
    reached,
    correction,
    gtol,
):
    """The last of a strategy's corrections up to which f does not rise, or the first within gtol."""

    def corrected(point):
        if (gtol is not None and norm(point.gradient) <= gtol) or (step := correction(point)) is None:
            return None
        return point.corrected(step)

    for _ in range(MAX_CORRECTIONS):
        further = unless_undefined(corrected, reached, None)
        if further is None or not (
            further.value <= reached.value or further.value <= reached.value + scales.rounding(reached)
        ):
            break
        reached = further
    return reached
