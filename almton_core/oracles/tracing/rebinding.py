"""A private copy of the user's function, in which names such as np.asarray can take traced arrays.

NumPy offers no hook for the functions that make arrays, and SciPy none for its Python functions. The copy
runs the same code, but looks its names up through `Rebinder`. No module and no function is changed, and what
the copy assigns to an attribute, a global or a cell reaches the real one.
"""

import builtins
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any
from weakref import ref

import numpy as np

from almton_core.oracles.tracing.callers import LIBRARIES, is_users, package
from almton_core.oracles.tracing.distributions import FORMULA_MODULES, Distribution
from almton_core.oracles.tracing.replacements import SCALAR_TYPES, replacement, with_lists_lifted
from almton_core.oracles.tracing.tape import Tape
from almton_core.oracles.tracing.traced import FUNCTIONS, Traced

_DATA = frozenset({int, float, str, bool, type(None), tuple, list, dict, np.ndarray, np.float64, Traced})
_OPERATORS = ("add", "sub", "mul", "truediv", "pow", "matmul", "floordiv", "mod", "and", "or")
_PROTOCOLS = """call getitem setitem delitem len iter next reversed contains bool float int index array enter
    exit repr str format hash eq ne lt le gt ge neg pos abs invert delattr fspath"""
# The special methods, which Python looks up on a proxy's class.
SPECIAL = frozenset(f"__{side}{name}__" for name in _OPERATORS for side in ("", "r", "i"))
SPECIAL |= {f"__{name}__" for name in _PROTOCOLS.split()}
# What is known of this many classes is kept, as libraries make many short runs on the same ones.
CLASSES_KEPT = 256


class Rebinder:
    """Gives the stand-in for each object that the user's code names, while a rebound trace runs."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._names = {"float": SCALAR_TYPES[id(float)], "__import__": self._import, "super": self._super}
        self._builtins = vars(builtins) | self._names if tape.rebound else {}
        self._namespaces: dict[int, _Globals] = {}
        # Each real cell that has a copy: both, and what the copy was given.
        self._cells: dict[int, list[Any]] = {}
        self._known: dict[int, Any] = {}

    def __enter__(self) -> "Rebinder":
        return self

    def __exit__(self, *_: object) -> None:
        self.tape.close()
        for names in self._namespaces.values():
            names.pass_on()
        for cell, copy, given in self._cells.values():
            if copy != CellType() and copy.cell_contents is not given:
                cell.cell_contents = self.original(copy.cell_contents)
            copy.cell_contents = cell.cell_contents
        self._builtins.update({name: getattr(builtins, name) for name in self._names})
        for each in (self._names, self._namespaces, self._cells, self._known):
            each.clear()

    def __call__(self, value: Any) -> Any:
        tape = self.tape
        if type(value) in _DATA or tape.has_ended or not tape.rebound or self.original(value) is not value:
            return value
        if (found := self._known.get(id(value), SCALAR_TYPES.get(id(value)))) is not None:
            return found
        found = replacement(self.tape, value) or self._stand_in(value)
        return value if found is value else self._keep(value, found)

    def _keep(self, value: Any, stand_in: Any) -> Any:
        self._known[id(value)] = self.register(stand_in, lambda: value)
        return stand_in

    def register(self, stand_in: Any, original: Callable[[], Any]) -> Any:
        """Note what should take the stand-in's place, if the user's objects keep it."""
        self.tape.stand_ins.append(weak := ref(stand_in))
        self.tape.originals[id(stand_in)] = weak, original
        return stand_in

    def original(self, value: Any) -> Any:
        return value if type(value) is Distribution else self.tape.original(value)

    def _stand_in(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType:
            is_formula = value.__globals__.get("__name__") in FORMULA_MODULES
            return self._copy(value) if is_formula or is_users(value) else value
        if kind is partial:
            return partial(self(value.func), *map(self, value.args), **value.keywords)
        if kind is MethodType:
            if type(owner := self(value.__self__)) is Distribution and value.__name__[0] != "_":
                return getattr(owner, value.__name__)
            if (function := self(value.__func__)) is not value.__func__:
                is_ready = isinstance(owner, type) or issubclass(type(owner), _Proxy)
                return MethodType(function, owner if is_ready else self.proxy(value.__self__))
        # NumPy does not look inside lists for traced entries, as in np.sum([r1**2, r2**2]).
        elif kind is type(np.sum) and value in FUNCTIONS:
            return partial(with_lists_lifted, value)
        elif (stats := sys.modules.get("scipy.stats")) is not None and hasattr(kind, "logcdf"):
            if isinstance(value, stats.rv_continuous | stats.rv_discrete):
                return Distribution(self, value)
            if isinstance(value, stats.distributions.rv_frozen):
                return Distribution(self, value.dist, (value.args, value.kwds), value)
        elif issubclass(kind, ModuleType | np.ufunc) or _needs_proxy(value):
            return self.proxy(value)
        return value

    def proxy(self, real: Any) -> Any:
        proxy: Any = object.__new__(_proxy_class(type(real)))  # type: ignore[arg-type]
        _TARGET.__set__(proxy, (real, self))
        # A frozen class assigns through object.__setattr__.
        if type(attributes := getattr(real, "__dict__", None)) is dict:
            object.__setattr__(proxy, "__dict__", attributes)
        return self.register(proxy, lambda: real)

    def _copy(self, function: FunctionType) -> FunctionType:
        names, cells = function.__globals__, function.__closure__ or ()
        if id(names) not in self._namespaces:
            self._namespaces[id(names)] = _Globals(names, self, self._builtins)
        # Cells compare equal when both are empty. One that holds data is shared with the real function.
        new = [c for c in cells if id(c) not in self._cells and c != CellType() and self._is_replaced(c)]
        self._cells |= {id(cell): [cell, CellType(), None] for cell in new}
        closure = tuple(self._cells[id(cell)][1] if id(cell) in self._cells else cell for cell in cells)
        twin = FunctionType(function.__code__, self._namespaces[id(names)], None, None, closure)
        # Kept before its cells are filled, since one of them may hold the function itself.
        self._keep(function, twin)
        twin.__defaults__ = tuple(map(self, function.__defaults__ or ()))
        twin.__kwdefaults__, twin.__dict__ = function.__kwdefaults__, function.__dict__
        for entry in (self._cells[id(cell)] for cell in new):
            entry[1].cell_contents = entry[2] = self(entry[0].cell_contents)
        return twin

    def _is_replaced(self, cell: CellType) -> bool:
        return callable(held := cell.cell_contents) or self(held) is not held

    def _super(self, *args: Any) -> Any:
        caller = sys._getframe(1)
        args = args or (caller.f_locals["__class__"], caller.f_locals[caller.f_code.co_varnames[0]])
        found = super(*map(self.original, args))
        return found if self.tape.has_ended else self.proxy(found)

    def _import(self, *args: Any, **options: Any) -> Any:
        return self(builtins.__import__(*args, **options))


def _needs_proxy(value: Any) -> bool:
    """Whether it is of the user's own class, and leads to code. A mere token must keep its identity."""
    if (has_code := _has_code(type(value))) is None:  # type: ignore[arg-type]
        return False
    return has_code or any(type(each) not in _DATA for each in getattr(value, "__dict__", {}).values())


@lru_cache(CLASSES_KEPT)
def _has_code(kind: Any) -> bool | None:
    """None for a class with a compiled or library base, whose own code would reject a proxy."""
    if not issubclass(kind, type) and is_users(getattr(kind, "__call__", None)):  # noqa: B004
        return True
    classes = [each for each in kind.__mro__[:-1] if each.__module__ not in ("abc", "typing")]
    if not classes or any(package(c.__module__) in LIBRARIES or "__new__" in vars(c) for c in classes):
        return None
    return any(
        name[:2] != "__" and type(item) not in _DATA for c in classes for name, item in vars(c).items()
    )


class _Globals(dict[str, Any]):
    """A module's names, each replaced by its stand-in when it is looked up."""

    def __init__(self, real: dict[str, Any], rebinder: Rebinder, builtin_names: dict[str, Any]) -> None:
        own = {name: real.get(name) for name in ("__name__", "__package__", "__spec__")}
        super().__init__(own, __builtins__=builtin_names)
        self._real, self._rebinder, self._own = real, rebinder, len(self)

    def __missing__(self, name: str) -> Any:
        if len(self) > self._own:
            self.pass_on()
        return self._real[name] if self._rebinder.tape.has_ended else self._rebinder(self._real[name])

    def pass_on(self) -> None:
        """Move what the code has assigned, which Python stores here with no hook, to the real module."""
        for name in list(self)[self._own :]:
            self._real[name] = self._rebinder.original(self.pop(name))


class _Proxy:
    """A module or object whose attributes are replaced by their stand-ins when they are read."""

    __slots__ = ("__dict__", "__weakref__", "target")

    def __getattribute__(self, name: str) -> Any:
        real, rebind = _TARGET.__get__(self)
        if rebind.tape.has_ended:
            return getattr(real, name)
        if type(found := getattr(type(real), name, None)) is property and is_users(found.fget):
            return rebind(found.fget)(self)
        return rebind(getattr(real, name))

    def __setattr__(self, name: str, value: Any) -> None:
        real, rebind = _TARGET.__get__(self)
        if type(found := getattr(type(real), name, None)) is property and is_users(found.fset):
            rebind(found.fset)(self, value)
        else:
            setattr(real, name, rebind.original(value))


_TARGET = vars(_Proxy)["target"]


def _forwarded(name: str) -> Callable[..., Any]:
    def method(self: _Proxy, /, *args: Any, **options: Any) -> Any:
        real, rebind = _TARGET.__get__(self)
        if type(real) is np.ufunc and name == "__call__":
            return with_lists_lifted(real, *args, **options)
        if (rebound := rebind(own := getattr(real, name))) is own:
            return own(*map(rebind.original, args), **options)
        return rebound(*args, **options)

    return method


@lru_cache(CLASSES_KEPT)
def _proxy_class(kind: Any) -> type:
    names = {name for base in kind.__mro__ for name in SPECIAL if name in vars(base)}
    return type("Proxy", (_Proxy,), {"__slots__": (), **{name: _forwarded(name) for name in names}})
