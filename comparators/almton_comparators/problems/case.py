"""An objective as its user has it: a plain function and a start, with no derivatives."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from almton_core.arrays import Array

Function: TypeAlias = Callable[[Array], Any]
Case: TypeAlias = tuple[Function, Array]
Builder: TypeAlias = Callable[[], Case]


def seeded(seed: int = 0) -> np.random.Generator:
    return np.random.default_rng(seed)


def by_name(*builders: Builder) -> dict[str, Builder]:
    return {builder.__name__: builder for builder in builders}
