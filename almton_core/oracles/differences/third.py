"""The third derivative from differences: whole in a few variables, and otherwise by its products."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.linalg.third import MatrixFreeThird, SparseThird
from almton_core.linalg.vectors import symmetrized
from almton_core.oracles.differences.accuracy import Accuracy
from almton_core.oracles.differences.edges import inside_domain
from almton_core.oracles.differences.from_gradients import Columns
from almton_core.oracles.differences.from_values import Stencils
from almton_core.oracles.differences.samples import Samples, along_movable
from almton_core.oracles.differences.stencils import (
    Sampler,
    along,
    axis_differences,
    second_differences,
    third_differences,
)
from almton_core.oracles.differences.steps import (
    power_of_two,
)
from almton_core.oracles.differences.supplied import first_difference

# Up to these sizes all of T costs no more calls than the products that one step asks for.
WHOLE_FROM_HESSIANS, WHOLE_FROM_LOWER = 6, 24
# Extrapolating to an edge magnifies the rounding errors in T, which longer steps make up for.
ONE_SIDED_WIDENING = 4.0
# A step of so few ulps was already longer than the search wanted, and is not widened.
FEW_ULPS = 8.0


def from_hessians(samples: Samples, x: Array, accuracy: Accuracy) -> Any:
    """Differences of the user's Hessian along directions. They stay sparse if it is."""
    objective, size = samples.objective, samples.size(x)
    calls = 1 if objective.hess is not None else x.size
    centre = samples.found(x).get("hessian")
    if centre is None and (centre := samples.derivative(2, objective.hessian, x, calls)) is None:
        return SparseThird(x.size, [(0, 0, 0)], [math.nan])

    def derivative(function: Sampler, middle: Any, cost: int, d: Array) -> Any:
        sample = along_movable(partial(samples.derivative, 2, function, calls=cost), x)
        found = first_difference(sample, x, middle, d, size, accuracy.values, None).derivative
        return middle * math.nan if found is None else found

    def vector(u: Array, v: Array) -> Array:
        return np.asarray(derivative(lambda y: objective.hessian_product(y, v), centre @ v, 1, u))

    matrix = partial(derivative, objective.hessian, centre, calls)
    if x.size > WHOLE_FROM_HESSIANS:
        return _by_products(x.size, matrix, vector if objective.hess is None else None, accuracy)
    slices = map(matrix, np.eye(x.size))
    return symmetrized(np.array([each.toarray() if sparse.issparse(each) else each for each in slices]))


def from_gradients(samples: Samples, x: Array, columns: Columns, accuracy: Accuracy) -> Any:
    """With the Hessian's steps, widened for one more order."""
    wider = columns.steps * accuracy.values ** (1 / 4 - 1 / 3)
    wider = np.where(columns.steps <= FEW_ULPS * np.spacing(np.abs(x)), columns.steps, wider)
    slope = along_movable(samples.gradient, x)
    formulas = _Formulas(
        lambda y, _: slope(y), partial(axis_differences, slope), partial(second_differences, slope)
    )
    return _from_formulas(
        formulas, x, np.array([power_of_two(step) for step in wider]), columns.sides, accuracy
    )


def from_values(samples: Samples, x: Array, stencils: Stencils, accuracy: Accuracy) -> Any:
    """With twice the Hessian's steps."""
    value, steps, sides = stencils.sampling()
    formulas = _Formulas(
        partial(axis_differences, value),
        partial(samples.apply, second_differences, value),
        partial(samples.apply, third_differences, value),
    )
    return _from_formulas(formulas, x, 2.0 * steps, sides, accuracy)


class _Formulas(NamedTuple):
    """Each derivative as a function of the point and the steps."""

    gradient: Callable[[Array, Array], Array]
    hessian: Callable[[Array, Array], Array]
    third: Callable[[Array, Array], Array]


def _from_formulas(formulas: _Formulas, x: Array, steps: Array, sides: Array, accuracy: Accuracy) -> Any:
    if sides.any():
        steps = ONE_SIDED_WIDENING * steps
    if x.size <= WHOLE_FROM_LOWER:
        return symmetrized(inside_domain(formulas.third, x, steps, sides))

    def matrix(d: Array) -> Array:
        def once(centre: Array, h: Array) -> Array:
            return along(lambda y: formulas.hessian(y, h), centre, d, h)

        return symmetrized(inside_domain(once, x, steps, sides))

    def vector(u: Array, v: Array) -> Array:
        def twice(centre: Array, h: Array) -> Array:
            return along(lambda y: along(lambda z: formulas.gradient(z, h), y, v, h), centre, u, h)

        return inside_domain(twice, x, steps, sides)

    return _by_products(x.size, matrix, vector, accuracy)


def _by_products(
    n: int, matrix: Sampler, vector: Callable[[Array, Array], Array] | None, accuracy: Accuracy
) -> MatrixFreeThird:
    quiet = np.errstate(all="ignore")
    return MatrixFreeThird(
        n, quiet(matrix), None if vector is None else quiet(vector), accuracy=accuracy.third
    )
