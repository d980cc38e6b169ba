"""A fitted model at new xdata, for many rows of parameters: on a program if there are many, else by calls."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from almton_core.arrays import Array
from almton_core.batch.functions import CurveFunction, Sample
from almton_core.data.containers import Source, numbers, split_mask
from almton_core.data.units import Unit
from almton_core.data.xdata import Xdata, read_xdata
from almton_core.errors import DOMAIN_ERRORS, UnsupportedObjectiveError
from almton_core.fitting.traced import TracedResiduals
from almton_core.linalg.vectors import agree

# A trace takes as long as this many calls of a small model.
FEWEST_ON_A_PROGRAM = 300
# The program is checked against calls at so many rows, before and after.
CHECKED = 4


def new_xdata(x: Any, unit: Unit | None, *, is_as_given: bool, keeps_labels: bool) -> Any:
    """In the form and the unit in which the model has had its xdata."""
    if is_as_given:
        return x
    found: Xdata = read_xdata(np.asarray(x) if np.isscalar(x) else x, None, keeps_labels=keeps_labels)
    if found.unit is None or found.unit.samples is None:
        return found.plain
    return Source(found.plain, None, found.unit).in_unit(unit and unit.name, "x", owner="xdata").values


class Predictor:
    """xdata is the `model`'s own argument, or else `own` has a row for each row of the parameters `x`.

    `shape` is that of one curve.
    """

    def __init__(self, model: CurveFunction, x: Array, own: Array | None) -> None:
        self._own = own
        usable = np.flatnonzero(np.isfinite(x).all(axis=1))
        self._checked = usable[:: max(usable.size // CHECKED, 1)][:CHECKED]
        first = int(usable[0]) if usable.size else 0
        point = np.nan_to_num(x[first], nan=1.0) if len(x) else np.ones(x.shape[1])
        data = [] if own is None else [own[first]]
        returned = model.form.values_of(model.fun(*model.arrange(point, data)))
        values = split_mask(numbers(returned, "The result of f", may_be_complex=True))[0]
        # A model that is a constant has as many values as x has.
        self.shape = values.shape or getattr(model.arrange(point, data)[0], "shape", ())
        self.is_complex = model.is_complex or values.dtype.kind == "c"
        self._model = replace(model.over(self.shape), is_complex=self.is_complex)
        self._program: TracedResiduals | None = None
        if usable.size >= FEWEST_ON_A_PROGRAM and not self.is_complex:
            from almton_core.batch.fit_programs import Programs

            sample = Sample(x[self._checked], [] if own is None else [own[self._checked]], self._model)
            with suppress(UnsupportedObjectiveError, *DOMAIN_ERRORS):
                self._program = TracedResiduals(Programs(sample, np.ones(x.shape[1], bool)).first, None)

    def xdata_of(self, row: int) -> Any:
        return self._model.args[0] if self._own is None else self._own[row]

    def values(self, x: Array, rows: slice) -> Any:
        """Flat, for these rows, with their parameters in x. NaN where there are none."""
        own = None if self._own is None else np.ascontiguousarray(self._own[rows])
        is_usable = np.isfinite(x).all(axis=1)

        def called(row: int) -> Any:
            return self._model.single(x[row], [] if own is None else [own[row]])

        values = np.full((len(x), self._model.size), np.nan, complex if self.is_complex else float)
        waiting = is_usable
        if self._program is not None and is_usable.any():
            found, is_off_branch = self._program.predictions(np.ascontiguousarray(x), own)
            settled = np.flatnonzero(is_usable & ~is_off_branch)
            if all(agree(found[row], called(row)) for row in settled[:: max(settled.size // CHECKED, 1)]):
                values[settled] = found[settled]
                waiting = is_usable & is_off_branch
        for row in np.flatnonzero(waiting).tolist():
            values[row] = called(row)
        return values
