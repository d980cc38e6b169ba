"""Looking at an optional library that is in `sys.modules`, where it may be old, half imported or a stub."""

import sys
from types import ModuleType
from typing import Any


def comes_from(kind: type, *packages: str) -> bool:
    """Whether the class or an ancestor was defined in one of these packages. It touches none of them."""
    return any(str(each.__module__).partition(".")[0] in packages for each in kind.__mro__)


def imported(module: str, name: str) -> Any:
    """An attribute of a module that is already imported, or None if either cannot be had."""
    try:
        found = sys.modules.get(module)
        return getattr(found, name) if isinstance(found, ModuleType) else None
    # A lazy module raises whatever its import does.
    except Exception:
        return None
