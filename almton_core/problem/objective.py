"""The user's function and derivatives, called with their conventions and checked on return."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from almton_core.arrays import Array, real_array
from almton_core.errors import BadReturnError, unless_undefined
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.third import DenseThird, MatrixFreeThird, SparseThird, ThirdDerivative
from almton_core.linalg.vectors import all_finite, copy_if_derivative
from almton_core.problem.scope import SCOPE, call_within_limits, check_deadline, current_scope, note_value

# With jac=True: a run may try this many further points before it asks for the gradient at one.
REMEMBERED_PAIRS = 16


@dataclass(slots=True, eq=False)
class Objective:
    """What the user handed to `minimize`. A registered `TaylorOracle` is built from it.

    `x0` is flat, and `shape` is the shape that the user's functions see. Each method takes a flat
    vector, passes a fresh copy, and returns data of its own. A derivative that was not given is None.
    `automatic` is true while `derivatives="auto"` is trying sources: one that is not meant for this
    kind of function should then raise `UnsupportedObjectiveError()` at once, with no message.
    `jac_factor` is how many times too large `jac` has proved to be. `gradient` divides by it.
    """

    fun: Any
    x0: Array
    shape: tuple[int, ...]
    args: tuple[Any, ...] = ()
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    third: Any = None
    automatic: bool = False
    jac_factor: float = 1.0
    _pairs: tuple[tuple[bytes, float, Array], ...] = field(default=(), init=False, repr=False)
    _returned: list[Any] = field(default_factory=list, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, tuple(getattr(self, each.name) for each in fields(self) if each.init)

    @property
    def has_hessian(self) -> bool:
        """Whether `hess` or `hessp` was given."""
        return self.hess is not None or self.hessp is not None

    def call(self, function: Any, x: Array) -> Any:
        """One of the user's functions at x, as it returns."""
        return call_within_limits(self, function, x)

    def returned_type(self) -> type:
        """The type of the value that fun gives for x0 as a NumPy array, or that of the error it raises."""
        if not self._returned:
            try:
                returned = call_within_limits(self, self.fun, self.x0)
                self._returned.append(type(as_pair(returned)[0] if self.jac is True else returned))
                if self.jac is True:
                    self._remember(self.x0.tobytes(), returned)
                elif isinstance(returned, float):
                    current_scope().note(self.x0, float(returned))
            # If no source can use fun, the next call raises it again for the user to see.
            except Exception as error:
                self._returned.append(type(error))
        kind: type = self._returned[0]
        return kind

    def value(self, x: Array) -> float:
        value = self._value_and_gradient(x)[0] if self.jac is True else call_within_limits(self, self.fun, x)
        value = float(value) if isinstance(value, float) else as_value(value)
        note_value(x, value)
        return value

    def value_or_nan(self, x: Array) -> float:
        """f(x), or NaN where f is undefined or infinite."""
        value = unless_undefined(self.value, x, math.nan)
        return value if math.isfinite(value) else math.nan

    def values_side_by_side(self, points: list[Array]) -> Array:
        """`value_or_nan` at each point, on the workers of this run."""
        scope, values = SCOPE.get(), np.full(len(points), math.nan)
        assert scope is not None
        assert scope.map is not None
        check_deadline()
        inside = [i for i, point in enumerate(points) if scope.box is None or scope.box.contains(point)]
        scope.spend(len(inside))
        scope.count(len(inside), points[-1])
        values[inside] = scope.map(self, [points[i] for i in inside])
        for i in inside:
            scope.note(points[i], values[i])
        return values

    def probe(self, x: Array) -> float:
        """The same at a point that the run did not need, where any error marks an edge."""
        try:
            return self.value_or_nan(x)
        except Exception:
            return math.nan

    def gradient(self, x: Array) -> Array:
        if self.jac is True:
            gradient = self._value_and_gradient(x)[1].copy()
        else:
            gradient = as_derivative(call_within_limits(self, self.jac, x), self.shape, 1, "jac")
        return gradient if self.jac_factor == 1.0 else gradient / self.jac_factor

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        # The tuple is replaced as a whole, so threads can share it.
        key = x.tobytes()
        for known, value, gradient in self._pairs:
            if known == key:
                return value, gradient
        return self._remember(key, call_within_limits(self, self.fun, x))

    def _remember(self, key: bytes, returned: Any) -> tuple[float, Array]:
        first, second = as_pair(returned)
        value = as_value(first)
        # Outside the domain, what stands in for the gradient is often None or 0.
        defined = math.isfinite(value)
        gradient = as_derivative(second, self.shape, 1, "jac") if defined else np.full(self.x0.size, math.nan)
        self._pairs = ((key, value, gradient), *self._pairs[: REMEMBERED_PAIRS - 1])
        return value, gradient

    def forget(self) -> None:
        """Drop the results kept for `jac=True`, as the data behind `fun` may change between runs."""
        self._pairs = ()

    def hessian(self, x: Array) -> Any:
        """The Hessian from `hess`, or else from one call of `hessp` for each column."""
        if self.hess is not None:
            return as_hessian(call_within_limits(self, self.hess, x), self.shape, "hess")
        dense_layout(x.size)
        columns = np.array([self.hessian_product(x, unit) for unit in np.eye(x.size)])
        return 0.5 * (columns + columns.T)

    def gives_products(self) -> bool:
        """Whether the user's Hessian comes as `hessp`, or as a LinearOperator from `hess`."""
        return self.hess is None or _is_operator(call_within_limits(self, self.hess, self.x0))

    def product_at(self, x: Array) -> Callable[[Array], Array]:
        """The function from v to H v."""
        if self.hess is None:
            return partial(self.hessian_product, x.copy())
        returned = call_within_limits(self, self.hess, x)
        matrix = returned if _is_operator(returned) else as_hessian(returned, self.shape, "hess")
        return lambda v: as_derivative(matrix @ v.copy(), v.shape, 1, "A product with the result of hess")

    def hessian_product(self, x: Array, p: Array) -> Array:
        current_scope().spend(1)
        returned = self.hessp(x.reshape(self.shape).copy(), p.reshape(self.shape).copy(), *self.args)
        return as_derivative(returned, self.shape, 1, "hessp")

    def third_derivative(self, x: Array) -> ThirdDerivative:
        return as_third(call_within_limits(self, self.third, x), self.shape, "third")


def starting_point(x0: Any) -> tuple[Array, tuple[int, ...]]:
    """x0 as a new flat float64 vector, and the shape that f sees. A scalar becomes shape (1,)."""
    x = real_array(x0, "x0")
    if x.size == 0:
        raise ValueError("x0 is empty. Give one starting value for each variable.")
    if not all_finite(x):
        index = int(np.flatnonzero(~np.isfinite(x))[0])
        raise ValueError(f"x0 must be finite, but entry {index} is {x.flat[index]}.")
    return x.ravel(), x.shape or (1,)


def _is_operator(returned: Any) -> bool:
    return hasattr(returned, "matvec")


def as_pair(returned: Any) -> Any:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise BadReturnError("With jac=True, fun must return the pair (value, gradient).")
    return returned


def as_value(returned: Any) -> float:
    """What fun returned, as a float. A number off the real line means that x is outside the domain."""
    if isinstance(returned, float):
        return float(returned)
    if isinstance(returned, complex | np.complexfloating):
        return float(returned.real) if returned.imag == 0 else math.nan
    if isinstance(returned, tuple) and len(returned) == 2:
        raise BadReturnError(
            "fun must return one real number, not a pair. For (value, gradient), pass jac=True."
        )
    try:
        array = real_array(returned, "fun")
    except TypeError:
        raise BadReturnError(f"fun must return one real number, not {returned!r:.60}.") from None
    if array.size != 1:
        raise BadReturnError(
            f"fun must return one real number, not an array of shape {array.shape}. "
            "To fit residuals r, return np.sum(r**2)."
        )
    return float(array.item())


def as_derivative(
    returned: Any, shape: tuple[int, ...], order: int, name: str, verb: str = "return"
) -> Array:
    """A dense derivative of this order, as a new array with one axis of length n for each order."""
    if (copy := copy_if_derivative(returned, shape, order)) is not None:
        return copy
    try:
        array = real_array(returned, name if verb == "be" else f"The result of {name}")
    except TypeError as error:
        raise BadReturnError(str(error)) from None
    flat = (math.prod(shape),) * order
    if array.shape == flat:
        return array
    if array.shape != shape * order and array.squeeze().shape != flat and not array.size == 1 == flat[0]:
        raise BadReturnError(f"{name} must {verb} an array of shape {flat}, not {array.shape}.")
    return array.reshape(flat)


def as_hessian(returned: Any, shape: tuple[int, ...], name: str, verb: str = "return") -> Any:
    """A Hessian as a dense (n, n) array or a SciPy sparse array."""
    if _is_operator(returned):
        returned = returned @ np.eye(dense_layout(returned.shape[1]).n)
    if isinstance(returned, np.ndarray) or not sparse.issparse(returned):
        return as_derivative(returned, shape, 2, name, verb)
    n = math.prod(shape)
    if returned.shape != (n, n):
        raise BadReturnError(f"{name} must {verb} a matrix of shape {(n, n)}, not {returned.shape}.")
    return returned


def as_third(returned: Any, shape: tuple[int, ...], name: str, verb: str = "return") -> ThirdDerivative:
    """A third derivative given as an array, a 3-D sparse array, a function d -> T[d], or as it is."""
    if type(returned) is DenseThird and (returned.n,) == shape:
        return returned
    if isinstance(returned, np.ndarray):
        return DenseThird(as_derivative(returned, shape, 3, name, verb))
    n = math.prod(shape)
    if isinstance(returned, ThirdDerivative):
        if returned.n != n:
            raise BadReturnError(f"{name} must {verb} a tensor in {n} variables, not {returned.n}.")
        return returned
    if sparse.issparse(returned):
        if returned.shape != (n, n, n):
            raise BadReturnError(f"{name} must {verb} an array of shape {(n, n, n)}, not {returned.shape}.")
        i, j, k = returned.coords
        ordered = (i >= j) & (j >= k)
        return SparseThird(n, np.column_stack([i, j, k])[ordered], returned.data[ordered])
    if callable(returned):
        return MatrixFreeThird(n, lambda d: as_hessian(returned(d.reshape(shape)), shape, f"{name}(x)(d)"))
    return DenseThird(as_derivative(returned, shape, 3, name, verb))
