"""`check_derivatives`: comparing hand-written derivatives with ones found from the function alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.calls.arguments import non_negative
from almton_core.calls.reusable_oracle import taylor_oracle
from almton_core.errors import unless_undefined
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.linalg.vectors import typical_size
from almton_core.plugins.derivatives import supplied_derivatives
from almton_core.problem.objective import as_third, starting_point
from almton_core.problem.scope import generic_step
from almton_core.taylor.oracle import TaylorOracle

ORDERS = {"jac": 1, "hess": 2, "hessp": 2, "third": 3}
# Relative distances to a second point, tried until f is defined. Zeros in x0 hide many mistakes.
DISTANCES = (0.1, -0.1, 1e-3, -1e-3)
# The relative distance to either side of a kink: clear of rounding, and too short for f to curve.
SIDE_DISTANCE = 1e-9
# An entry may also be off by this many of the reference's errors in the largest entries.
ACCURACY_MARGIN = 10.0
# The error of an exact reference, in roundings of f.
ROUNDINGS = 1e3
# However inexact the reference, it excuses no more than this.
LOOSEST = 1e-3
# Up to this size the third derivative is compared entry by entry, and beyond it as T[d].
WHOLE_THIRD = 20
SEED = 0


@dataclass(frozen=True)
class Comparison:
    """The worst entry of one derivative: its `index`, the point `x`, and the two values there."""

    ok: bool
    index: tuple[int, ...]
    supplied: float
    expected: float
    x: Array
    reference: str


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """What `check_derivatives` found, by the name of each derivative. True if all are right."""

    comparisons: dict[str, Comparison]

    @property
    def ok(self) -> bool:
        return all(each.ok for each in self.comparisons.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(_describe(name, each) for name, each in self.comparisons.items())


def _describe(name: str, found: Comparison) -> str:
    if found.ok:
        return f"{name}: agrees with the reference ({found.reference})"
    entry = f"entry {list(found.index)}" + " of T[d]" * (len(found.index) < ORDERS[name])
    return (
        f"{name}: WRONG. At x = {np.array2string(found.x, threshold=8)}, {entry} is {found.supplied:.8g}, "
        f"and the reference ({found.reference}) has {found.expected:.8g}"
    )


@np.errstate(all="ignore")
def check_derivatives(
    fun: Any,
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    third: Any = None,
    rtol: float = 1e-5,
) -> DerivativeReport:
    """Compare each given derivative with a reference, at x0 and at a point near it.

    The arguments are those of `minimize`. An entry is wrong if it is off by more than `rtol` of its size,
    beyond the error of the reference. The report is true if none is, and prints the worst of each.
    """
    rtol = non_negative(rtol, "rtol")
    given = supplied_derivatives(jac=jac, hess=hess, hessp=hessp, third=third)
    given = {name: function for name, function in given.items() if function is not None}
    if not given:
        raise TypeError("There is nothing to check. Give at least one of jac, hess, hessp and third.")
    x, shape = starting_point(x0)
    value_only = partial(_first, fun) if given.get("jac") is True else fun
    reference = taylor_oracle(value_only, x0, args)
    if not math.isfinite(value := reference.value(x)):
        raise ValueError(f"fun(x0) is {value}. Choose an x0 at which fun is defined and finite.")
    points = [x, *_nearby(reference, x)]
    comparisons = {}
    for name, function in given.items():
        owner = fun if function is True else value_only
        subject = taylor_oracle(owner, x0, args, derivatives=reference.name, **{name: function})
        found = [_compare(subject, reference, ORDERS[name], point, rtol) for point in points]
        worst = max(found, key=lambda pair: pair[0])[1]
        comparisons[name] = replace(worst, x=worst.x.reshape(shape))
        # Differences of a derivative that is right are a sharper reference for the next.
        if worst.ok and reference.hessian_accuracy:
            reference = subject
    return DerivativeReport(comparisons)


def _first(fun: Any, *args: Any) -> Any:
    returned = fun(*args)
    return returned[0] if isinstance(returned, tuple | list) else returned


def _nearby(oracle: TaylorOracle, x: Array) -> Iterator[Array]:
    direction = typical_size(x) * np.random.default_rng(SEED).uniform(0.5, 1.0, x.size)
    for distance in DISTANCES:
        if math.isfinite(unless_undefined(oracle.value, point := x + distance * direction, math.nan)):
            yield point
            return


def _compare(
    subject: TaylorOracle, reference: TaylorOracle, order: int, x: Array, rtol: float
) -> tuple[float, Comparison]:
    """The entry that is furthest beyond what is allowed, and by what factor."""
    size = np.maximum(typical_size(x), np.abs(x).max() * rtol)
    supplied, expected = (_derivative(oracle, order, x, size) for oracle in (subject, reference))
    if sparse.issparse(supplied) or sparse.issparse(expected):
        supplied, expected = sparse.csr_array(supplied), sparse.csr_array(expected)
        indices = (abs(supplied) + abs(expected) + sparse.eye_array(x.size)).nonzero()
    else:
        indices = tuple(np.indices(expected.shape).reshape(expected.ndim, -1))
    supplied, expected = supplied[indices], expected[indices]
    # In units of f, so that entries of all variables and orders can be compared.
    units = np.prod([size[each] for each in indices], axis=0)
    curvature = (abs(_matrix(reference.hessian(x))) @ size * size).max()
    scale = max(curvature, np.abs(reference.gradient(x) * size).max(), np.abs(expected * units).max())
    accuracy = max(ROUNDINGS * reference.precision, reference.hessian_accuracy)
    if order == 3 and reference.name == "finite-differences":
        accuracy = max(accuracy, reference.precision**0.5) ** (2 / 3)
    allowed = rtol * np.abs(expected) + ACCURACY_MARGIN * min(accuracy, LOOSEST) * scale / units
    excess = np.where(supplied == expected, 0.0, np.abs(supplied - expected) / allowed)
    if excess.max() > 1.0 and not reference.hessian_accuracy:
        excess[_between_sides(reference, order, x, size, indices, supplied, allowed)] = 0.0
    worst = int(np.argmax(excess := np.where(np.isnan(excess), math.inf, excess)))
    index = tuple(int(each[worst]) for each in indices)
    values = float(supplied[worst]), float(expected[worst])
    return excess[worst], Comparison(bool(excess[worst] <= 1.0), index, *values, x, reference.name)


def _between_sides(
    reference: TaylorOracle, order: int, x: Array, size: Array, indices: Any, supplied: Array, allowed: Array
) -> Any:
    """The entries that jump at x, and are given as on either side or as anything between."""
    step, sides = generic_step(x, SIDE_DISTANCE * size), []
    for point in (x + step, x - step):
        if not math.isfinite(unless_undefined(reference.value, point, math.nan)):
            return np.zeros(supplied.shape, bool)
        side = _derivative(reference, order, point, size)
        sides.append((sparse.csr_array(side) if sparse.issparse(side) else side)[indices])
    return (np.minimum(*sides) - allowed <= supplied) & (supplied <= np.maximum(*sides) + allowed)


def _derivative(oracle: TaylorOracle, order: int, x: Array, size: Array) -> Any:
    if order < 3:
        return oracle.gradient(x) if order == 1 else _matrix(oracle.hessian(x))
    third = as_third(oracle.third(x), x.shape, "third")
    if x.size <= WHOLE_THIRD:
        return third.toarray()
    return third.matrix(size * np.random.default_rng(SEED).uniform(0.5, 1.0, x.size))


def _matrix(hessian: Any) -> Any:
    return hessian.export() if isinstance(hessian, SymmetricMatrix) else hessian
