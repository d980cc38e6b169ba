"""Python's operators on traced arrays and on the entries of arrays of objects."""

from typing import Any

import numpy as np

from almton_core.oracles.tracing.traced import Scalar, Traced, apply, lift


def _define_operator(name: str, ufunc: Any, *, arithmetic: bool) -> None:
    def in_place(self: Traced, other: Any) -> Any:
        result = apply(ufunc, self, other)
        if not self.shape:
            return result if isinstance(result, Traced) or self.tape.closed else lift(self.tape, result)
        self[...] = result
        return self

    def on_scalar(reflected: bool) -> Any:
        def method(self: Scalar, *others: Any) -> Any:
            result = apply(ufunc, *((*others, self) if reflected else (self, *others)))
            return Scalar(result) if isinstance(result, Traced) and not result.shape else result

        return method

    setattr(Traced, f"__{name}__", lambda *inputs: apply(ufunc, *inputs))
    setattr(Scalar, f"__{name}__", on_scalar(False))
    if arithmetic:
        setattr(Traced, f"__r{name}__", lambda self, other: apply(ufunc, other, self))
        setattr(Traced, f"__i{name}__", in_place)
        setattr(Scalar, f"__r{name}__", on_scalar(True))


for _name, _ufunc in {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power,
    "floordiv": np.floor_divide, "mod": np.remainder, "matmul": np.matmul,
    "and": np.logical_and, "or": np.logical_or,
}.items():  # fmt: skip
    _define_operator(_name, _ufunc, arithmetic=True)
for _name, _ufunc in {
    "neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.logical_not, "lt": np.less,
    "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
}.items():  # fmt: skip
    _define_operator(_name, _ufunc, arithmetic=False)
