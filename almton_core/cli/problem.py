"""What `almton minimize` is asked to solve: a function, its variables, and where to start."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.cli.console import InputError
from almton_core.cli.formula import parse_formula
from almton_core.cli.starts import PerVariable, read_bounds, read_box, read_point
from almton_core.cli.user_file import load_function, split_reference


@dataclass(frozen=True)
class Problem:
    """`text` is the objective as typed. `box` and `bounds` have a row (low, high) for each variable."""

    text: str
    fun: Any
    file: Path | None
    variables: tuple[str, ...]
    x0: Array | None
    box: Array | None
    bounds: Array | None = None


def read_problem(
    text: str, x0_text: str | None, box_text: str | None, bounds_text: str | None = None
) -> Problem:
    x0 = None if x0_text is None else read_point(x0_text)
    box = None if box_text is None else read_box(box_text)
    given: list[PerVariable[Any]] = [option for option in (x0, box) if option is not None]
    names = next((option.names for option in given if option.names), None)

    fun: Any
    if (reference := split_reference(text)) is None:
        fun, file = parse_formula(text, names), None
        variables = fun.variables
        if not variables:
            raise InputError("The formula has no variables. If e or pi is one, name it: --x0 e=1.")
        if not given:
            raise InputError(f"Give a start for {_listed(variables)} with --x0, or ranges with --box.")
    else:
        if not given:
            raise InputError("Give a start with --x0, or a range for each variable with --box.")
        fun, file = load_function(*reference), reference[0]
        variables = names or tuple(f"x[{index}]" for index in range(len(given[0].values)))

    if box is not None and box.names is None and len(box.values) == 1:
        box = PerVariable(box.values * len(variables), None)
    start, ranges = _in_order("--x0", x0, variables), _in_order("--box", box, variables)
    bounds = None if bounds_text is None else _bounds(read_bounds(bounds_text), variables)
    return Problem(text, fun, file, variables, start, ranges, bounds)


def _bounds(given: PerVariable[tuple[float, float]], variables: tuple[str, ...]) -> Array | None:
    """One range serves every variable. With names, those that are left out have no bounds."""
    if given.names is None:
        values = given.values * len(variables) if len(given.values) == 1 else given.values
        return _in_order("--bounds", PerVariable(values, None), variables)
    if unknown := [name for name in given.names if name not in variables]:
        raise InputError(f"--bounds names {unknown[0]}, but the variables are {_listed(variables)}.")
    by_name = dict(zip(given.names, given.values, strict=True))
    return np.array([by_name.get(name, (-np.inf, np.inf)) for name in variables])


def _in_order(option: str, given: PerVariable[Any] | None, variables: tuple[str, ...]) -> Array | None:
    if given is None:
        return None
    if (count := len(given.values)) != len(variables):
        raise InputError(
            f"{option} has {count} {'entry' if count == 1 else 'entries'}, but needs {len(variables)}, "
            f"for {_listed(variables)}."
        )
    if given.names is None:
        return np.array(given.values)
    if set(given.names) != set(variables):
        raise InputError(f"{option} must name the same variables as --x0: {_listed(variables)}.")
    by_name = dict(zip(given.names, given.values, strict=True))
    return np.array([by_name[name] for name in variables])


def _listed(variables: tuple[str, ...]) -> str:
    return ", ".join(variables if len(variables) <= 12 else [*variables[:10], "...", variables[-1]])
