"""A private copy of the user's function, in which names such as np.asarray can take traced arrays.

NumPy offers no hook for the functions that make arrays, and SciPy none for its Python functions. The copy
runs the same code, but looks its names up through `Rebinder`. No module and no function is changed.
"""

import builtins
import math
import sys
from functools import partial
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from almton_core.oracles.graph.nodes import constant
from almton_core.oracles.tracing.belongings import LIBRARIES, is_users
from almton_core.oracles.tracing.dispatch import traced_call
from almton_core.oracles.tracing.distributions import Distribution
from almton_core.oracles.tracing.functions import filled_like
from almton_core.oracles.tracing.replacements import REPLACEMENTS, SCALAR_TYPES, exact_sum
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import FUNCTIONS, Traced, lift, tape_in

# The special methods that a class may define and still be reached through its attributes alone.
PLAIN_METHODS = frozenset(
    f"__{name}__"
    for name in ("init", "post_init", "repr", "eq", "hash", "setattr", "delattr", "replace", "annotate_func")
)


class Rebinder:
    """Gives the stand-in for each object that the user's code names, during one trace."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._builtins = vars(builtins) | {
            "float": SCALAR_TYPES[id(float)],
            "__import__": self._import,
            "super": self._super,
        }
        self._namespaces: dict[int, _Globals] = {}
        # The originals are kept too, so that no id is used twice.
        self._known: dict[int, tuple[Any, Any]] = {}
        stand_ins: list[tuple[Any, Any]] = [
            (np.array, self._array),
            (math.fsum, exact_sum),
            (np.full, lambda shape, fill_value, dtype=None: self._full(shape, fill_value, dtype)),
            (np.full_like, partial(filled_like, tape)),
            (np.r_, _Concatenator(np.r_, np.atleast_1d, 0)),
            (np.c_, _Concatenator(np.c_, lambda a: np.reshape(a, (-1, 1)) if np.ndim(a) < 2 else a, -1)),
            *(
                (each, partial(self._as_array, each))
                for each in (np.asarray, np.asanyarray, np.ascontiguousarray)
            ),
            *((each, partial(self._writable, each)) for each in (np.zeros, np.ones, np.eye, np.identity)),
            *((each, partial(self._writable, each)) for each in (np.zeros_like, np.ones_like)),
            (np.empty, partial(self._writable, np.zeros)),
            (np.empty_like, partial(self._writable, np.zeros_like)),
        ]
        for module, table in REPLACEMENTS.items():
            for name, traced in table.items():
                if (real := getattr(sys.modules.get(module), name, None)) is not None:
                    stand_ins.append((real, partial(_if_traced, real, traced)))
        self._known.update({id(real): (real, stand_in) for real, stand_in in stand_ins})

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._known:
            self._known[id(value)] = value, self._stand_in(value)
        return self._known[id(value)][1]

    def _stand_in(self, value: Any) -> Any:
        if id(value) in SCALAR_TYPES:
            return SCALAR_TYPES[id(value)]
        if type(value) is _Namespace:
            return value
        if isinstance(value, ModuleType):
            return _Namespace(value, self)
        if isinstance(value, partial):
            return partial(self(value.func), *map(self, value.args), **value.keywords)
        if isinstance(value, MethodType):
            if isinstance(owner := self(value.__self__), Distribution):
                return getattr(owner, value.__name__)
            if is_users(value.__func__) and not isinstance(value.__self__, type):
                return MethodType(
                    self(value.__func__), owner if type(owner) is _Namespace else _Namespace(owner, self)
                )
        elif isinstance(value, FunctionType):
            return self._copy(value) if is_users(value) else value
        elif (stats := sys.modules.get("scipy.stats")) is not None and hasattr(type(value), "logcdf"):
            if isinstance(value, stats.rv_continuous | stats.rv_discrete):
                return Distribution(value)
            if isinstance(value, stats.distributions.rv_frozen):
                return Distribution(value.dist, value.args, value.kwds)
        elif callable(value) and not isinstance(value, type | BuiltinFunctionType):
            return self._callable_object(value)
        elif _is_plain_object(value):
            return _Namespace(value, self)
        return value

    def _callable_object(self, value: Any) -> Any:
        if is_users(type(value).__call__):
            return _Namespace(value, self)
        # NumPy does not look inside lists for traced entries, as in np.sum([r1**2, r2**2]).
        if isinstance(value, np.ufunc):
            return _Namespace(value, self)
        if type(value) is type(np.sum) and value in FUNCTIONS:
            return partial(_with_lists_lifted, value)
        return value

    def _copy(self, function: FunctionType) -> FunctionType:
        names = function.__globals__
        if id(names) not in self._namespaces:
            self._namespaces[id(names)] = _Globals(names, self, self._builtins)
        cells = function.__closure__ or ()
        closure = tuple(self._known.setdefault(id(cell), (cell, CellType()))[1] for cell in cells)
        twin = FunctionType(function.__code__, self._namespaces[id(names)], None, None, closure)
        # Entered before its cells are filled, since one of them may hold the function itself.
        self._known[id(function)] = function, twin
        twin.__defaults__ = tuple(map(self, function.__defaults__ or ()))
        twin.__kwdefaults__, twin.__dict__ = function.__kwdefaults__, function.__dict__
        for cell, copy in zip(cells, closure, strict=True):
            # Cells compare equal when both are empty.
            if copy == CellType() and cell != CellType():
                copy.cell_contents = self(cell.cell_contents)
        return twin

    def _super(self, *args: Any) -> Any:
        caller = sys._getframe(1)
        args = args or (caller.f_locals["__class__"], caller.f_locals[caller.f_code.co_varnames[0]])
        return _Namespace(super(*args), self)

    def _import(self, *args: Any, **options: Any) -> Any:
        return self(builtins.__import__(*args, **options))

    def _writable(self, make: Any, *args: Any, **options: Any) -> Any:
        """A new array of floats that traced values can be assigned to."""
        array = make(*args, **options)
        if isinstance(array, Traced) or array.dtype.kind not in "fO" or self._tape.closed:
            return array
        if array.dtype == object:
            return lift(self._tape, array.astype(float))
        return (
            Traced(self._tape, array, constant(array.copy()))
            if array.dtype == np.float64 and array.size
            else array
        )

    def _full(self, shape: Any, fill_value: Any, dtype: Any) -> Any:
        like = np.asarray(fill_value) if tape_in(fill_value) is None else np.zeros(())
        return filled_like(self._tape, like, fill_value, dtype, shape=shape)

    def _array(self, object: Any, dtype: Any = None, *, ndmin: int = 0, **options: Any) -> Any:
        if tape_in(object) is None:
            return self._writable(np.array, object, dtype, ndmin=ndmin, **options)
        array = self._as_array(np.array, object, dtype, **({"copy": True} | options))
        return array.reshape((1,) * (ndmin - array.ndim) + array.shape)

    def _as_array(self, real: Any, a: Any, dtype: Any = None, **options: Any) -> Any:
        if tape_in(a) is None:
            return real(a, dtype, **options)
        if options.keys() - {"copy", "order"}:
            self._tape.refuse(f"fun calls {real.__name__} with {', '.join(options)}", final=True)
        array = lift(self._tape, a)
        return (
            array
            if dtype is None and not options.get("copy")
            else array.astype(dtype or array.dtype, copy=bool(options.get("copy")))
        )


def _is_plain_object(value: Any) -> bool:
    """Whether it is of the user's own class and is used only through its attributes."""
    classes = type(value).__mro__[:-1]
    return bool(classes) and all(
        str(each.__module__).partition(".")[0] not in LIBRARIES
        and all(
            name in PLAIN_METHODS
            for name, member in vars(each).items()
            if name[:2] == "__" and callable(member)
        )
        for each in classes
    )


def _if_traced(real: Any, traced: Any, /, *args: Any, **options: Any) -> Any:
    if tape_in([*args, *options.values()]) is None:
        return real(*args, **options)
    return traced_call(traced, real, args, options)


def _with_lists_lifted(function: Any, /, *args: Any, **options: Any) -> Any:
    def lifted(value: Any) -> Any:
        tape = None if isinstance(value, Traced) else tape_in(value)
        return value if tape is None else lift(tape, value)

    if function is np.block:
        return FUNCTIONS[function](*args) if tape_in(args) else function(*args)
    if getattr(function, "__name__", "").endswith(("concatenate", "stack", "select", "multi_dot")):
        return function([lifted(each) for each in args[0]], *args[1:], **options)
    return function(*map(lifted, args), **options)


class _Concatenator:
    """np.r_ and np.c_."""

    def __init__(self, real: Any, prepare: Any, axis: int) -> None:
        self._real, self._prepare, self._axis = real, prepare, axis

    def __getitem__(self, parts: Any) -> Any:
        if (tape := tape_in(parts)) is None:
            return self._real[parts]
        parts = parts if type(parts) is tuple else (parts,)
        if any(isinstance(each, str | slice) for each in parts):
            tape.refuse("fun gives np.r_ or np.c_ a string or a slice", final=True)
        return np.concatenate([self._prepare(lift(tape, each)) for each in parts], self._axis)


class _Globals(dict[str, Any]):
    """A module's names, each replaced by its stand-in when it is looked up."""

    def __init__(self, real: dict[str, Any], rebinder: Rebinder, builtin_names: dict[str, Any]) -> None:
        super().__init__(
            {name: real[name] for name in ("__name__", "__package__", "__spec__") if name in real}
        )
        self["__builtins__"] = builtin_names
        self._real, self._rebinder = real, rebinder

    def __missing__(self, name: str) -> Any:
        return self._rebinder(self._real[name])


class _Namespace:
    """A module or object whose attributes are replaced by their stand-ins. Assignments stay here."""

    def __init__(self, real: Any, rebinder: Rebinder) -> None:
        self.__real, self.__rebinder = real, rebinder

    def __getattr__(self, name: str) -> Any:
        return self.__rebinder(getattr(self.__real, name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        if isinstance(self.__real, np.ufunc):
            return _with_lists_lifted(self.__real, *args, **options)
        return self.__rebinder(type(self.__real).__call__)(self, *args, **options)

    # For super() and isinstance.
    __class__ = property(lambda self: type(self.__real))
