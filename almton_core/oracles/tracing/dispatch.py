"""How a call of NumPy on a stand-in reaches its traceable version, or is refused."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.oracles.graph.linear import reshape
from almton_core.oracles.graph.nodes import Node
from almton_core.oracles.tracing.tape import STALE_ARRAY
from almton_core.oracles.tracing.traced import (
    FUNCTIONS,
    UFUNCS,
    Traced,
    apply,
    data,
    is_live,
    numbers_of,
    settle,
    tape_in,
)

_SAME_AS_FUNCTION = frozenset({
    "sum", "mean", "prod", "var", "std", "max", "min", "cumsum", "cumprod", "dot", "trace", "clip", "all",
    "any", "ravel", "squeeze", "swapaxes", "diagonal", "repeat", "take", "copy", "conj", "conjugate",
    "argmax", "argmin", "argsort", "nonzero", "round",
})  # fmt: skip


def _array_ufunc(self: Traced, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    name, out = ufunc.__name__, options.pop("out", (None,))[0]
    if method == "__call__" and name in UFUNCS and options.keys() <= {"dtype"}:
        result = apply(ufunc, *inputs)
        result = result if options.get("dtype") is None else result.astype(options["dtype"])
    elif method in FUNCTIONS and not self.tape.closed:
        result = FUNCTIONS[method](ufunc, *inputs, **options)
    else:
        name = name if method == "__call__" else f"{name}.{method}"
        # With `where=`, the result keeps some of what `out` holds.
        result = on_numbers(
            getattr(ufunc, method), name, inputs, options if out is None else options | {"out": out}
        )
        return result if out is None else out
    if out is None:
        return result
    if isinstance(out, Traced) or not is_live(result):
        out[...] = numbers_of(result) if type(out) is not Traced else result
        return out
    # `total += x` rebinds its name to what is returned. Any other name for that memory is left behind.
    if out is not inputs[0] or out.base is not None:
        self.tape.refuse(STALE_ARRAY)
    self.tape.abandon(out)
    return result


def _array_function(self: Traced, function: Any, types: Any, args: Any, options: Any) -> Any:
    if function in FUNCTIONS and not self.tape.closed:
        return traced_call(FUNCTIONS[function], function, args, options)
    return on_numbers(function, f"{function.__module__}.{function.__name__}", args, options)


def _attribute(self: Traced, name: str) -> Any:
    if name in _SAME_AS_FUNCTION:
        return lambda *args, **options: getattr(np, name)(self, *args, **options)
    if name.startswith("_") or not hasattr(np.ndarray, name):
        raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
    if not callable(found := getattr(self.numbers(f"fun uses the array's .{name}"), name)):
        return found
    return lambda *args, **options: on_numbers(
        lambda array, *others, **keywords: getattr(array, name)(*others, **keywords),
        f"the array's .{name}",
        (self, *args),
        options,
    )


for _name, _hook in {
    "array_ufunc": _array_ufunc,
    "array_function": _array_function,
    "getattr": _attribute,
}.items():
    setattr(Traced, f"__{_name}__", _hook)


def on_numbers(function: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
    """A call that cannot be traced. It ends the trace if an argument depends on x."""

    def plain(value: Any) -> Any:
        if type(value) is Traced:
            if is_live(value):
                value.tape.refuse(f"fun calls {name}, which cannot be traced", final=True)
            if type(value.value) is np.ndarray and not value.tape.closed:
                lent.append((value, value.value.copy()))
            return value.value
        return type(value)(map(plain, value)) if type(value) in (list, tuple) else value

    lent: list[tuple[Traced, Any]] = []
    result = function(*plain(args), **{key: plain(value) for key, value in options.items()})
    # It may have written into an array, as np.put does.
    for array, before in lent:
        if not np.array_equal(array.value, before, equal_nan=True):
            array[...] = array.value
    return result


def traced_call(handler: Any, real: Any, args: Any, options: dict[str, Any]) -> Any:
    """The traceable version of a function. Arguments that it does not know are refused, never ignored."""
    try:
        return handler(*args, **options)
    except TypeError as error:
        # Python's own message starts with the name of the handler, which the user never wrote.
        fault = str(error).rpartition("() ")[2]
        return on_numbers(real, f"{real.__name__} in this way ({fault})", args, options)


def as_array(value: Any) -> Any:
    """A traced array if the value depends on x, and otherwise a NumPy or sparse one."""
    value = settle(value)
    return value if type(value) is Traced or sparse.issparse(value) else np.asarray(value)


def record(build: Callable[..., Node], compute: Callable[..., Any], *inputs: Any) -> Any:
    """One operation: `build` makes its node from those of the inputs, and `compute` its numbers."""
    inputs = tuple(map(as_array, inputs))
    if (tape := tape_in(inputs)) is None:
        return compute(*inputs)
    node = build(*[each.node if type(each) is Traced else data(tape, each) for each in inputs])
    tape.charge(node, node.size)
    value = np.asarray(compute(*map(numbers_of, inputs)))[()]
    return Traced(tape, value, reshape(node, value.shape)) if value.size else value
