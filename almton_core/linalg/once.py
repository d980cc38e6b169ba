"""A cached attribute without a lock."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

Value = TypeVar("Value")


class _Once(Generic[Value]):
    """Like functools.cached_property, whose lock in Python 3.11 is shared by all instances.

    That lock would let only one thread at a time evaluate a Hessian.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._compute(instance)
        return value


if TYPE_CHECKING:
    # mypy lets only this one descriptor stand in for a plain attribute.
    from functools import cached_property as once
else:
    once = _Once

__all__ = ["once"]
