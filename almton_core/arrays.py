"""Array types, and the conversion of users' data to them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask = NDArray[np.bool_]

FLOAT64 = np.dtype(np.float64)
DATES = (
    "{name} holds dates or durations. Convert them to numbers, for example to days with "
    '(t - t.min()) / np.timedelta64(1, "D").'
)


def real_array(data: Any, name: str) -> Array:
    """A new C-ordered float64 array holding `data`, or an error that names the argument."""
    if type(data) is np.ndarray and data.dtype is FLOAT64:
        copy: Array = data.copy()
        return copy
    try:
        array = np.asarray(data)
        if array.dtype.kind in "fiub" or (array.dtype.kind == "O" and None not in array.ravel().tolist()):
            return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        if any(word in str(error) for word in ("date", "time", "Time")):
            raise TypeError(DATES.format(name=name)) from None
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind in "Mm":
        raise TypeError(DATES.format(name=name))
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex. Pass real and imaginary parts separately.")
    raise TypeError(f"{name} must be an array of real numbers, not {data!r:.60}.")


def is_labelled(data: Any) -> bool:
    return type(data).__module__.startswith(("pandas", "xarray"))
