"""The first model of a run."""

import math

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import BadStartError
from almton_core.linalg.vectors import all_finite, typical_size
from almton_core.models.choice import ModelFactory
from almton_core.models.model import Model
from almton_core.run.loop import Run
from almton_core.taylor.evaluator import Evaluator
from almton_core.verdict.plateau import is_only_noise
from almton_core.verdict.scales import NEARBY

# The shares of its size by which a variable is moved off a jump at its start, and how many are tried.
STRIDES = 0.05, -0.05, 0.3, -0.3, 1.0, -1.0
MOST_STUCK = 12


class OnlyNoiseError(Exception):
    """f is nothing but noise around the start, so there is no run to make."""


def start_at(factory: ModelFactory, evaluator: Evaluator, x: Array) -> Model:
    """The first model. A start on a bound where f is not smooth, as x log x at 0, is moved inside."""
    box, oracle = evaluator.box, evaluator.oracle
    is_on_bound = box is not None and box.touches(x)
    # Choosing the oracle may have called f here already.
    value, point = evaluator.scope.first
    if not (oracle.is_automatic and point is not None and np.array_equal(point, x)):
        value = evaluator.value_or_nan(x) if is_on_bound else evaluator.value(x)
    if oracle.by_values and oracle.is_automatic and is_only_noise(x, value, evaluator.probe):
        raise OnlyNoiseError
    model = factory.first_model(evaluator, x, value)
    if box is None or not is_on_bound:
        return _checked(model)
    if not math.isnan(value) and model.is_smooth():
        return model
    x = box.well_inside(x)
    return _checked(factory.first_model(evaluator, x, evaluator.value(x)))


def beyond_start(run: Run) -> Model | None:
    """A lower point further off in a variable that has not left its start. A jump there may have held it.

    Such a jump is common, since both starts and special cases tend to be round numbers.
    """
    model, scales = run.model, run.scales
    size = np.maximum(scales.size(model.x), typical_size(run.history[0].x))
    is_stuck = np.abs(model.x - run.history[0].x) <= NEARBY * size
    for j in np.flatnonzero(is_stuck)[:MOST_STUCK]:
        for share in STRIDES:
            point = model.probe(model.x + share * size * (np.arange(size.size) == j))
            if point.value < model.value - scales.rounding(model) and point.can_be_iterate():
                return point
    return None


def _checked(model: Model) -> Model:
    """A model to start from. Here an error in the user's functions is theirs to see, not a rejection."""
    if not math.isfinite(model.value):
        raise BadStartError(f"fun(x0) is {model.value}. Choose an x0 at which fun is defined and finite.")
    if not all_finite(model.gradient):
        raise BadStartError(
            "The gradient at x0 is not finite. Move x0 to where fun is smooth; if you gave jac, check it."
        )
    if not (model.by_products or model.hessian.is_finite()):
        raise BadStartError(
            "The Hessian at x0 is not finite. Move x0 to where fun is smooth; if you gave hess, check it."
        )
    return model
