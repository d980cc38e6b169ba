"""The oracle for a SymPy expression."""

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import missing_package
from almton_core.linalg.once import once
from almton_core.oracles.assembly import hessian_filler, third_filler
from almton_core.oracles.base import unsuited
from almton_core.oracles.imported import comes_from
from almton_core.oracles.library_oracle import ORDERS, LibraryOracle
from almton_core.problem.objective import Objective, as_value
from almton_core.views.names import natural_order

# The nonzero derivatives of one order, each under its variables' indices in descending order.
Entries: TypeAlias = dict[tuple[int, ...], Any]


class SympyOracle(LibraryOracle):
    """`fun` is an expression or a `sympy.Lambda`.

    `symbols` orders the variables: those of x, and then one for each entry of `args`. By default they
    are in the order of a Lambda's arguments, or else of their names, with x2 before x10.
    """

    name = "sympy"
    priority = 90

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return missing_package("sympy")

    def __init__(self, objective: Objective, *, symbols: Sequence[Any] | None = None) -> None:
        expression = objective.fun
        if not (comes_from(type(expression), "sympy") and hasattr(expression, "free_symbols")):
            raise unsuited(objective, 'derivatives="sympy" needs a SymPy expression as fun.')
        import sympy

        from almton_core.oracles.sympy_rules import differentiable, is_elementary

        if expression.is_Matrix or not isinstance(expression, sympy.Expr):
            raise TypeError(
                f"fun must be one expression with a real value, not a {type(expression).__name__}."
            )
        super().__init__(objective, symbols=symbols)
        if isinstance(expression, sympy.Lambda):
            symbols, expression = expression.variables if symbols is None else symbols, expression.expr
        expression = expression.doit()
        ordered = _variables(expression, symbols, objective)
        if unknown := expression.atoms(sympy.core.function.AppliedUndef):
            raise ValueError(
                f"fun has functions that are not defined: {', '.join(sorted(map(str, unknown)))}."
            )
        # Real symbols give |x| a derivative, and names of our own keep the user's out of generated code.
        self._symbols = [sympy.Symbol(f"v{i}", real=True) for i in range(len(ordered))]
        renamed = expression.xreplace(dict(zip(ordered, self._symbols, strict=True)))
        self._expression = differentiable(renamed)
        try:
            self._value = self._evaluator([self._expression])
        except NotImplementedError as error:
            raise ValueError(
                f"SymPy cannot evaluate fun in floating point ({error}). Write fun as a Python function."
            ) from error
        if not is_elementary(self._expression):
            self._find_limit()

    def _find_limit(self) -> None:
        for order, name in enumerate(("_first", "_second", "_third"), 1):
            try:
                getattr(self, name)
            except NotImplementedError as error:
                self.difference_from(order, f"SymPy cannot give the {ORDERS[order]} ({error})")
                return

    def library_value(self, x: Array) -> float:
        return as_value(self._value(x)[0])

    def derive_gradient(self, x: Array) -> Array:
        indices, values = self._first[1:]
        return np.bincount(indices[:, 0], values(x).real, x.size).astype(np.float64)

    def derive_hessian(self, x: Array) -> Any:
        return self._fill_hessian(self._second[2](x).real)

    def derive_third(self, x: Array) -> Any:
        return self._fill_third(self._third[2](x).real)

    @once
    def _first(self) -> Any:
        return self._differentiate({(): self._expression}, 1)

    @once
    def _second(self) -> Any:
        return self._differentiate(self._first[0], 2)

    @once
    def _third(self) -> Any:
        return self._differentiate(self._second[0], 3)

    @once
    def _fill_hessian(self) -> Any:
        return hessian_filler(self.objective.x0.size, *self._second[1].T)

    @once
    def _fill_third(self) -> Any:
        return third_filler(self.objective.x0.size, self._third[1])

    def _differentiate(self, entries: Entries, order: int) -> tuple[Entries, Any, Callable[[Array], Array]]:
        """The next derivatives, their indices, and the function that gives their values."""
        import sympy

        from almton_core.oracles.sympy_rules import derivative

        index = {symbol: i for i, symbol in enumerate(self._symbols[: self.objective.x0.size])}
        terms = defaultdict(list)
        # Term by term, so that a long sparse sum takes linear time.
        for key, entry in entries.items():
            for term in sympy.Add.make_args(entry):
                for symbol in term.free_symbols & index.keys():
                    if not key or index[symbol] <= key[-1]:
                        terms[(*key, index[symbol])].append(derivative(term, symbol))
        found = {key: total for key in sorted(terms) if (total := sympy.Add(*terms[key])) != 0}
        indices = np.array(list(found), dtype=np.intp).reshape(-1, order)
        return found, indices, self._evaluator(list(found.values()))

    def _evaluator(self, expressions: list[Any]) -> Callable[[Array], Array]:
        from almton_core.oracles.sympy_rules import evaluator

        function = evaluator(self._symbols, expressions, (*self.objective.x0, *self.objective.args))
        return lambda x: function(*x, *self.objective.args)


def _variables(expression: Any, symbols: Sequence[Any] | None, objective: Objective) -> list[Any]:
    if objective.jac is True:
        raise TypeError("jac=True does not apply to a SymPy expression. Leave it out.")
    if symbols is None and objective.args:
        raise TypeError("To use args with a SymPy expression, order its symbols: sympy.Lambda((x, y, a), f).")
    # x[0] counts as a variable, and the x in it does not.
    indexed = expression.atoms(sys.modules["sympy"].Indexed)
    free = expression.free_symbols - {each.base.label for each in indexed}
    ordered = (
        sorted(free, key=lambda symbol: natural_order(str(symbol))) if symbols is None else list(symbols)
    )
    if missing := free - set(ordered):
        raise ValueError(f"symbols leaves out {', '.join(sorted(map(str, missing)))}, which fun depends on.")
    if len(set(ordered)) != len(ordered):
        raise ValueError("symbols lists a symbol twice.")
    if len(ordered) != objective.x0.size + len(objective.args):
        given = f"x0 has {objective.x0.size} entries" + f" and args {len(objective.args)}" * bool(
            objective.args
        )
        raise ValueError(
            f"{given}, but fun has {len(ordered)} variables: {', '.join(map(str, ordered)):.200}."
        )
    return ordered
