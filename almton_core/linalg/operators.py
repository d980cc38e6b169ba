"""A matrix in the form of the inverse Hessian that SciPy's L-BFGS-B returns."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from almton_core.arrays import Array


class DenseOnRequest(LinearOperator):  # type: ignore[misc]
    """An array or an operator, as an operator with `todense`."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(float, matrix.shape)
        self._matrix = matrix

    def _matvec(self, vector: Array) -> Any:
        return self._matrix @ vector

    _rmatvec = _matvec

    def todense(self) -> Array:
        matrix = self._matrix
        return np.array(matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(self.shape[0]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.todense(), dtype=dtype)
