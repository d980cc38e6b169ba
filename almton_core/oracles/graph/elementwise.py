"""NumPy's elementwise operations and their partial derivatives."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from almton_core.oracles.graph.arithmetic import TIMES, elementwise, plain_number, times, zero_wins
from almton_core.oracles.graph.nodes import CONSTANT, Node, constant
from almton_core.oracles.graph.operations import ARITHMETIC, Kernel, Op, fixed

# The builder of each operation, under the name of its ufunc.
BUILDERS: dict[str, Callable[..., Node]] = {}
# The work for one entry of an exponential or logarithm, and of a power or a trigonometric function.
EXPONENTIAL, TRIGONOMETRIC = 6.0, 15.0
# Up to this, a whole power is formed by squaring.
LARGEST_PRODUCT = 12


def rule(name: str, kernel: Kernel, *partials: Kernel, **options: Any) -> Callable[..., Node]:
    """Define an operation by its kernel and the partial derivative for each input."""
    BUILDERS[name] = partial(elementwise, Op(name, fixed(kernel), partials, **options))
    return BUILDERS[name]


def decision(name: str, kernel: Kernel, tied: Kernel | None = None) -> Callable[..., Node]:
    """Define a piecewise constant operation."""
    BUILDERS[name] = partial(elementwise, Op(name, fixed(kernel), tied=None if tied is None else fixed(tied)))
    return BUILDERS[name]


def condition(name: str, kernel: Kernel, tied: Kernel | None = None) -> Callable[..., Node]:
    """Define an operation that is true or false. Its node holds 1 or 0, and `truth` gives the booleans."""
    test = decision(name, kernel, tied)
    BUILDERS[name] = lambda *operands: _as_number(test(*(operands if tied else map(truth, operands))))
    return BUILDERS[name]


def truth(operand: Any) -> Any:
    return operand.inputs[0] if type(operand) is Node and operand.op.name == "as_number" else operand


def where(test: Any, a: Any, b: Any) -> Node:
    return elementwise(_WHERE, truth(test), a, b)


def power(base: Any, exponent: Any) -> Any:
    """Small whole powers are products: a tenth of the cost, and no 0 * inf in their derivatives."""
    number = plain_number(exponent)
    if number is None or not (number.is_integer() and abs(number) <= LARGEST_PRODUCT):
        return sqrt(base) if number == 0.5 else _power(base, exponent)
    if number < 0.0:
        return reciprocal(power(base, -number))
    if number <= 1.0:
        return base if number else constant(np.ones(base.shape))
    even = square(power(base, number // 2))
    return multiply(even, base) if number % 2 else even


def around_zeros(root: Callable[..., Node], base: Node, *others: Node) -> Node:
    """A root or fractional power of an array with zeros, such as each point's distance from itself.

    Where a zero stays one as x moves, the derivatives are zero, and the infinite slope is never formed.
    """
    is_zero = BUILDERS["equal"](base, 0.0)
    return where(is_zero, 0.0, root(where(is_zero, 1.0, base), *others))


def _inverse(a: Node) -> Node:
    return a.shared(reciprocal, lambda: reciprocal(a))


def _power_by_base(y: Node, base: Node, exponent: Node) -> Any:
    if exponent.op is not CONSTANT:
        return exponent, _slope_power(base, exponent - 1.0)
    if (exponent.data < 0.0).all():
        return exponent * y, _inverse(base)
    return exponent, power(base, np.where(exponent.data == 0.0, 0.0, exponent.data - 1.0)[()])


def _slope_by_base(y: Node, base: Node, exponent: Node) -> Any:
    """For a large base it is exponent * y / base. At a base of zero that would be 0 / 0."""
    is_large = greater(base, 1.0)
    return exponent * _slope_power(base, exponent - 1.0 + is_large), reciprocal(where(is_large, base, 1.0))


def _power_by_exponent(y: Node, base: Node, exponent: Node) -> Node:
    return _vanishing(y, log(base))


def _choose(test: Any, a: Any, b: Any) -> Any:
    return np.where(test, a, b)[()]


def _fails(test: Node) -> Node:
    return test.shared(logical_not, lambda: logical_not(test))


def _one_less_square(a: Node) -> Any:
    return (1.0 - a) * (1.0 + a)


_WHERE = Op(
    "where",
    fixed(_choose),
    (lambda *_: 0.0, lambda y, c, a, b: 1.0 - _fails(c), lambda y, c, a, b: _fails(c)),
    weight=3.0,
)
_as_number = decision("as_number", lambda a: a * 1.0)
less = condition("less", operator.lt, operator.eq)
less_equal = condition("less_equal", operator.le, operator.eq)
greater = condition("greater", operator.gt, operator.eq)
greater_equal = condition("greater_equal", operator.ge, operator.eq)
condition("equal", operator.eq, operator.eq)
condition("not_equal", operator.ne, operator.eq)
for _name in ("logical_and", "logical_or", "logical_xor", "isnan", "isinf", "isfinite"):
    condition(_name, getattr(np, _name))
logical_not, isnan = condition("logical_not", np.logical_not), BUILDERS["isnan"]
sign = decision("sign", np.sign, lambda a: a == 0.0)
floor = decision("floor", np.floor, lambda a: a == np.floor(a))
decision("ceil", np.ceil, lambda a: a == np.ceil(a))
trunc = decision("trunc", np.trunc, lambda a: a == np.trunc(a))
decision("rint", np.rint, lambda a: a % 1.0 == 0.5)
frozen = decision("frozen", lambda a: a)

add = rule("add", operator.add, lambda *_: 1.0, lambda *_: 1.0)
subtract = rule("subtract", operator.sub, lambda *_: 1.0, lambda *_: -1.0)
multiply = rule("multiply", operator.mul, *TIMES.partials)
negative = rule("negative", operator.neg, lambda *_: -1.0)
square = rule("square", lambda a: a * a, lambda y, a: 2.0 * a)
reciprocal = rule("reciprocal", lambda a: 1.0 / a, lambda y, a: (-y, y), weight=2.0)
divide = rule(
    "divide",
    operator.truediv,
    lambda y, a, b: (1.0, _inverse(b)),
    lambda y, a, b: (-y, _inverse(b)),
    weight=2.0,
)
sqrt = rule("sqrt", np.sqrt, lambda y, a: (0.5, reciprocal(y)), weight=2.0)
absolute = rule("absolute", abs, lambda y, a: sign(a))
rule("maximum", np.maximum, lambda y, a, b: greater_equal(a, b), lambda y, a, b: less(a, b))
rule("minimum", np.minimum, lambda y, a, b: less_equal(a, b), lambda y, a, b: greater(a, b))

_exponential, _trigonometric = partial(rule, weight=EXPONENTIAL), partial(rule, weight=TRIGONOMETRIC)
exp = _exponential("exp", np.exp, lambda y, a: y)
log = _exponential("log", np.log, lambda y, a: (1.0, _inverse(a)))
_exponential("expm1", np.expm1, lambda y, a: exp(a))
log1p = _exponential("log1p", np.log1p, lambda y, a: (1.0, reciprocal(1.0 + a)))
# y log(base), which is zero at a base of zero.
_vanishing = rule("vanishing", zero_wins, *TIMES.partials)
_power = _trigonometric("power", operator.pow, _power_by_base, _power_by_exponent)
# The power in the slope of one whose exponent varies.
_slope_power: Kernel = partial(
    elementwise, Op("power", fixed(operator.pow), (_slope_by_base, _power_by_exponent), weight=TRIGONOMETRIC)
)
_trigonometric("cbrt", np.cbrt, lambda y, a: reciprocal(square(y)) * (1 / 3))
sin = _trigonometric("sin", np.sin, lambda y, a: cos(a))
cos: Kernel = _trigonometric("cos", np.cos, lambda y, a: -sin(a))
_trigonometric("tan", np.tan, lambda y, a: 1.0 + square(y))
sinh = _trigonometric("sinh", np.sinh, lambda y, a: cosh(a))
cosh: Kernel = _trigonometric("cosh", np.cosh, lambda y, a: sinh(a))
_trigonometric("tanh", np.tanh, lambda y, a: 1.0 - square(y))
_trigonometric("arcsin", np.arcsin, lambda y, a: reciprocal(sqrt(_one_less_square(a))))
_trigonometric("arccos", np.arccos, lambda y, a: -reciprocal(sqrt(_one_less_square(a))))
_trigonometric("arctan", np.arctan, lambda y, a: reciprocal(1.0 + square(a)))
_trigonometric("arcsinh", np.arcsinh, lambda y, a: reciprocal(hypot(a, 1.0)))
_trigonometric("arccosh", np.arccosh, lambda y, a: reciprocal(sqrt(-_one_less_square(a))))
_trigonometric("arctanh", np.arctanh, lambda y, a: reciprocal(_one_less_square(a)))
hypot: Kernel = _trigonometric("hypot", np.hypot, lambda y, a, b: a / y, lambda y, a, b: b / y)
_trigonometric(
    "arctan2",
    np.arctan2,
    lambda y, a, b: b / (square(a) + square(b)),
    lambda y, a, b: -a / (square(a) + square(b)),
)


def _scaled(factor: float) -> Callable[[Node], Node]:
    return lambda a: multiply(a, factor)


BUILDERS.update(
    power=power,
    float_power=power,
    fabs=absolute,
    positive=lambda a: a,
    conjugate=lambda a: a,
    exp2=lambda a: exp(multiply(a, math.log(2))),
    log2=lambda a: divide(log(a), math.log(2)),
    log10=lambda a: divide(log(a), math.log(10)),
    deg2rad=_scaled(math.pi / 180),
    radians=_scaled(math.pi / 180),
    rad2deg=_scaled(180 / math.pi),
    degrees=_scaled(180 / math.pi),
    floor_divide=lambda a, b: floor(divide(a, b)),
    remainder=lambda a, b: subtract(a, multiply(floor(divide(a, b)), b)),
    fmod=lambda a, b: subtract(a, multiply(trunc(divide(a, b)), b)),
    copysign=lambda a, b: multiply(absolute(a), where(less(b, 0.0), -1.0, 1.0)),
    heaviside=lambda a, b: where(BUILDERS["equal"](a, 0.0), b, greater(a, 0.0)),
    fmax=lambda a, b: where(BUILDERS["logical_or"](greater_equal(a, b), isnan(b)), a, b),
    fmin=lambda a, b: where(BUILDERS["logical_or"](less_equal(a, b), isnan(b)), a, b),
)
ARITHMETIC.update(add=add, subtract=subtract, times=times, divide=divide)
