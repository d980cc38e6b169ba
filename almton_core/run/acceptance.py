"""Step 3 of the paper's Algorithm 1: the ratio test, with the fresh-gradient safeguard."""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple

from almton_core.arrays import Array
from almton_core.errors import unless_undefined
from almton_core.linalg.vectors import norm
from almton_core.models.model import Model
from almton_core.taylor.model import Trial
from almton_core.taylor.strategy import Strategy
from almton_core.verdict.scales import Scales

# A cubic model that fails over a relative step this short is more likely beaten by noise than wrong.
SHORT_STEP = 1e-3
# A fall of more than this many times the prediction may be noise too.
LUCKY = 4.0
# An extension that adds less than this share to the fall is the last. More would only throw x far out.
LEVELLING = 1e-2
# A strategy's extensions and corrections are cut off here.
MAX_EXTENSIONS, MAX_CORRECTIONS = 64, 16


class Judgement(NamedTuple):
    """The ratio, the new iterate if there is one, and whether f was too noisy to judge by."""

    rho: float
    reached: Model | None = None
    in_noise: bool = False


def judge(scales: Scales, strategy: Strategy, model: Model, trial: Trial) -> Judgement:
    """Evaluate f at the trial point and form rho. No derivative is asked for where f is undefined."""
    if trial.step is None:
        return Judgement(-math.inf)
    reached = model.after(trial.step)
    if math.isnan(reached.value):
        return Judgement(-math.inf)
    actual, expected = model.value - reached.value, strategy.expected_decrease(trial)
    rho = actual / expected if expected > 0.0 else -math.inf

    # Differences on one side know no more than the values do.
    is_rough = model.is_estimate and scales.evaluator.oracle.by_values
    if is_rough or not _is_lost_in_noise(
        scales, model, trial := model.lifted(trial), actual, rho >= strategy.eta
    ):
        return Judgement(rho, reached if rho >= strategy.eta else None)
    # Among jumps, a rise is real although it says nothing of the model.
    if not (scales.evaluator.oracle.jumps and actual < 0.0) and _gradient_falls(model, reached, trial):
        return Judgement(1.0, reached, in_noise=True)
    return Judgement(0.0, in_noise=True)


def _is_lost_in_noise(scales: Scales, model: Model, trial: Trial, actual: float, passed: bool) -> bool:
    """Whether both the predicted and the actual change in f are too small to mean anything."""
    assert trial.step is not None
    predicted, rounding = trial.taylor_decrease, scales.rounding(model)
    at_stake = max(predicted, abs(actual))
    if at_stake <= rounding:
        return True
    if passed and rounding < predicted and actual <= LUCKY * predicted:
        return False
    # The noise in f may be far above its rounding, as when f is a small difference of large terms.
    return scales.relative_length(trial.step, model.x) <= SHORT_STEP and at_stake <= scales.noise(model)


def _gradient_falls(model: Model, reached: Model, trial: Trial) -> bool:
    """Compare gradients in the norm of the model's inverse Hessian, which has no units of x."""
    if not model.gradient_norm > 0.0:
        return False
    before, after = model.gradient / model.gradient_norm, reached.gradient / model.gradient_norm
    if trial.solve is None:
        return norm(after) < 1.0
    return bool(after.dot(trial.solve(after)) < before.dot(trial.solve(before)))


def extend(scales: Scales, model: Model, reached: Model, steps: Iterable[Array]) -> Model:
    """The last of a strategy's further steps up to which f keeps falling."""
    for step in islice(steps, MAX_EXTENSIONS):
        further = model.after(step)
        if not further.value < reached.value - scales.rounding(reached):
            break
        gain, reached = reached.value - further.value, further
        if gain < LEVELLING * (model.value - reached.value):
            break
    return reached


def correct(
    scales: Scales,
    reached: Model,
    correction: Callable[[Model], Array | None],
    gtol: float | None,
) -> Model:
    """The last of a strategy's corrections up to which f does not rise, or the first within gtol."""

    def corrected(point: Model) -> Model | None:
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
