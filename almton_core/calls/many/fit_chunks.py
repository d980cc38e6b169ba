"""The fits of a chunk: which are sound, which points they keep, and the functions of each."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.batch.driver import Chunk
from almton_core.batch.functions import CurveFunction
from almton_core.calls.curve_data import prepared, weights_from
from almton_core.calls.curves import usable_xdata
from almton_core.fitting.functions import Curve, Functions, curve_functions
from almton_core.problem.box import Box

NOT_FINITE = 'The data contain NaN or infinity. To drop the points with NaN, pass nan_policy="omit".'
EMPTY = "No point is left once those with NaN are dropped."
BAD_SIGMA = "sigma contains zero or NaN. Give each point a positive standard deviation."
BAD_START = "The start is not finite, or a lower bound is above its upper bound."


class Curves:
    """What all fits of a batch share. `covariance` is that of the points, if there is one."""

    def __init__(
        self,
        model: CurveFunction,
        jac: Callable[..., Any] | None,
        names: list[str],
        covariance: Array | None,
        nan_policy: str | None,
    ) -> None:
        self.model = model
        self.jac = jac
        self.names = names
        self.covariance = covariance
        self.nan_policy = nan_policy
        self.whitening = None if covariance is None else weights_from(covariance)


class ChunkOfFits:
    """A chunk's `others` are ydata and, if there is one for each point, sigma.

    `kept` marks the points without NaN, and is None if all are. `faults` has the rows of each error's
    message.
    """

    def __init__(self, curves: Curves, chunk: Chunk) -> None:
        self.curves = curves
        self.chunk = chunk
        self.y, *self._sigma = chunk.others
        self.weights = 1.0 / self._sigma[0] if self._sigma else None
        self.kept: Mask | None = None
        self.faults: dict[str, Any] = {}
        self._check_data()
        start, lower, upper = (each if each.strides[0] else each[:1] for each in chunk[:3])
        if not (np.isfinite(start).all() and (lower <= upper).all()):
            self.faults[BAD_START] = ~(np.isfinite(chunk.start) & (chunk.lower <= chunk.upper)).all(axis=1)

    def _check_data(self) -> None:
        m, policy = self.y.shape[1], self.curves.nan_policy
        shared = [np.asarray(each)[None] for each in self.curves.model.args if _is_numeric(each)]
        is_bad = missing = np.zeros(self.y.shape, bool)
        flawed = [array for array in (self.y, *self.chunk.data, *shared) if not np.isfinite(array).all()]
        for array in flawed:
            has_points = array.shape[-1] == m
            by_point = array.reshape(len(array), -1, m if has_points else 1)
            is_bad = is_bad | ~np.isfinite(by_point).all(axis=1)
            if has_points:
                missing = missing | np.isnan(by_point).any(axis=1)
        if policy == "raise" and missing.any():
            raise ValueError('The data contain NaN. To drop those points, pass nan_policy="omit".')
        if policy == "omit" and missing.any():
            self.kept = ~missing
            is_bad = is_bad & self.kept
            self.faults[EMPTY] = missing.all(axis=1)
        if flawed:
            self.faults[NOT_FINITE] = is_bad.any(axis=1)
        if self.weights is not None and not (is_finite := np.isfinite(self.weights)).all():
            self.faults[BAD_SIGMA] = ~(is_finite if self.kept is None else is_finite | missing).all(axis=1)

    @cached_property
    def has_gaps(self) -> Mask:
        return np.zeros(len(self.y), bool) if self.kept is None else np.asarray(~self.kept.all(axis=1))

    @cached_property
    def _is_bounded(self) -> Mask:
        return np.asarray((np.isfinite(self.chunk.lower) | np.isfinite(self.chunk.upper)).any(axis=1))

    def sound_rows(self) -> Indices:
        is_sound = np.ones(len(self.y), bool)
        for is_faulty in self.faults.values():
            is_sound &= ~is_faulty
        return np.flatnonzero(is_sound)

    def functions(self, row: int) -> Functions:
        """Those of a single fit of this row."""
        curves, chunk = self.curves, self.chunk
        box = Box(chunk.lower[row], chunk.upper[row]) if self._is_bounded[row] else None
        xdata, y = chunk.data[0][row] if chunk.data else curves.model.args[0], self.y[row]
        if self.has_gaps[row]:
            sigma = self._sigma[0][row] if self._sigma else curves.covariance
            xdata, y, weights = prepared(xdata, y, sigma, None, "omit")
        else:
            weights = curves.whitening if self.weights is None else self.weights[row]
        if type(xdata) is np.ndarray:
            xdata = xdata.copy()
        curve = Curve(
            curves.model.fun, usable_xdata(curves.model.fun, xdata, chunk.start[row], box), y, weights
        )
        return curve_functions(curve, curves.jac, len(curves.names), box)


def _is_numeric(xdata: Any) -> bool:
    return (
        getattr(getattr(xdata, "dtype", None), "kind", "") == "f"
        and math.prod(xdata.shape) > 0
        and xdata.ndim > 0
    )
