"""Checking a strategy's parameters."""

from numbers import Real


def require_between(name: str, value: object, low: float, high: float) -> None:
    """Raise unless low < value < high."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must satisfy {low:g} < {name} < {high:g}, not {name} = {value}.")
