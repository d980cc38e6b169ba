"""Rewriting a SymPy expression so that it can be differentiated, and evaluated in floating point."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

# Beyond this a whole number is not exact as a float, and soon too large for NumPy's integers.
LARGEST_WHOLE = 2**53
# A float is printed with 15 digits unless it is given more.
DIGITS = 17

STEPS = (sympy.floor, sympy.ceiling, sympy.sign, sympy.Heaviside, sympy.KroneckerDelta)
OF_COMPLEX_NUMBERS = (sympy.Abs, sympy.re, sympy.im, sympy.conjugate, sympy.arg)


class RealValued(sympy.Function):  # type: ignore[misc]
    """Its argument, declared real. SymPy doubts that 1/x or log(x) is, and then cannot differentiate |.|."""

    is_real = True
    _imp_ = staticmethod(lambda value: value)

    def _eval_derivative(self, symbol: Any) -> Any:
        return self.args[0].diff(symbol)


class Flat(RealValued):
    """Its argument, which is constant between its jumps."""

    def _eval_derivative(self, symbol: Any) -> Any:
        return sympy.S.Zero


def differentiable(expression: Any) -> Any:
    """The same function of real variables, in terms whose derivatives SymPy knows."""

    def real(part: Any) -> Any:
        (inside,) = part.args
        if inside.has(sympy.I):
            return part
        if isinstance(part, sympy.arg):
            return Flat(part)
        return part if inside.is_extended_real else part.func(RealValued(inside))

    expression = expression.replace(sympy.frac, lambda a: a - sympy.floor(a))
    expression = expression.replace(sympy.Mod, lambda a, b: a - b * sympy.floor(a / b))
    expression = expression.replace(lambda part: isinstance(part, STEPS), Flat)
    return expression.replace(lambda part: isinstance(part, OF_COMPLEX_NUMBERS), real)


def derivative(term: Any, symbol: Any) -> Any:
    """Away from any jump."""
    return term.diff(symbol).replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)


def is_elementary(expression: Any) -> bool:
    """Whether all its derivatives are sure to exist, and to be known to NumPy."""
    parts = expression.atoms(sympy.Function, sympy.Integral, sympy.Sum, sympy.Product, sympy.Derivative)
    return not expression.has(sympy.I) and all(
        isinstance(part, RealValued) or type(part).__module__.startswith("sympy.functions.elementary")
        for part in parts
    )


def evaluator(symbols: list[Any], expressions: list[Any], trial: tuple[Any, ...]) -> Callable[..., Any]:
    """A function from the symbols' values to a complex array, or NotImplementedError.

    It runs on SciPy, or on mpmath if a call at `trial` shows that SciPy lacks one of the functions.
    """
    if any(each.has(sympy.Derivative) for each in expressions):
        unknown = next(part for each in expressions for part in each.atoms(sympy.Derivative))
        raise NotImplementedError(f"it has no formula for a derivative of {unknown.expr.func.__name__}")
    rounded = [_in_floats(each) for each in expressions]
    try:
        return _tried(symbols, rounded, ["scipy", "numpy"], trial)
    except NotImplementedError:
        return _tried(symbols, rounded, ["mpmath"], trial)


def _in_floats(expression: Any) -> Any:
    large = [c for c in expression.atoms(sympy.Rational) if max(abs(c.p), c.q) > LARGEST_WHOLE]
    return expression.xreplace({c: sympy.Float(c, DIGITS) for c in (*large, *expression.atoms(sympy.Float))})


def _tried(
    symbols: list[Any], expressions: list[Any], modules: list[str], trial: tuple[Any, ...]
) -> Callable[..., Any]:
    def values(*numbers: Any) -> Any:
        return np.array(function(*numbers), dtype=np.complex128)

    # A common part must not be moved out of the integral or sum that binds its variable.
    share = not any(each.has(sympy.Integral, sympy.Sum, sympy.Product) for each in expressions)
    try:
        function = sympy.lambdify(symbols, expressions, modules, cse=share, docstring_limit=0)
    # The printers have no one error for what they cannot write.
    except (KeyError, TypeError, ValueError) as error:
        raise NotImplementedError(f"it cannot be written as code: {error}") from error
    try:
        with np.errstate(all="ignore"):
            values(*trial)
    except (NameError, TypeError) as error:
        raise NotImplementedError(str(error)) from error
    # The point is outside the domain, which the run reports.
    except (ValueError, ArithmeticError):
        pass
    return values
