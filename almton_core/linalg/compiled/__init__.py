"""Linear algebra for the hot paths. Importing its modules loads Numba, so the core does so through `load`."""

from functools import cache
from importlib import import_module
from typing import Any


@cache
def load(module: str, name: str) -> Any:
    """An object from a module that imports Numba. After the first call, as cheap as a global."""
    return getattr(import_module(module), name)
