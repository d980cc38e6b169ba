"""The oracle for functions written in PyTorch."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import DOMAIN_ERRORS, BadReturnError, UnsupportedObjectiveError, missing_package
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.third import MatrixFreeThird
from almton_core.linalg.vectors import EPS, generic_direction, symmetrized, typical_size
from almton_core.oracles.base import require_function, summary
from almton_core.oracles.imported import comes_from, imported
from almton_core.oracles.library_oracle import ORDERS, LibraryOracle
from almton_core.oracles.slope_check import contradicts
from almton_core.problem.objective import Objective, as_value

# The rows of a matrix that are found in one backward pass.
BATCH = 256
# Autograd is checked at this relative distance from x0, since starts often lie on kinks and zeros.
NEARBY = 1e-2


class TorchOracle(LibraryOracle):
    """Derivatives by PyTorch's autograd. `fun` gets a float64 tensor on the CPU, and may branch on it."""

    name = "torch"
    priority = 60

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return missing_package("torch")

    def __init__(self, objective: Objective) -> None:
        require_function(objective)
        if objective.automatic and not _looks_like_torch(objective):
            raise UnsupportedObjectiveError
        import torch

        super().__init__(objective)
        self._torch: Any = torch
        self._batched = True
        self._input = self._accepted_input(objective)
        wrapped = {
            name: self._on_tensors(getattr(objective, name)) for name in ("fun", "jac", "hess", "third")
        }
        self.objective = replace(objective, hessp=self._on_tensors(objective.hessp, 2), **wrapped)
        if (limit := self._limit()) is not None:
            # A function that fails on NumPy arrays for another reason than their type is not PyTorch's.
            if limit[0] == 1 and objective.automatic and _fails_by_itself(objective):
                raise UnsupportedObjectiveError
            self.difference_from(*limit)

    def _accepted_input(self, objective: Objective) -> Callable[[Array], Any]:
        """What to make of x for fun. One that calls autograd itself may need a tensor that is followed."""
        torch = self._torch
        kinds: list[Callable[[Array], Any]] = [
            lambda x: torch.tensor(x, device="cpu"),
            lambda x: _followed_copy(torch.tensor(x, requires_grad=True, device="cpu")),
        ]
        if objective.automatic:
            kinds.append(np.array)
        errors = []
        for kind in kinds:
            try:
                with torch.enable_grad():
                    value = self._call(kind(objective.x0.reshape(objective.shape)))
            except BadReturnError:
                raise
            except Exception as error:
                errors.append(error)
                # No other kind of input would help, and PyTorch warns if `math` gets a followed tensor.
                if isinstance(error, DOMAIN_ERRORS):
                    break
            else:
                self.precision = max(EPS, float(torch.finfo(value.dtype).eps))
                return kind
        if not objective.automatic or _is_users_own(errors[0], objective):
            raise errors[0]
        raise UnsupportedObjectiveError from errors[0]

    @np.errstate(all="ignore")
    def _limit(self) -> tuple[int, str] | None:
        """The first order that autograd cannot give, and why.

        It takes for constant whatever has left its graph, as by `detach` or by an inner `grad` without
        `create_graph`, so its answers are compared with differences.
        """
        x0, order, failure = self.objective.x0, 1, None
        d = typical_size(x0) * generic_direction(x0.size)
        try:
            point, value = self._graph(x0)
            if not value.requires_grad:
                return 1, "fun does not return a tensor that autograd can follow to x"
            for order in ORDERS:
                value = self._pull(value, point, None if order == 1 else d)
        except MemoryError:
            raise
        except Exception as error:
            failure = order, f"autograd cannot find the {ORDERS[order]} ({summary(error)})"
        missed = self._first_wrong_order(x0 + NEARBY * d, d, order)
        if missed is None:
            return failure
        return missed, (
            f"autograd's {ORDERS[missed]} misses a part of fun. Look for detach, item, numpy, or an inner "
            "grad without create_graph=True"
        )

    def _first_wrong_order(self, x: Array, d: Array, below: int) -> int | None:
        # Outside the domain of f nothing can be told, whichever way fun says so.
        with suppress(Exception):
            point, value = self._graph(x)
            gradient = self._pull(value, point)
            if below > 1 and contradicts(self.library_value, _numbers(gradient) @ d, x, d, self.precision):
                return 1
            slope = _numbers(self._pull(gradient, point, d))
            if below > 2 and contradicts(self.derive_gradient, slope, x, d, self.precision):
                return 2
        return None

    def _on_tensors(self, function: Any, count: int = 1) -> Any:
        """One of the user's functions, taking its first `count` arguments and giving results in NumPy."""
        if not callable(function):
            return function

        def plain(returned: Any) -> Any:
            if isinstance(returned, tuple):
                return tuple(map(plain, returned))
            if not self._torch.is_tensor(returned):
                return self._on_tensors(returned)
            # NumPy lacks some of the shorter types.
            return (returned.double() if returned.is_floating_point() else returned).detach().numpy()

        def call(*args: Any) -> Any:
            with self._torch.enable_grad():
                return plain(function(*map(self._input, args[:count]), *args[count:]))

        return call

    def _call(self, x: Any) -> Any:
        original = self._arguments[0]
        returned = original.fun(x, *original.args)
        value = returned[0] if original.jac is True else returned
        if not self._torch.is_tensor(value):
            return self._torch.tensor(as_value(value), dtype=self._torch.float64)
        if value.numel() != 1 or not value.is_floating_point():
            return self._torch.tensor(as_value(value.detach().numpy()), dtype=self._torch.float64)
        return value.reshape(())

    def _graph(self, x: Array) -> tuple[Any, Any]:
        point = self._torch.tensor(x, requires_grad=True, device="cpu")
        with self._torch.enable_grad():
            return point, self._call(_followed_copy(point.reshape(self.objective.shape)))

    def _pull(self, output: Any, point: Any, weights: Array | None = None, *, again: bool = True) -> Any:
        """The gradient of weights . output, as a tensor that can be differentiated `again`."""
        torch = self._torch
        if not output.requires_grad:
            return torch.zeros_like(point)
        seed = None if weights is None else torch.tensor(weights, device="cpu")
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(output, point, seed, True, create_graph=again, allow_unused=True)
        return torch.zeros_like(point) if slope is None else slope

    def _jacobian(self, vector: Any, point: Any) -> Array:
        torch, n = self._torch, len(point)
        if self._batched and vector.requires_grad:
            try:
                blocks = [
                    torch.autograd.grad(vector, point, units, retain_graph=True, is_grads_batched=True)[0]
                    for units in torch.eye(n, dtype=point.dtype, device="cpu").split(BATCH)
                ]
                return symmetrized(_numbers(torch.cat(blocks)))
            # Not every operation has a batched backward pass.
            except RuntimeError:
                self._batched = False
        return symmetrized(np.array([_numbers(self._pull(vector, point, unit)) for unit in np.eye(n)]))

    def library_value(self, x: Array) -> float:
        try:
            return self.objective.value(x)
        # PyTorch's error for a failed factorization is not a ValueError, as NumPy's is.
        except self._torch.linalg.LinAlgError as error:
            raise ValueError(str(error)) from error

    def derive_gradient(self, x: Array) -> Array:
        point, value = self._graph(x)
        return _numbers(self._pull(value, point))

    def derive_product(self, x: Array) -> Callable[[Array], Array]:
        point, value = self._graph(x)
        gradient = self._pull(value, point)
        return lambda v: _numbers(self._pull(gradient, point, v, again=False))

    def derive_hessian(self, x: Array) -> Array:
        dense_layout(x.size)
        point, value = self._graph(x)
        return self._jacobian(self._pull(value, point), point)

    def derive_third(self, x: Array) -> MatrixFreeThird:
        point, value = self._graph(x)
        gradient = self._pull(value, point)
        return MatrixFreeThird(
            x.size,
            lambda d: self._jacobian(self._pull(gradient, point, d), point),
            lambda u, v: _numbers(self._pull(self._pull(gradient, point, u), point, v)),
        )


def _numbers(tensor: Any) -> Array:
    return np.array(tensor.detach().numpy(), dtype=np.float64)


def _followed_copy(point: Any) -> Any:
    """A copy that fun may overwrite, and whose `grad` it may read after its own backward pass."""
    copy = point.clone()
    copy.retain_grad()
    return copy


def _looks_like_torch(objective: Objective) -> bool:
    """Whether fun returns a tensor, or cannot take a NumPy array."""
    if not all(isinstance(imported("torch", name), type) for name in ("Tensor", "enable_grad")):
        return False
    kind = objective.returned_type()
    return issubclass(kind, Exception) or comes_from(kind, "torch")


def _fails_by_itself(objective: Objective) -> bool:
    kind = objective.returned_type()
    return issubclass(kind, Exception) and not issubclass(kind, TypeError | AttributeError)


def _is_users_own(error: Exception, objective: Objective) -> bool:
    """Whether the error on a tensor is the one to show: on a NumPy array, PyTorch only refused its type."""
    try:
        objective.call(objective.fun, objective.x0)
    except TypeError as refusal:
        return "Tensor" in str(refusal) and "Tensor" not in str(error)
    except Exception:
        return False
    return False
