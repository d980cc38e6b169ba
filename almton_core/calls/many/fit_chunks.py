"""The fits of a chunk: which are sound, which points they keep, and the start and functions of each."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array, Indices, Mask
from almton_core.batch.functions import CurveFunction
from almton_core.batch.problems import Chunk
from almton_core.calls.parameters import Guess, Naming
from almton_core.data.containers import split_mask
from almton_core.data.curve import BAD_SIGMA, NEGATIVE_COUNTS, Points, has_unmasked, omitted_points
from almton_core.data.xdata import Flaws, either, flaws_of
from almton_core.fitting.baseline import chi2_of_constants
from almton_core.fitting.curve import Curve
from almton_core.fitting.functions import Functions, curve_functions
from almton_core.problem.box import Box
from almton_core.problem.counts import SOFTENING

NOT_FINITE = 'The data contain NaN or infinity. To drop the points with NaN, pass nan_policy="omit".'
EMPTY = "No point is left once those that are masked or have NaN are dropped."
BAD_START = "The start is not finite, or a lower bound is above its upper bound."


class Curves(NamedTuple):
    """What all fits of a batch share. `flaws` are those of its shared xdata and sigma.

    `covariance` is that of the points, if there is one. Its `whitening` serves the rows that keep all points.
    """

    model: CurveFunction
    jac: Callable[..., Any] | None
    naming: Naming
    guess: Guess | None
    nan_policy: str | None
    flaws: Flaws
    covariance: Array | None
    whitening: Array | None
    is_counts: bool


class ChunkOfFits:
    """A chunk's `others` are ydata and, if there is one for each point, sigma. Its points are flat here.

    `kept` marks the points that have a residual, and `omitted` those that the model must not see. Each is
    None if nothing is left out. `faults` has the rows of each error's message.
    """

    def __init__(self, curves: Curves, chunk: Chunk) -> None:
        self.curves = curves
        self.model = curves.model.over(chunk.points)
        self.faults: dict[str, Any] = {}
        shape = len(chunk.start), self.model.size
        y, *sigma = (split_mask(each) for each in chunk.others)
        self.y = y[0].reshape(shape)
        self._sigma = sigma[0][0].reshape(shape) if sigma else None
        self._find_points(chunk, None if not sigma or sigma[0][1] is None else sigma[0][1].reshape(shape))
        self.chunk = chunk._replace(data=[np.ascontiguousarray(split_mask(each)[0]) for each in chunk.data])
        self.weights = self._weights()
        self._check_starts()

    def _find_points(self, chunk: Chunk, unweighted: Mask | None) -> None:
        rows, policy = self.y.shape[:1], self.curves.nan_policy
        x = self.curves.flaws
        if chunk.data:
            x = x.beside(flaws_of(chunk.data[0], chunk.points, rows))
        y = flaws_of(chunk.others[0], chunk.points, rows)
        masked = either(either(x.masked, y.masked), unweighted)
        if policy == "raise" and has_unmasked(either(x.nan, y.nan), masked):
            raise ValueError('The data contain NaN. To drop those points, pass nan_policy="omit".')
        omitted = omitted_points(x, y, masked, policy)
        if chunk.lengths is not None:
            omitted = either(omitted, np.arange(self.model.size) >= chunk.lengths[:, None])
        self.omitted = None if omitted is None else np.broadcast_to(omitted, self.y.shape)
        gone = either(omitted, masked)
        self.kept = None if gone is None else np.ascontiguousarray(~np.broadcast_to(gone, self.y.shape))
        if self.kept is not None:
            self.faults[EMPTY] = ~self.kept.any(axis=1)
        if (is_bad := either(either(x.nan, y.nan), either(x.infinite, y.infinite))) is not None:
            self.faults[NOT_FINITE] = self._in_kept(is_bad)
        if self.curves.is_counts and (is_negative := self.y < 0.0).any():
            self.faults[NEGATIVE_COUNTS] = self._in_kept(is_negative)

    def _in_kept(self, flags: Mask) -> Mask:
        flags = np.broadcast_to(flags, self.y.shape)
        return np.asarray((flags if self.kept is None else flags & self.kept).any(axis=1))

    def _weights(self) -> Array | None:
        if self._sigma is None or self.model.is_complex:
            return None
        weights = np.ascontiguousarray(1.0 / self._sigma)
        if not (is_finite := np.isfinite(weights)).all():
            self.faults[BAD_SIGMA] = self._in_kept(~is_finite)
            weights[~is_finite] = 0.0
        return weights

    def _check_starts(self) -> None:
        chunk = self.chunk
        start, lower, upper = (each if each.strides[0] else each[:1] for each in chunk[:3])
        if not (np.isfinite(start).all() and (lower <= upper).all()):
            self.faults[BAD_START] = ~(np.isfinite(chunk.start) & (chunk.lower <= chunk.upper)).all(axis=1)

    def guess_starts(self, *, is_strict: bool = False) -> None:
        """An error of the user's guess is that row's fault, unless this `is_strict`."""
        guess, chunk = self.curves.guess, self.chunk
        if guess is None or chunk.has_starts:
            return
        start = np.array(chunk.start, order="C")
        fill = self.curves.naming.fill
        for row, xdata, y in self.for_guess():
            try:
                fill(start[row], guess(xdata, y))
            except Exception as error:
                if is_strict:
                    raise
                self.faults.setdefault(f"The guess p0 raised {type(error).__name__}: {error}", []).append(row)
        if (shared := self.curves.naming.shared) is not None:
            start[:, shared] = chunk.start[:, shared]
        self.chunk = chunk._replace(start=np.clip(start, chunk.lower, chunk.upper))
        self._check_starts()

    def for_guess(self) -> Iterator[tuple[int, Any, Any]]:
        """Each sound row, with copies of its xdata and y. A small fit takes less time than `points` does."""
        chunk, model = self.chunk, self.model
        y = self.y.reshape(-1, *model.points).copy()
        own = chunk.data[0].copy() if chunk.data else None
        has_gaps, is_padded = self.has_gaps.tolist(), self._omits_only_padding.tolist()
        for row in self.sound_rows().tolist():
            if not has_gaps[row]:
                yield row, copy(model.args[0]) if own is None else model.xdata_from(own[row]), y[row]
            elif is_padded[row] and own is not None and chunk.lengths is not None:
                end = chunk.lengths[row]
                yield row, model.xdata_from(own[row, ..., :end]), y[row, :end]
            else:
                yield row, *self.points(row).for_guess()

    @cached_property
    def omits(self) -> Mask:
        return np.zeros(len(self.y), bool) if self.omitted is None else np.asarray(self.omitted.any(axis=1))

    @cached_property
    def has_gaps(self) -> Mask:
        return np.zeros(len(self.y), bool) if self.kept is None else np.asarray(~self.kept.all(axis=1))

    @cached_property
    def _is_bounded(self) -> Mask:
        return np.asarray((np.isfinite(self.chunk.lower) | np.isfinite(self.chunk.upper)).any(axis=1))

    @cached_property
    def _omits_only_padding(self) -> Mask:
        if (
            self.kept is None
            or self.chunk.lengths is None
            or self.chunk.data[0].shape[-1:] != self.chunk.points
        ):
            return np.zeros(len(self.y), bool)
        return np.asarray(self.kept.sum(axis=1) == self.chunk.lengths)

    def sound_rows(self) -> Indices:
        is_sound = np.ones(len(self.y), bool)
        for rows in self.faults.values():
            is_sound[rows] = False
        return np.flatnonzero(is_sound)

    def points(self, row: int) -> Points:
        chunk, model = self.chunk, self.model
        sigma = self.curves.covariance if self._sigma is None else self._sigma[row]
        xdata = model.xdata_from(chunk.data[0][row]) if chunk.data else model.args[0]
        kept = self.kept[row] if self.kept is not None and self.has_gaps[row] else None
        points = Points(xdata, self.y[row].reshape(model.points), sigma, kept)
        return points.without(self.omitted[row]) if self.omitted is not None and self.omits[row] else points

    def curve(self, row: int) -> Curve:
        curves, points = self.curves, self.points(row)
        if type(points.xdata) is np.ndarray:
            points = points._replace(xdata=points.xdata.copy())
        is_whitened = curves.whitening is not None and not self.has_gaps[row]
        points = points._replace(sigma=None) if is_whitened else points
        curve = Curve.of(
            self.model.fun, points, self.model.form, curves.naming.fixed, is_counts=curves.is_counts
        )
        return curve._replace(weights=curves.whitening) if is_whitened else curve

    def residual_counts(self) -> Any:
        points = self.model.size if self.kept is None else self.kept.sum(axis=1)
        return 2 * points if self.model.is_complex else points

    def baselines(self, rows: Indices) -> Array:
        """Chi-square of the best constant through each of these rows."""
        if self.model.is_complex or self.curves.covariance is not None:
            found = np.full(rows.size, np.nan)
            for k, row in enumerate(rows.tolist()):
                found[k] = self.curve(row).baseline()
            return found
        return chi2_of_constants(self.y, self.weights, self.kept, self.curves.is_counts)[rows]

    def cost_offsets(self, rows: Indices) -> Any:
        """As those of a `Curve`."""
        if not self.curves.is_counts:
            return 0.0
        is_zero = self.y[rows] == 0.0
        return 0.5 * SOFTENING * (is_zero if self.kept is None else is_zero & self.kept[rows]).sum(axis=1)

    def functions(self, row: int) -> Functions:
        """Those of a single fit of this row."""
        box = Box(self.chunk.lower[row], self.chunk.upper[row]) if self._is_bounded[row] else None
        return curve_functions(self.curve(row), self.curves.jac, len(self.curves.naming.names), box)
