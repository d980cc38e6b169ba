"""Reading a formula as people type it. The text is parsed, and no part of it is ever run as code.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed | power}       a power alone is a product without *
    signed  = {"+" | "-"} power
    power   = atom [superscript | "^" signed]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

Where people disagree on what a form means, it is refused.
"""

import difflib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import numpy as np

from almton_core.cli.expression import (
    CONSTANTS,
    FUNCTIONS,
    OPERATORS,
    Call,
    Chain,
    Formula,
    Node,
    Variable,
    evaluate,
)
from almton_core.cli.tokens import FormulaError, Token, tokenize
from almton_core.cli.variables import find_variables

# Brackets and exponents within each other. Well inside Python's recursion limit.
MAX_DEPTH = 50


def parse_formula(text: str, names: Sequence[str] | None = None) -> Formula:
    """The function that `text` describes, of `names` or else of the variables found in it."""
    tokens = tokenize(text)
    variables = find_variables(text, tokens, names)
    return Formula(_Parser(text, tokens, variables).whole(), variables)


def parse_number(text: str) -> float:
    """The value of a formula without variables, such as -1.2 or pi/2."""
    tokens = tokenize(text)
    for token in tokens:
        if token.kind == "name" and token.text not in CONSTANTS and token.text not in FUNCTIONS:
            raise FormulaError(f"Expected a finite number, not {token.text}.", text, token.start)
    return float(evaluate(_Parser(text, tokens, ()).whole(), ()))


class _Parser:
    """Recursive descent, with one method for each line of the grammar."""

    def __init__(self, text: str, tokens: list[Token], variables: Sequence[str]) -> None:
        self._text, self._tokens = text, tokens
        self._variables = {name: Variable(index) for index, name in enumerate(variables)}
        self._position = self._depth = 0

    def whole(self) -> Node:
        tree = self._sum()
        if self._next.kind != "end":
            self._unexpected()
        return tree

    def _sum(self) -> Node:
        start, first, rest = self._next, self._product(), []
        while self._at("+", "-"):
            rest.append((OPERATORS[self._take().text], self._product()))
        return self._chain(first, rest, start)

    def _product(self) -> Node:
        start, first = self._next, self._signed()
        rest: list[tuple[np.ufunc, Node]] = []
        while True:
            if self._at("*", "/"):
                operator = self._take()
                rest.append((OPERATORS[operator.text], self._signed()))
                if operator.text == "/" and rest[-1][1] == 0.0:
                    self._fail("This divides by zero.", operator)
            elif self._at_factor():
                if rest and rest[-1][0] is np.divide:
                    self._fail("a/b c could mean (a/b)*c or a/(b*c). Add * or brackets.")
                rest.append((np.multiply, self._power()))
            else:
                return self._chain(first, rest, start)

    def _signed(self) -> Node:
        start, negative = self._next, False
        while self._at("+", "-"):
            negative ^= self._take().text == "-"
        operand = self._power()
        return self._call(np.negative, [operand], start) if negative else operand

    def _power(self) -> Node:
        base, operator = self._atom(), self._next
        if operator.kind == "superscript":
            return self._call(np.power, [base, self._number(self._take())], operator)
        if not self._at("^"):
            return base
        with self._nested(self._take()):
            exponent = self._signed()
        last = self._tokens[self._position - 1]
        touches = self._at_factor() and last.end == self._next.start and last.text != ")"
        is_monomial = not isinstance(base, float) and last.kind == "number"
        if touches and not is_monomial:
            self._fail("It is unclear where the exponent ends: write e^(2x) or e^2*x.")
        return self._call(np.power, [base, exponent], operator)

    def _atom(self) -> Node:
        token = self._next
        if token.kind == "number":
            return self._number(self._take())
        if token.kind == "name":
            return self._function() if token.text in FUNCTIONS else self._name()
        if not self._at("("):
            found = "the formula ends" if token.kind == "end" else f"found {self._typed(token)!r}"
            self._fail(f"Expected a number, a variable or '(', but {found}.")
        with self._nested(self._take()):
            inside = self._sum()
        self._close(token)
        return inside

    def _number(self, token: Token) -> float:
        value = float(token.text)
        underflowed = value == 0.0 and token.text.lower().partition("e")[0].strip("+-0.")
        if math.isinf(value) or underflowed:
            self._fail("This number is outside the range of floating point, 1e-308 to 1e308.", token)
        return value

    def _name(self) -> Node:
        token = self._take()
        name = token.text
        if self._at("(") and (name in self._variables or name not in CONSTANTS):
            nearest = difflib.get_close_matches(name.lower(), FUNCTIONS, n=1) if len(name) > 1 else []
            guess = f" Did you mean {nearest[0]}?" if nearest else ""
            self._fail(f"{name} is not a known function.{guess} For a product, write {name}*(...).", token)
        return self._variables[name] if name in self._variables else CONSTANTS[name]

    def _function(self) -> Node:
        token = self._take()
        name, function, opening = token.text, FUNCTIONS[token.text], self._next
        if self._at("^") or opening.kind == "superscript":
            self._fail(f"Put the power after the brackets: {name}(x)^2.")
        if not self._at("("):
            self._fail(f"{name} is a function, and needs brackets: {name}(x).")
        with self._nested(self._take()):
            operands = [self._sum()]
            while self._at(","):
                self._take()
                operands.append(self._sum())
        self._close(opening)
        if len(operands) != function.nin:
            wanted = "one argument" if function.nin == 1 else "two arguments"
            self._fail(f"{name} takes {wanted}, not {len(operands)}. Write decimals with a point.", token)
        return self._call(function, operands, token)

    def _close(self, opening: Token) -> None:
        if self._next.kind == "end":
            self._fail("This bracket is never closed.", opening)
        if not self._at(")"):
            self._unexpected()
        self._take()

    def _unexpected(self) -> NoReturn:
        if self._at(")"):
            self._fail("This bracket closes nothing.")
        if self._at(","):
            self._fail("Unexpected comma. Write numbers as 1.5 and 1000, not 1,5 or 1,000.")
        if self._next.kind == "number":
            self._fail("An operator is missing before this number.")
        self._fail("A power of a superscript needs brackets.")

    def _chain(self, first: Node, rest: list[tuple[np.ufunc, Node]], start: Token) -> Node:
        operands = [first, *(operand for _, operand in rest)]
        return self._folded(Chain(first, tuple(rest)), operands, start) if rest else first

    def _call(self, function: np.ufunc, operands: list[Node], token: Token) -> Node:
        return self._folded(Call(function, tuple(operands)), operands, token)

    def _folded(self, node: Node, operands: list[Node], token: Token) -> Node:
        """A constant part as its value. In floating point, 9^9^9^9 overflows at once."""
        if not all(isinstance(operand, float) for operand in operands):
            return node
        with np.errstate(all="ignore"):
            value = float(evaluate(node, ()))
        if not math.isfinite(value):
            self._fail(
                f"This part is {'not a real number' if math.isnan(value) else 'infinite or too large'}.",
                token,
            )
        return value

    @contextmanager
    def _nested(self, token: Token) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            self._fail(f"Brackets and powers may be nested at most {MAX_DEPTH} deep.", token)
        yield
        self._depth -= 1

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def _at(self, *symbols: str) -> bool:
        return self._next.kind == "symbol" and self._next.text in symbols

    def _at_factor(self) -> bool:
        return self._next.kind == "name" or self._at("(")

    def _typed(self, token: Token) -> str:
        return self._text[token.start : token.end]

    def _fail(self, problem: str, token: Token | None = None) -> NoReturn:
        raise FormulaError(problem, self._text, (token or self._next).start)
