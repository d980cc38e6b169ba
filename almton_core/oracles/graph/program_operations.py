"""Operations of a graph that only a program runs. They have no adjoints, since it needs none."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from almton_core.oracles.graph.arithmetic import elementwise
from almton_core.oracles.graph.elementwise import BUILDERS, add, exp, negative, sign, subtract
from almton_core.oracles.graph.linear import gather
from almton_core.oracles.graph.nodes import CONSTANT, Node, constant, folded
from almton_core.oracles.graph.operations import Kernel, Op, fixed
from almton_core.oracles.graph.special import WEIGHT


class NoDerivativeError(Exception):
    """There is no rule for this derivative. The program then gives values alone."""


def convolution(a: Node, b: Node, first: int, count: int) -> Node:
    """So many entries of the full convolution of two vectors, from this one on."""
    return folded(Node(CONVOLUTION, (a, b), (count,), first))


def _convolution_tangent(node: Node, da: Node | None, db: Node | None) -> Node:
    a, b = node.inputs
    terms = [convolution(u, v, node.data, node.size) for u, v in ((da, b), (a, db)) if u and v]
    return terms[0] if len(terms) == 1 else add(*terms)


def recursion(signal: Node, taps: Node) -> Node:
    """The y whose convolution with the taps begins as the signal does: a filter's feedback."""
    return folded(Node(RECURSION, (signal, taps), signal.shape))


def _recursion_tangent(node: Node, signal: Node | None, taps: Node | None) -> Node:
    if taps is not None:
        signal = subtract(signal or 0.0, convolution(taps, node, 0, node.size))
    assert signal is not None
    return recursion(signal, node.inputs[1])


def _feed_back(signal: Any, taps: Any) -> Any:
    from scipy.signal import lfilter

    return lfilter([1.0], taps, signal)


def search(knots: Node, at: Node) -> Node:
    """How many of the sorted knots are not above each entry."""
    return folded(Node(SEARCH, (knots, at), at.shape))


def take(table: Node, positions: Node) -> Node:
    """The entries of a vector at positions that may vary. Those beyond its ends are clipped."""
    if positions.op is CONSTANT:
        return gather(table, np.clip(positions.data, 0, table.size - 1).astype(np.intp))
    return Node(TAKE, (table, positions), positions.shape)


CONVOLUTION = Op(
    "convolution",
    lambda node: lambda a, b: np.convolve(a, b)[node.data : node.data + node.size],
    tangent=_convolution_tangent,
)
RECURSION = Op("recursion", fixed(_feed_back), tangent=_recursion_tangent)
SEARCH = Op("search", fixed(lambda knots, at: np.searchsorted(knots, at, "right") * 1.0))
TAKE = Op(
    "take",
    fixed(lambda table, at: table.take(at.astype(np.intp), mode="clip")),
    tangent=lambda node, table, _: take(table, node.inputs[1]),
)


def _no_rule(*_: Node) -> Node:
    raise NoDerivativeError


def _recurrence(ufunc: Any, below: float, above: float) -> tuple[Kernel, Kernel]:
    """A Bessel function's slope is a sum of its neighbours in order."""

    def slope(y: Node, order: Node, a: Node) -> Any:
        return below * call(ufunc, order - 1.0, a) + above * call(ufunc, order + 1.0, a)

    return _no_rule, slope


def _gamma_density(y: Node, shape: Node, a: Node) -> Node:
    return exp(call(special.xlogy, shape - 1.0, a) - a - call(special.gammaln, shape))


_PARTIALS: dict[str, tuple[Kernel, ...]] = {
    "jv": _recurrence(special.jv, 0.5, -0.5),
    "yv": _recurrence(special.yv, 0.5, -0.5),
    "iv": _recurrence(special.iv, 0.5, 0.5),
    "kv": _recurrence(special.kv, -0.5, -0.5),
    "k0": (lambda y, a: -call(special.k1, a),),
    "k1": (lambda y, a: -(call(special.k0, a) + y / a),),
    "y0": (lambda y, a: -call(special.y1, a),),
    "y1": (lambda y, a: call(special.y0, a) - y / a,),
    "i0e": (lambda y, a: call(special.i1e, a) - sign(a) * y,),
    "dawsn": (lambda y, a: 1.0 - 2.0 * (a * y),),
    "exp1": (lambda y, a: -(exp(negative(a)) / a),),
    "expi": (lambda y, a: exp(a) / a,),
    "gammainc": (_no_rule, _gamma_density),
    "gammaincc": (_no_rule, lambda *inputs: -_gamma_density(*inputs)),
}


def call(ufunc: Any, *inputs: Any) -> Node:
    """Any ufunc of doubles, with whatever derivatives are known."""
    return builder_of(ufunc)(*inputs)


@cache
def builder_of(ufunc: Any) -> Callable[..., Node]:
    name = ufunc.__name__
    if name in BUILDERS:
        return BUILDERS[name]
    if name == "voigt_profile":
        return _voigt(0, 0)
    partials = _PARTIALS.get(name, (_no_rule,) * ufunc.nin)
    return partial(elementwise, Op(name, fixed(ufunc), partials, weight=WEIGHT))


@cache
def _voigt(order: int, part: int) -> Callable[..., Node]:
    """The real or imaginary part of a derivative in x of the complex Voigt profile F(x, sigma, gamma).

    F is a function of x + i gamma, and obeys the heat equation in sigma^2 / 2.
    """
    partials = (
        lambda y, *inputs: _voigt(order + 1, part)(*inputs),
        lambda y, *inputs: inputs[1] * _voigt(order + 2, part)(*inputs),
        lambda y, *inputs: math.copysign(1.0, part - 0.5) * _voigt(order + 1, 1 - part)(*inputs),
    )
    op = Op("voigt", fixed(special.voigt_profile), partials, weight=WEIGHT)
    return lambda *inputs: elementwise(op, *map(constant, inputs), data=2 * order + part)
