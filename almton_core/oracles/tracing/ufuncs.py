"""NumPy's elementwise functions in terms of the primitives, in forms whose derivatives stay finite."""

import math
from typing import Any

import numpy as np

from almton_core.oracles.tracing.elementwise import elementwise, operand, shape_of
from almton_core.oracles.tracing.primitives import GATE
from almton_core.oracles.tracing.tape import STRUCTURAL, Operand, Pick, Tape
from almton_core.oracles.tracing.traced import UFUNCS, Traced, settle

# How far back through a branch of np.where its inputs are looked for.
DEEPEST_BRANCH = 60


def choose(condition: Any, a: Any, b: Any) -> Any:
    """np.where, for branches whose derivatives are finite everywhere."""
    return _gate(condition, a) + _gate(np.logical_not(condition), b)


def _gate(condition: Any, value: Any) -> Any:
    condition, value = settle(condition), settle(value)
    if isinstance(condition, Traced) or isinstance(value, Traced):
        return elementwise(GATE, condition, value)
    return np.where(condition, value, 0.0)


def where(condition: Any, a: Any, b: Any) -> Any:
    """np.where. A NaN in the branch that is not taken reaches no derivative."""
    condition, a, b = settle(condition), settle(a), settle(b)
    shape = np.broadcast_shapes(shape_of(condition), shape_of(a), shape_of(b))
    return choose(condition, _shielded(condition, a, shape), _shielded(np.logical_not(condition), b, shape))


def _shielded(condition: Any, branch: Any, shape: tuple[int, ...]) -> Any:
    """A copy of the branch that reads its inputs through gates.

    Reverse differentiation sends a zero back through the dead branch, where it may meet an infinity.
    The gates stop the resulting NaN.
    """
    size = math.prod(shape)
    if not isinstance(branch, Traced) or size == 0:
        return branch
    tape: Tape = branch.tape
    mask = operand(tape, condition, shape)
    copies: dict[Any, Pick] = {}

    def copy(source: Operand, rows: Any, depth: int) -> Operand:
        if not isinstance(source, Pick):
            return source if isinstance(source, float) or rows is None else source[rows]
        pick = source.take(rows)
        if (key := pick.key()) not in copies:
            node = pick.node
            if node.op in STRUCTURAL or node.op == GATE or depth == DEEPEST_BRANCH:
                copies[key] = Pick(tape.add(GATE, (mask, pick), size))
            else:
                operands = tuple(copy(each, pick.rows, depth + 1) for each in node.operands)
                copies[key] = Pick(tape.add(node.op, operands, size))
        return copies[key]

    shielded = copy(operand(tape, branch, shape), None, 0)
    assert isinstance(shielded, Pick)
    return Traced(tape, shielded.node, shape)


def absolute(a: Any) -> Any:
    """|a|, taking the right-hand branch at zero, so that |a|^2 has the right curvature there."""
    return a * (2.0 * (a >= 0.0) - 1.0)


def expit(a: Any) -> Any:
    small = np.exp(-absolute(a))
    return elementwise("DIV", choose(a >= 0.0, 1.0, small), 1.0 + small)


def logaddexp(a: Any, b: Any) -> Any:
    first = np.greater_equal(a, b)
    high, low = choose(first, a, b), choose(first, b, a)
    return high + np.log1p(np.exp(low - high))


def _divide(a: Any, b: Any) -> Any:
    """a / b. A hand-written sigmoid, a / (c + exp(z)), keeps its derivatives when exp(z) overflows."""
    if isinstance(b, Traced) and (total := _whole(b.content(), "ADD")) is not None:
        for c, other in (total.operands, total.operands[::-1]):
            if isinstance(c, float) and c > 0.0 and (exponential := _whole(other, "EXP")) is not None:
                z = exponential.operands[0]
                exponent = b.moved((z.node.start + z.positions()).reshape(b.shape))
                return np.divide(a, c) * expit(np.subtract(math.log(c), exponent))
    return elementwise("DIV", a, b)


def _whole(source: Any, op: str) -> Any:
    return source.node if isinstance(source, Pick) and source.rows is None and source.node.op == op else None


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Traced):
        # d/db 0^b is 0, where the formula gives 0 * log(0).
        zero = np.equal(base, 0.0)
        if not isinstance(zero, Traced) and not np.any(zero):
            return elementwise("POW", base, exponent)
        return choose(zero, np.equal(exponent, 0.0), elementwise("POW", settle(np.add(base, zero)), exponent))
    if isinstance(exponent, float | int) or np.ndim(exponent) == 0:
        return _scalar_power(base, exponent)
    # The third derivative of x^k has the factor x^(k - 3), which is infinite at 0 for these three.
    exponent = np.asarray(exponent)
    result = elementwise("CONSTPOW", base, np.where(np.isin(exponent, (0, 1, 2)), 3, exponent))
    for k in (0, 1, 2):
        if (exponent == k).any():
            result = choose(exponent == k, _scalar_power(base, k), result)
    return result


def _scalar_power(base: Traced, exponent: Any) -> Any:
    if exponent == 2:
        return elementwise("SQ", base)
    if exponent == 0:
        return np.ones(base.shape)
    if exponent == 1:
        return np.copy(base)
    if exponent == 3:
        return elementwise("SQ", base) * base
    if exponent == 4:
        return elementwise("SQ", elementwise("SQ", base))
    return elementwise("CONSTPOW", base, exponent)


def _add(a: Any, b: Any) -> Any:
    both_logical = getattr(a, "dtype", None) == getattr(b, "dtype", None) == np.bool_
    return elementwise("OR" if both_logical else "ADD", a, b)


def _maximum(a: Any, b: Any) -> Any:
    return where(np.greater_equal(a, b), a, b)


def _minimum(a: Any, b: Any) -> Any:
    return where(np.less_equal(a, b), a, b)


UFUNCS.update(
    add=_add,
    divide=_divide,
    power=_power,
    float_power=_power,
    absolute=absolute,
    fabs=absolute,
    maximum=_maximum,
    fmax=_maximum,
    minimum=_minimum,
    fmin=_minimum,
    logaddexp=logaddexp,
    logaddexp2=lambda a, b: logaddexp(np.multiply(a, math.log(2)), np.multiply(b, math.log(2))) / math.log(2),
    positive=np.copy,
    conjugate=np.copy,
    reciprocal=lambda a: 1.0 / a,
    cbrt=lambda a: np.sign(a) * absolute(a) ** (1 / 3),
    exp2=lambda a: np.exp(math.log(2) * a),
    log2=lambda a: np.log(a) / math.log(2),
    log10=lambda a: np.log(a) / math.log(10),
    deg2rad=lambda a: a * (math.pi / 180),
    radians=lambda a: a * (math.pi / 180),
    rad2deg=lambda a: a * (180 / math.pi),
    degrees=lambda a: a * (180 / math.pi),
    floor_divide=lambda a, b: np.floor(np.divide(a, b)),
    remainder=lambda a, b: np.subtract(a, np.floor(np.divide(a, b)) * b),
    copysign=lambda a, b: np.abs(a) * (2.0 * np.greater_equal(b, 0.0) - 1.0),
    heaviside=lambda a, b: choose(np.equal(a, 0.0), b, np.greater(a, 0.0)),
    greater=lambda a, b: elementwise("LT", b, a),
    greater_equal=lambda a, b: elementwise("LE", b, a),
    bitwise_and=UFUNCS["logical_and"],
    bitwise_or=UFUNCS["logical_or"],
    invert=UFUNCS["logical_not"],
    isfinite=lambda a: (a < math.inf) & (a > -math.inf),
    isinf=lambda a: (a == math.inf) | (a == -math.inf),
    isnan=lambda a: ~((a < 1.0) | (a > 0.0)),
)
