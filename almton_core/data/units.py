"""Quantities of pint and astropy: their numbers, and those numbers in the unit of ydata."""

from typing import Any, NamedTuple

import numpy as np

from almton_core.errors import UnitError

# A conversion is linear if equal steps stay equal to this share: rounding, beside a temperature's offset.
LINEAR = 1e-9
SAMPLES = 0.0, 1.0, 2.0


class Unit(NamedTuple):
    """`samples` are `SAMPLES` as a quantity. They are None for a unit that is only an xarray's attribute."""

    name: str
    samples: Any = None


def package_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def split_unit(data: Any) -> tuple[Any, Unit | None]:
    """The numbers of a quantity, and its unit. Anything else comes back as it is."""
    if hasattr(type(data), "m_as"):
        return data.magnitude, Unit(f"{data.units:D}", type(data)(np.array(SAMPLES), data.units))
    if package_of(data) == "astropy" and getattr(data, "unit", None) is not None:
        return getattr(data, "value", data), Unit(str(data.unit), np.array(SAMPLES) * data.unit)
    return data, None


def root_of(unit: Unit) -> Unit | None:
    return split_unit(unit.samples**0.5)[1]


def converted(
    values: Any,
    unit: Unit | None,
    target: str | None,
    name: str,
    *,
    owner: str = "ydata",
    is_difference: bool = False,
) -> Any:
    """`values`, from their unit to the `target`, which is the owner's. Plain numbers count as being in that.

    A difference, such as an error of a temperature, takes no offset.
    """
    if unit is None or unit.name == target or (unit.samples is None and target is None):
        return values
    theirs = f"{owner} has no unit" if target is None else f"{owner} is in {target or 'no unit'}"
    refusal = f"{name} is in the unit {unit.name}, but {theirs}. Give both in the same unit."
    if unit.samples is None:
        raise UnitError(refusal)
    try:
        zero, one, two = split_unit(unit.samples.to(target or ""))[0]
    # Each library has its own errors, also for a name that it does not know.
    except Exception:
        raise UnitError(refusal) from None
    if not abs((two - one) - (one - zero)) <= LINEAR * abs(one - zero):
        raise UnitError(refusal)
    scaled = values * (one - zero)
    return scaled if is_difference else scaled + zero
