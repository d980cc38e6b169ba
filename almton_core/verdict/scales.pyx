"""The scales against which a run judges changes in x and in f.

    length of a step s  =  max |s_i| / size_i,   with size_i = max(|x_i|, the variable's size at the start)
    rounding of f       =  MARGIN * precision * |f|
    noise level of f    =  max(rounding, MARGIN * the standard deviation measured near x)

A change in f means something only if it is above the noise level. The rounding costs nothing to know, so each
test tries that first, and has the noise measured only if it fails.
"""

from libc.math cimport NAN, fabs

import numpy as np

from almton_core.linalg.vectors import EPS, TINY, dot
from almton_core.problem.scope import generic_step
from almton_core.verdict.noise import MARGIN, OFFSETS, measure_noise, stands_out

from ..linalg cimport strips
from ..linalg.vectors cimport address, contiguous, largest_share, new_vector, weighted_squares

cdef double ROUNDINGS = MARGIN

# Lengths of steps, as shares of the size of x.
# No minimizer can be placed more exactly than this.
X_RESOLUTION = 1e3 * EPS
# Over this length f is a quadratic, yet the step is long enough to show terms that cancel in single
# precision.
CLOSE = 1e-6
# Within this length, a negligible fall in f is not worth a move.
NEARBY = 1e-4
# Over this length a quadratic model can no longer be trusted. Searches along soft directions begin there.
FIRST_STRIDE = 0.05

# Multiples of the noise level. A change is clear at the first. Below the second, it is too faint for its
# second differences to mean anything.
CLEARLY, FAINT = 50.0, 1e4
# Ups and downs in f below this share of what the run has gained may be rounding. Larger ones are other
# minima.
RIPPLE = 3e-3


cdef class Scales:
    """Serves one run. `typical` holds the size of each variable at its start."""

    cdef readonly object evaluator, typical
    cdef readonly double start_value
    cdef double _measured_at, _noise

    def __init__(self, evaluator, start):
        self.evaluator = evaluator
        self.start_value = start.value
        self.typical = contiguous(start.typical_size, len(start.x))
        self._measured_at = NAN

    def size(self, x):
        """The length against which a change in each variable is judged."""
        cdef Py_ssize_t j, n = len(self.typical)
        x = contiguous(x, n)
        size = new_vector(n)
        cdef const double* entries = address(x)
        cdef const double* typical = address(self.typical)
        cdef double* sizes = address(size)
        for j in range(n):
            sizes[j] = max(fabs(entries[j]), typical[j])
        return size

    def relative_length(self, step, x):
        size = self.size(x)
        step = contiguous(step, len(size))
        return largest_share(address(step), address(size), len(size))

    def rounding(self, model):
        """The least change in f that its precision can show."""
        return rounding_of(model.value, self.evaluator.oracle.precision)

    def noise_at(self, model, double rise=0.0):
        """The noise level, from samples over a step that would about double f, or add `rise` to it."""
        reach = np.sqrt((abs(model.value) + rise) / (np.abs(model.hessian.diagonal()) + TINY))
        shortest, longest = MARGIN * EPS * np.abs(model.x), CLOSE * self.size(model.x)
        spread = generic_step(model.x, np.clip(reach, shortest, longest))
        expected, widest = (
            term_size(model, shortest),
            FIRST_STRIDE / (self.relative_length(spread, model.x) or 1.0),
        )
        noise = measure_noise(self.evaluator.probe, model.x, model.value, spread, expected, widest)
        return max(MARGIN * noise, self.rounding(model))

    def noise(self, model):
        """The same over a wider spread, where terms of f may cancel. It is kept while f stays within it."""
        if not abs(model.value - self._measured_at) <= self._noise:
            self._measured_at, self._noise = model.value, self.noise_at(model, self.gain(model))
        return max(self._noise, self.rounding(model))

    def gain(self, model):
        """How far f has fallen since the start."""
        return max(0.0, self.start_value - model.value)

    def is_negligible(self, model, step, double fall):
        """Whether a move is shorter than NEARBY, and lowers f by only a rounding error of a larger change.

        At a minimum such as that of x^4 at 0, some move always lowers f. This test ends that pursuit.
        """
        length = self.relative_length(step, model.x)
        # A fall beyond what the slope explains leads off a saddle, so the gain so far is no measure for it.
        gain = self.gain(model) if fall <= -dot(model.gradient, step) else 0.0
        return length < NEARBY and fall <= EPS * max(gain, term_size(model, step / (length or 1.0)))

    def is_ripple(self, model, changes, double noise):
        """Whether these changes in f along a line are small, and do not stand out from their own noise."""
        return all(each < RIPPLE * self.gain(model) for each in changes) and not stands_out(changes, noise)

    @property
    def accuracy(self):
        return accuracy_of(self.evaluator.oracle.hessian_accuracy)


cdef double rounding_of(double value, double precision) noexcept nogil:
    return ROUNDINGS * precision * fabs(value) + strips.TINY


def accuracy_of(double stated):
    """The relative error to allow for in any Hessian of an oracle, whatever its own estimate says."""
    return MARGIN * (stated + MARGIN * EPS)


def changes_along(model, step):
    """The change in f at eight uneven shares of this step."""
    return (model.probe(model.x + share * step).value - model.value for share in OFFSETS[1:])


def term_size(model, step):
    """The sum of |H_ii| step_i^2: the size of the terms in step . H step, however much they cancel there."""
    cdef Py_ssize_t n = len(step)
    diagonal = contiguous(model.hessian.diagonal(), n)
    step = contiguous(step, n)
    return weighted_squares(address(diagonal), address(step), n)


def free_part(model, step):
    """The step, without the variables that a bound holds."""
    return step if model.free is None else np.where(model.free, step, 0.0)
