"""A function that can only be called, as compiled code can."""

from collections.abc import Callable
from typing import Any

import numpy as np

from almton_core.arrays import Array


class Hidden:
    """Refuses all but plain arrays of floats, so that no tracer sees inside. `calls` counts the rest."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function = function
        self.calls = 0

    def __call__(self, x: Array) -> Any:
        if type(x) is not np.ndarray or x.dtype != np.float64:
            raise TypeError("This function takes only a NumPy array of floats.")
        self.calls += 1
        return self._function(x)
