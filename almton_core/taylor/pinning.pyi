from collections.abc import Callable
from typing import Any

from almton_core.arrays import Array
from almton_core.linalg.matrices import SymmetricMatrix
from almton_core.taylor.certificate import Certificate
from almton_core.taylor.cubic import Cubic

def restricted(matrix: SymmetricMatrix, free: Any, gradient: Array, x: Array) -> SymmetricMatrix: ...
def pinned(
    cubic: Cubic, found: Certificate, x: Array, box: Any, local_min: Callable[[Cubic], Certificate | str]
) -> Certificate | str: ...
