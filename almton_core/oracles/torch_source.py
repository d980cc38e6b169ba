"""The oracle for functions written in PyTorch."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import BadReturnError, UnsupportedObjectiveError, missing_package
from almton_core.linalg.layouts import dense_layout
from almton_core.linalg.third import MatrixFreeThird
from almton_core.linalg.vectors import EPS, symmetrized
from almton_core.oracles.base import ObjectiveOracle, require_function
from almton_core.taylor.objective import Objective, as_value

# The rows of a matrix that are found in one backward pass.
BATCH = 256


class TorchOracle(ObjectiveOracle):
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
        wrapped = {
            name: self._on_tensors(getattr(objective, name)) for name in ("fun", "jac", "hess", "third")
        }
        self.objective = replace(objective, hessp=self._on_tensors(objective.hessp, 2), **wrapped)
        try:
            value = self._graph(objective.x0)[1]
        except BadReturnError:
            raise
        except Exception as error:
            if not objective.automatic or (
                issubclass(objective.returned_type(), Exception) and _is_users_own(error, objective)
            ):
                raise
            raise UnsupportedObjectiveError from error
        if not value.requires_grad:
            raise UnsupportedObjectiveError("fun does not return a tensor that autograd can follow to x.")
        if objective.hess is None:
            dense_layout(objective.x0.size)
        self.precision = max(EPS, float(torch.finfo(value.dtype).eps))
        self._batched = True

    def _on_tensors(self, function: Any, count: int = 1) -> Any:
        """One of the user's functions, taking its first `count` arguments and giving results in NumPy."""
        if not callable(function):
            return function

        def plain(returned: Any) -> Any:
            if isinstance(returned, tuple):
                return tuple(map(plain, returned))
            return (
                returned.detach().numpy() if self._torch.is_tensor(returned) else self._on_tensors(returned)
            )

        return lambda *args: plain(function(*map(self._torch.tensor, args[:count]), *args[count:]))

    def _call(self, point: Any) -> Any:
        original = self._arguments[0]
        # A copy, which fun may overwrite.
        returned = original.fun(point.reshape(original.shape).clone(), *original.args)
        value = returned[0] if original.jac is True else returned
        if not self._torch.is_tensor(value):
            return self._torch.tensor(as_value(value), dtype=self._torch.float64)
        if value.numel() != 1 or not value.is_floating_point():
            return self._torch.tensor(as_value(value.detach().numpy()), dtype=self._torch.float64)
        return value.reshape(())

    def _graph(self, x: Array) -> tuple[Any, Any]:
        point = self._torch.tensor(x, requires_grad=True, device="cpu")
        with self._torch.enable_grad():
            return point, self._call(point)

    def _pull(self, output: Any, point: Any, weights: Array | None = None) -> Any:
        """The gradient of weights . output, as a tensor that can be differentiated again."""
        torch = self._torch
        if not output.requires_grad:
            return torch.zeros_like(point)
        seed = None if weights is None else torch.tensor(weights, device="cpu")
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(output, point, seed, create_graph=True, allow_unused=True)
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

    def value(self, x: Array) -> float:
        if self.objective.jac is True:
            return self.objective.value(x)
        try:
            with self._torch.no_grad():
                return float(self._call(self._torch.tensor(x, device="cpu")))
        # PyTorch's error for a failed factorization is not a ValueError, as NumPy's is.
        except self._torch.linalg.LinAlgError as error:
            raise ValueError(str(error)) from error

    def derive_gradient(self, x: Array) -> Array:
        point, value = self._graph(x)
        return _numbers(self._pull(value, point))

    def derive_hessian(self, x: Array) -> Array:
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


def _looks_like_torch(objective: Objective) -> bool:
    """Whether fun returns a tensor, or cannot take a NumPy array."""
    if (torch := sys.modules.get("torch")) is None:
        return False
    kind = objective.returned_type()
    return issubclass(kind, (torch.Tensor, Exception))


def _is_users_own(error: Exception, objective: Objective) -> bool:
    """Whether the error on a tensor is the one to show: on a NumPy array, PyTorch only refused its type."""
    try:
        objective.call(objective.fun, objective.x0)
    except TypeError as refusal:
        return "Tensor" in str(refusal) and "Tensor" not in str(error)
    except Exception:
        return False
    return False
