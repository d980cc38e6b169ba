"""How a call of NumPy on a stand-in reaches its traceable version, or is refused."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.oracles.graph.linear import reshape
from almton_core.oracles.graph.nodes import Node
from almton_core.oracles.graph.program_operations import builder_of
from almton_core.oracles.tracing.tape import STALE_ARRAY, UntraceableError
from almton_core.oracles.tracing.traced import (
    FUNCTIONS,
    UFUNCS,
    Traced,
    apply,
    data,
    is_live,
    numbers_of,
    on_numbers,
    settle,
    tape_in,
    traced_call,
)

_SAME_AS_FUNCTION = frozenset({
    "sum", "mean", "prod", "var", "std", "max", "min", "cumsum", "cumprod", "dot", "trace", "all",
    "any", "ravel", "squeeze", "swapaxes", "diagonal", "repeat", "take", "copy", "conj", "conjugate",
    "argmax", "argmin", "argsort", "nonzero", "round",
})  # fmt: skip


def _array_ufunc(self: Traced, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    name, real, out = ufunc.__name__, getattr(ufunc, method), options.get("out", (None,))[0]
    if method == "__call__" and name in UFUNCS and options.keys() <= {"dtype", "out"}:
        result = apply(ufunc, *inputs)
        result = result if options.get("dtype") is None else result.astype(options["dtype"])
    elif method == "__call__" and not options and (build := _borrowed(ufunc, inputs)) is not None:
        result = traced_call(partial(record, build, ufunc), ufunc, inputs, {})
    elif method in FUNCTIONS and not self.tape.closed:
        options.pop("out", None)
        result = traced_call(partial(FUNCTIONS[method], ufunc), real, inputs, options)
    else:
        name = name if method == "__call__" else f"{name}.{method}"
        result = on_numbers(real, f"fun calls {name}, which cannot be traced", inputs, options)
        return result if out is None else out
    if out is None:
        return result
    if type(out) is Traced:
        out[...] = result
        return out
    np.copyto(out, numbers_of(result))
    if not is_live(result):
        return out
    if out is not inputs[0] or out.base is not None:
        result.tape.refuse(STALE_ARRAY)
        return out
    # `total += x` binds its name to what is returned.
    result.tape.supersede(out, stand_in := result.astype(out.dtype))
    return stand_in


def _borrowed(ufunc: Any, inputs: Any) -> Callable[..., Node] | None:
    """A program runs any ufunc of doubles by that ufunc's own loop."""
    tape = tape_in(inputs)
    if tape is None or not tape.is_for_program or not isinstance(ufunc, np.ufunc) or ufunc.signature:
        return None
    return builder_of(ufunc) if "d" * ufunc.nin + "->d" in ufunc.types else None


def _array_function(self: Traced, function: Any, types: Any, args: Any, options: Any) -> Any:
    if function in FUNCTIONS and tape_in([self, args, *options.values()]):
        return traced_call(FUNCTIONS[function], function, args, options)
    reason = f"fun calls {function.__module__}.{function.__name__}, which cannot be traced"
    # Without the dispatch, which would come back here for stand-ins in a container of another kind.
    return on_numbers(getattr(function, "_implementation", function), reason, args, options)


def _getattr(self: Traced, name: str) -> Any:
    if self.tape.closed and not name.startswith("_"):
        return getattr(self.value, name)
    if name == "clip":
        # Before NumPy 2.1, the function has neither the method's keywords nor its defaults.
        return lambda min=None, max=None, **options: np.clip(self, min, max, **options)
    if name in _SAME_AS_FUNCTION:
        return lambda *args, **options: getattr(np, name)(self, *args, **options)
    if name.startswith("_") or not hasattr(np.ndarray, name):
        raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
    if not callable(found := getattr(self.numbers(f"fun uses the array's .{name}"), name)):
        return found
    reason = f"fun calls the array's .{name}, which cannot be traced"
    return lambda *args, **options: on_numbers(
        getattr(type(self.value), name), reason, (self, *args), options
    )


for _hook in (_array_ufunc, _array_function, _getattr):
    setattr(Traced, f"_{_hook.__name__}__", _hook)


def as_array(value: Any) -> Any:
    """A traced array if the value depends on x, and otherwise a NumPy or sparse one."""
    value = settle(value)
    return value if type(value) is Traced or sparse.issparse(value) else np.asarray(value)


def written_to(array: Any, *values: Any) -> Traced:
    """The array that a function writes these values into. In a rebound trace, more arrays can take them."""
    if type(array) is not Traced:
        if (tape := tape_in(values)) is not None:
            tape.refuse(STALE_ARRAY)
        raise UntraceableError(STALE_ARRAY)
    return array


def record(build: Callable[..., Node], compute: Callable[..., Any], *inputs: Any) -> Any:
    """One operation: `build` makes its node from those of the inputs, and `compute` its numbers."""
    inputs = tuple(map(as_array, inputs))
    if (tape := tape_in(inputs)) is None:
        return compute(*inputs)
    node = build(*[each.node if type(each) is Traced else data(each) for each in inputs])
    tape.charge(node, node.size)
    value = np.asarray(compute(*map(numbers_of, inputs)))[()]
    return Traced(tape, value, reshape(node, value.shape)) if value.size and not tape.refusal else value
