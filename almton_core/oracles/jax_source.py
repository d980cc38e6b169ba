"""The oracle for functions written in JAX."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import BadReturnError, UnsupportedObjectiveError, missing_package
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.third import MatrixFreeThird
from almton_core.linalg.vectors import EPS, symmetrized, typical_size
from almton_core.oracles.base import WHOLE_THIRD, ObjectiveOracle, require_function, summary
from almton_core.oracles.precision import local_noise
from almton_core.taylor.objective import Objective, as_value
from almton_core.taylor.oracle import TaylorOracle

# Up to this size all columns of a Hessian are found in one batch. Beyond it, this many at a time.
BATCH = 256
# Compiled and plain code differ by up to this many rounding errors.
ROUNDINGS = 100.0


class JaxOracle(ObjectiveOracle):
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
        if objective.hess is None:
            dense_layout(objective.x0.size)
        self._double: Callable[[], Any] = lambda: jax.enable_x64(True)

        def f(x: Any) -> Any:
            returned = objective.fun(x.reshape(objective.shape), *objective.args)
            value = jax.numpy.asarray(returned[0] if objective.jac is True else returned)
            if value.size != 1 or value.dtype.kind != "f":
                as_value(np.zeros(value.shape))
                raise BadReturnError(f"fun must return one real number, not one of type {value.dtype}.")
            return value.reshape(())

        with self._double():
            try:
                self._compiled, dtype = _differentiate(jax, f, objective.x0)
            except BadReturnError:
                raise
            except Exception as error:
                raise _refusal(objective, error) from error
        self.precision = max(EPS, float(jax.numpy.finfo(dtype).eps))
        self._plain: Callable[[Array], Any] = lambda x: f(jax.numpy.asarray(x))

    def replacement(self, x: Array) -> TaylorOracle | None:
        """A new compilation, if the data that the last one took in have changed since."""
        self.objective.forget()
        with self._double():
            plain = float(self._plain(x))
        compiled = self.value(x)
        if not abs(plain - compiled) > ROUNDINGS * self.precision * abs(compiled):
            return None
        if abs(plain - compiled) <= ROUNDINGS * local_noise(self.value, x, compiled, typical_size(x)):
            return None
        # Only another compilation shows for certain that the difference is not rounding.
        fresh = JaxOracle(self.objective)
        return None if fresh.value(x) == compiled else fresh

    def _run(self, name: str, *inputs: Array) -> Array:
        with self._double():
            return np.array(self._compiled[name](*inputs), dtype=np.float64)

    def value(self, x: Array) -> float:
        return float(self._run("value", x))

    def gradient(self, x: Array) -> Array:
        with self._double():
            return super().gradient(x)

    def hessian(self, x: Array) -> Any:
        with self._double():
            return super().hessian(x)

    def third(self, x: Array) -> Any:
        with self._double():
            return super().third(x)

    def derive_gradient(self, x: Array) -> Array:
        return self._run("gradient", x)

    def derive_hessian(self, x: Array) -> Array:
        return symmetrized(self._run("hessian", x))

    def derive_third(self, x: Array) -> Any:
        if x.size <= WHOLE_THIRD:
            return symmetrized(self._run("third", x))
        x = x.copy()
        return MatrixFreeThird(
            x.size,
            lambda d: symmetrized(self._run("matrix", x, d)),
            lambda u, v: self._run("vector", x, u, v),
        )


def _looks_like_jax(objective: Objective) -> bool:
    """Whether fun returns a JAX array, or cannot take a NumPy one."""
    if (jax := sys.modules.get("jax")) is None:
        return False
    with jax.enable_x64(True):
        kind = objective.returned_type()
    # Any other error is the user's to see: JAX would let an index out of bounds pass.
    return issubclass(kind, (jax.Array, TypeError, AttributeError)) or kind.__module__.startswith("jax")


def _refusal(objective: Objective, error: Exception) -> Exception:
    if objective.automatic and issubclass(objective.returned_type(), Exception):
        return UnsupportedObjectiveError()
    if not objective.automatic:
        import jax

        # An error that fun also raises on numbers is the user's own.
        with jax.enable_x64(True):
            objective.fun(jax.numpy.asarray(objective.x0.reshape(objective.shape)), *objective.args)
    return UnsupportedObjectiveError(f"JAX cannot trace fun ({summary(error)}).")


def _differentiate(jax: Any, f: Any, x0: Array) -> tuple[dict[str, Callable[..., Any]], Any]:
    """The functions for each quantity, and the type in which f computes."""
    from jax.extend.core import jaxpr_as_fun

    try:
        # The user's code runs once. Every derivative is made from this record of it.
        record, result = jax.make_jaxpr(f, return_shape=True)(x0)
    except jax.errors.TracerBoolConversionError:
        # Code that branches on x cannot be compiled, but can be differentiated as it runs.
        dtype = jax.value_and_grad(f)(x0)[0].dtype
        return _derivatives(jax, lambda x: f(jax.numpy.asarray(x)), None), dtype
    functions = _derivatives(jax, lambda x: jaxpr_as_fun(record)(x)[0], BATCH if x0.size > BATCH else None)
    return {name: jax.jit(function) for name, function in functions.items()}, result.dtype


def _derivatives(jax: Any, f: Any, batch: int | None) -> dict[str, Callable[..., Any]]:
    def along(function: Any, x: Any, d: Any) -> Any:
        return jax.jvp(function, (x,), (d,))[1]

    def hessian(x: Any) -> Any:
        if batch is None:
            return jax.jacfwd(gradient)(x)
        return jax.lax.map(lambda unit: along(gradient, x, unit), jax.numpy.eye(x.size), batch_size=batch)

    gradient = jax.grad(f)
    return {
        "value": f,
        "gradient": gradient,
        "hessian": hessian,
        "third": jax.jacfwd(hessian),
        "matrix": lambda x, d: along(hessian, x, d),
        "vector": lambda x, u, v: along(lambda y: along(gradient, y, v), x, u),
    }
