"""The oracle for functions written in JAX."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import BadReturnError, UnsupportedObjectiveError, missing_package
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.third import MatrixFreeThird
from almton_core.linalg.vectors import EPS, symmetrized, typical_size
from almton_core.oracles.base import WHOLE_THIRD, require_function, summary
from almton_core.oracles.imported import comes_from, imported
from almton_core.oracles.library_oracle import ORDERS, LibraryOracle
from almton_core.oracles.precision import local_noise
from almton_core.problem.objective import Objective, as_value
from almton_core.taylor.oracle import TaylorOracle

# Compiled and plain code differ by up to this many rounding errors.
ROUNDINGS = 100.0


class JaxOracle(LibraryOracle):
    """Derivatives by JAX in float64. Each is compiled once, when it is first needed."""

    name = "jax"
    priority = 70

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return missing_package("jax")

    def __init__(self, objective: Objective) -> None:
        require_function(objective)
        if objective.automatic and not _looks_like_jax(objective):
            raise UnsupportedObjectiveError
        import jax

        super().__init__(objective)

        def f(x: Any) -> Any:
            returned = objective.fun(x.reshape(objective.shape), *objective.args)
            value = jax.numpy.asarray(returned[0] if objective.jac is True else returned)
            if value.size != 1 or value.dtype.kind != "f":
                as_value(np.zeros(value.shape))
                raise BadReturnError(f"fun must return one real number, not one of type {value.dtype}.")
            return value.reshape(())

        self._plain: Callable[[Array], Any] = lambda x: f(jax.numpy.asarray(x))
        try:
            with _double():
                self._functions, dtype, limit = _differentiate(jax, f, objective.x0)
        except (BadReturnError, MemoryError):
            raise
        except Exception as error:
            reason = f"JAX cannot trace fun ({summary(error)})"
            _refuse_unless_it_runs(objective, reason)
            self._plain = objective.value
            self._functions = {"value": self._plain}
            self.difference_from(1, reason)
            return
        self.precision = max(EPS, float(jax.numpy.finfo(dtype).eps))
        if limit is not None:
            self.difference_from(limit[0], f"JAX has no mode for the {ORDERS[limit[0]]} ({limit[1]})")

    def replacement(self, x: Array) -> TaylorOracle | None:
        """A new compilation, if the data that the last one took in have changed since."""
        self.objective.forget()
        try:
            with _double():
                plain = float(self._plain(x))
        except Exception as error:
            if not _is_callback_in_single(error):
                raise
            plain = np.inf
        compiled = self.value(x)
        if not abs(plain - compiled) > ROUNDINGS * self.precision * abs(compiled):
            return None
        if abs(plain - compiled) <= ROUNDINGS * local_noise(self.value, x, compiled, typical_size(x)):
            return None
        # Only another compilation shows for certain that the difference is not rounding.
        fresh = JaxOracle(self.objective)
        return None if fresh.value(x) == compiled else fresh

    def _run(self, name: str, *inputs: Array) -> Array:
        try:
            with _double():
                return np.array(self._functions[name](*inputs), dtype=np.float64)
        except Exception as error:
            if not _is_callback_in_single(error):
                raise
            raise BadReturnError(
                "A callback in fun gave float32 where float64 was declared. JAX may run it on a thread that "
                'knows only the global setting: call jax.config.update("jax_enable_x64", True) first.'
            ) from error

    def library_value(self, x: Array) -> float:
        return float(self._run("value", x))

    def gradient(self, x: Array) -> Array:
        with _double():
            return super().gradient(x)

    def hessian(self, x: Array) -> Any:
        with _double():
            return super().hessian(x)

    def third(self, x: Array) -> Any:
        with _double():
            return super().third(x)

    def derive_gradient(self, x: Array) -> Array:
        return self._run("gradient", x)

    def derive_hessian(self, x: Array) -> Array:
        dense_layout(x.size)
        return symmetrized(self._run("hessian", x))

    def derive_product(self, x: Array) -> Callable[[Array], Array]:
        return partial(self._run, "product", x.copy())

    def derive_third(self, x: Array) -> Any:
        if x.size <= WHOLE_THIRD:
            return symmetrized(self._run("third", x))
        x = x.copy()
        return MatrixFreeThird(
            x.size,
            lambda d: symmetrized(self._run("matrix", x, d)),
            lambda u, v: self._run("vector", x, u, v),
        )


def _double() -> Any:
    """A context in which this thread's JAX computes in float64. Older versions call it experimental."""
    switch = imported("jax", "enable_x64")
    return (import_module("jax.experimental").enable_x64 if switch is None else switch)(True)


def _is_callback_in_single(error: Exception) -> bool:
    """JAX has no class for this error, and may raise it as a ValueError, which would pass for an edge."""
    return "Expected: float64, Actual: float32" in str(error)


def _looks_like_jax(objective: Objective) -> bool:
    """Whether fun returns a JAX array, or cannot take a NumPy one."""
    if not isinstance(imported("jax", "Array"), type):
        return False
    try:
        with _double():
            kind = objective.returned_type()
    # Not fun's error, which is recorded: this JAX is in no state to be used.
    except Exception:
        return False
    # Any other error is the user's to see: JAX would let an index out of bounds pass.
    return issubclass(kind, TypeError | AttributeError) or comes_from(kind, "jax", "jaxlib")


def _refuse_unless_it_runs(objective: Objective, reason: str) -> None:
    """For a function that JAX cannot trace. Under "auto", one that runs on NumPy arrays is differenced."""
    if not objective.automatic:
        import jax

        # An error that fun also raises on numbers is the user's own.
        with _double():
            objective.fun(jax.numpy.asarray(objective.x0.reshape(objective.shape)), *objective.args)
        raise UnsupportedObjectiveError(f"{reason}.")
    if issubclass(objective.returned_type(), Exception):
        raise UnsupportedObjectiveError


def _differentiate(jax: Any, f: Any, x0: Array) -> tuple[dict[str, Any], Any, tuple[int, str] | None]:
    """The functions for each quantity, the type in which f computes, and the order at which JAX stops."""
    from jax.extend.core import jaxpr_as_fun

    from almton_core.oracles.jax_modes import differentiate

    try:
        # The user's code runs once. Every derivative is made from this record of it.
        record, result = jax.make_jaxpr(f, return_shape=True)(x0)
    except jax.errors.TracerBoolConversionError:
        # Code that branches on x cannot be compiled, but can be differentiated as it runs.
        result = f(jax.numpy.asarray(x0))
        functions, limit = differentiate(lambda x: f(jax.numpy.asarray(x)), x0, compiled=False)
    else:
        functions, limit = differentiate(lambda x: jaxpr_as_fun(record)(x)[0], x0, compiled=True)
    return functions, result.dtype, limit
