"""The starts, bounds and fixed values of a model's parameters: by position or by name, as numbers or maps."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Mask, is_labelled
from almton_core.calls.fit_arguments import sides_of
from almton_core.data.containers import columns_of, opened
from almton_core.data.layout import Layout
from almton_core.fitting.report import parameter_labels

Guess = Callable[[Any, Any], Any]
NO_SIGNATURE = "The signature of f does not show the number of parameters. Give p0 as a sequence."


class Signature(NamedTuple):
    """The `names` that follow xdata. So many are `required`, and if it `is_open` it takes any number more."""

    names: list[str]
    required: int
    is_open: bool

    @classmethod
    def of(cls, f: Callable[..., Any]) -> "Signature":
        if type(f) is FunctionType and not f.__dict__:
            # Far quicker than a signature, and the same if nothing has been wrapped.
            code = f.__code__
            names = list(code.co_varnames[1 : code.co_argcount])
            return cls(
                names, len(names) - len(f.__defaults__ or ()), bool(code.co_flags & inspect.CO_VARARGS)
            )
        try:
            parameters = inspect.signature(f).parameters.values()
        except (TypeError, ValueError):
            return cls([], 0, True)
        named = [each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD][1:]
        required = [each for each in named if each.default is each.empty]
        is_open = any(each.kind == each.VAR_POSITIONAL for each in parameters)
        return cls([each.name for each in named], len(required), is_open)

    @property
    def shows_count(self) -> bool:
        return bool(self.names) and self.required == len(self.names) and not self.is_open

    def places(self, count: int, fixed: Any) -> tuple[int, list[int]]:
        """How many parameters there are, and which a sequence of so many values is for.

        One that is too short for f, by as many as are fixed, lists the others.
        """
        free = [j for j, name in enumerate(self.names) if name not in fixed]
        is_short = count < self.required or any(name in fixed for name in self.names[count:])
        if fixed and is_short and count == len(free):
            return len(self.names), free
        return count, list(range(count))


class Naming(NamedTuple):
    """The parameters' names, and which are `fixed` and which `shared`, if any are."""

    signature: Signature
    names: list[str]
    fixed: Mask | None = None
    shared: Mask | None = None

    def sharing(self, shared: Any) -> "Naming":
        if isinstance(shared, Mapping) or not (shared is None or isinstance(shared, Iterable)):
            raise TypeError(f'shared must be a list of names, as in ["rate"], not {shared!r:.60}.')
        flags = np.zeros(len(self.names), bool)
        for name in [shared] if isinstance(shared, str) else () if shared is None else shared:
            j = place_of(name, self.names, "shared")
            if self.fixed is not None and self.fixed[j]:
                raise ValueError(f"{name} is both fixed and shared. Leave it out of one.")
            flags[j] = True
        return self._replace(shared=flags if flags.any() else None)

    def fill(self, start: Array, guessed: Any) -> None:
        """Put in what the user's guess has returned."""
        if isinstance(guessed, dict):
            for name, value in guessed.items():
                start[place_of(name, self.names, "The guess p0")] = value
        elif (count := len(guessed) if hasattr(guessed, "__len__") else 1) == len(self.names):
            start[:] = guessed
        else:
            fixed = [] if self.fixed is None else [self.names[j] for j in np.flatnonzero(self.fixed)]
            n, places = self.signature.places(count, fixed)
            if n != len(self.names):
                raise ValueError(
                    f"The guess p0 must return {len(self.names)} values or a dictionary, not {count}."
                )
            start[places] = guessed


class Parameters(NamedTuple):
    """Each array is a vector, or has a row for each problem. A fixed parameter has equal bounds."""

    naming: Naming
    start: Array
    lower: Array
    upper: Array


def place_of(name: Any, names: Sequence[str], argument: str) -> int:
    if name not in names:
        raise ValueError(f"{argument} names {name!r}, which is no parameter of f. It has {', '.join(names)}.")
    return names.index(name)


def read_parameters(signature: Signature, p0: Any, bounds: Any, fixed: Any, layout: Layout) -> Parameters:
    """p0 is no function. For a guess, it is what that returns for some problem, or None."""
    fixed = {} if fixed is None else _by_name(fixed, signature.names, is_forced=True)
    if not isinstance(fixed, Mapping):
        raise TypeError(
            f'fixed must be a dictionary of names and values, as in {{"rate": 1.0}}, not {fixed!r:.60}.'
        )
    given = {} if p0 is None else _by_name(p0, signature.names)
    if isinstance(given, Mapping):
        if not signature.names:
            raise ValueError(NO_SIGNATURE)
        names = signature.names
        starts = {
            place_of(name, names, "p0"): _entry(each, "p0", name, layout) for name, each in given.items()
        }
    else:
        entries = entries_of(given, "p0", layout, signature)
        n, places = signature.places(len(entries), fixed)
        names = parameter_labels(signature.names, n)
        starts = dict(zip(places, entries, strict=True))
    if not names or not all(np.isfinite(each) for each in starts.values() if not each.ndim):
        raise ValueError(f"p0 must hold a finite value for each parameter, not {p0!r:.60}.")
    lows, highs = _limits(bounds, names, layout)
    for name, value in fixed.items():
        j = place_of(name, names, "fixed")
        starts[j] = _entry(value, "fixed", name, layout)
        if not (starts[j].ndim or np.isfinite(starts[j])):
            raise ValueError(f"fixed must hold a finite value for {name}, not {value!r:.60}.")
        is_outside = (starts[j] < lows[j]) | (starts[j] > highs[j])
        if isinstance(bounds, Mapping) and is_outside.any():
            raise ValueError(f"{name} is fixed outside its own bounds. Leave it out of bounds.")
        lows[j] = highs[j] = starts[j]
    start = [starts[j] if j in starts else default_start(lows[j], highs[j]) for j in range(len(names))]
    is_fixed = np.array([name in fixed for name in names]) if fixed else None
    return Parameters(Naming(signature, names, is_fixed), joined(start), joined(lows), joined(highs))


def _by_name(given: Any, names: list[str], *, is_forced: bool = False) -> Any:
    """A dictionary, if it is a table or series whose labels are parameters. Other columns are ignored."""
    if isinstance(given, Mapping) and not is_labelled(given):
        return given
    columns = columns_of(given)
    if columns is None and is_labelled(given) and hasattr(given, "index"):
        columns = given.to_dict()
    if columns and (columns.keys() <= set(names) or is_forced):
        return columns
    return (
        {name: columns[name] for name in names}
        if columns and names and set(names) <= columns.keys()
        else given
    )


def _entry(value: Any, argument: str, name: Any, layout: Layout) -> Array:
    """One parameter's number, or one for each problem."""
    if type(value) in (float, int):
        return np.array(value, float)
    return layout.per_problem(value, f"{argument}[{name!r}]")


def entries_of(
    given: Any, argument: str, layout: Layout, signature: Signature, missing: float = math.nan
) -> list[Array]:
    """From a number or a map for each parameter, or from an array with a row for each problem."""
    if isinstance(given, list | tuple) and _lists_parameters(given, layout, signature):
        return [
            _entry(missing if each is None else each, argument, j, layout) for j, each in enumerate(given)
        ]
    source = opened(given, argument)
    source = source._replace(values=source.loaded(argument))
    shape = source.values.shape
    if not layout.shape:
        return list(layout.per_problem(source, argument, shape).ravel())
    own = [k for k, dim in enumerate(source.dims) if dim not in layout.labels.dims]
    if source.dims and len(own) < len(source.dims) and layout.labels.are_named:
        n = shape[own[0]] if own else 1
    else:
        n = shape[-1] if shape else 1
    entries = list(layout.per_problem(source, argument, (n,)).T)
    if len(own) == 1 and source.labels is not None:
        labels = [each.tolist() for each in source.labels.keys(source.dims[own[0]]).values()]
        if len(labels) == 1 and set(labels[0]) == set(signature.names[:n]):
            return [entries[labels[0].index(name)] for name in signature.names[:n]]
    return entries


def _lists_parameters(given: Sequence[Any], layout: Layout, signature: Signature) -> bool:
    """Whether a list has an entry for each parameter. If it may also be rows for the problems, it is."""
    shapes = {() if each is None or type(each) is float else np.shape(each) for each in given}
    if shapes <= {()} or not layout.shape:
        return shapes <= {()}
    if len(shapes) > 1 or any(set(getattr(each, "dims", ())) >= set(layout.labels.dims) for each in given):
        return True
    [shape] = shapes
    whole = (len(given), *shape)
    is_rows = all(own in (1, other) for own, other in zip(whole[-2::-1], layout.shape[::-1], strict=False))
    is_too_wide = bool(signature.names) and not signature.is_open and whole[-1] > len(signature.names)
    may_be_maps = signature.is_open or len(given) <= len(signature.names)
    return may_be_maps and (is_too_wide or not is_rows) and (shape == layout.shape or is_too_wide)


def _limits(bounds: Any, names: list[str], layout: Layout) -> tuple[list[Array], list[Array]]:
    n = len(names)
    sides = [np.array(-math.inf)] * n, [np.array(math.inf)] * n
    if bounds is None:
        return sides
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            j = place_of(name, names, "bounds")
            if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
                raise ValueError(
                    f"bounds[{name!r}] must be (low, high), with None for no limit, not {pair!r:.60}."
                )
            for side, limit in zip(sides, pair, strict=True):
                side[j] = side[j] if limit is None else _entry(limit, "bounds", name, layout)
    else:
        for side, limits in zip(sides, sides_of(bounds), strict=True):
            side[:] = side if limits is None else _side(limits, side, names, layout)
    check_limits(*sides, names)
    return sides


def _side(limits: Any, missing: list[Array], names: list[str], layout: Layout) -> list[Array]:
    if isinstance(limits := _by_name(limits, names), Mapping):
        named = {place_of(name, names, "bounds"): each for name, each in limits.items()}
        limits = [named.get(j) for j in range(len(names))]
        return [
            other if each is None else _entry(each, "bounds", name, layout)
            for name, each, other in zip(names, limits, missing, strict=True)
        ]
    if isinstance(limits, np.ndarray) and limits.dtype == object:
        limits = limits.tolist()
    entries = entries_of(limits, "bounds", layout, Signature(names, len(names), False), float(missing[0]))
    return one_for_each(entries, len(names))


def one_for_each(limits: list[Array], n: int) -> list[Array]:
    if len(limits) not in (1, n):
        raise ValueError(f"bounds has {len(limits)} limits on one side, but there are {n} variables.")
    return limits * (n // len(limits))


def check_limits(lows: list[Array], highs: list[Array], names: Sequence[str]) -> None:
    """Those that all problems share. Any other fault is that of its problem."""
    for name, low, high in zip(names, lows, highs, strict=True):
        if not (low.ndim or high.ndim or (low <= high and low < math.inf and high > -math.inf)):
            raise ValueError(
                f"bounds of {name} are ({low}, {high}). Give low <= high, with None for no limit."
            )


def joined(entries: list[Array]) -> Array:
    """A vector, or a row for each problem if any entry is a map."""
    if not any(each.ndim for each in entries):
        return np.array(entries, float)
    return np.stack(np.broadcast_arrays(*entries), axis=-1)


def default_start(lower: Array, upper: Array) -> Array:
    """SciPy's start: 1, or the middle between two bounds, or 1 inside a single one."""
    if not (lower.ndim or upper.ndim) and lower == -upper == -math.inf:
        return np.array(1.0)
    has_low, has_high = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(has_low, lower, 0.0), np.where(has_high, upper, 0.0)
    return np.select([has_low & has_high, has_high], [0.5 * low + 0.5 * high, high - 1.0], low + 1.0)
