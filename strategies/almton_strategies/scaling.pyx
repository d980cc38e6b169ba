"""The sizes of the variables, in which `valley` measures its steps.

A variable's size is its magnitude. But one that is small by chance must not be frozen, so the Hessian's
diagonal has a say: the effect of a length on f is that length times the root of the curvature.
"""

cimport cython
from libc.math cimport fabs, sqrt

from almton_core.linalg.strips cimport TINY, copy
from almton_core.linalg.vectors cimport length_of, multiply_entries, upper_median

# A magnitude follows |x| down by at most this factor an iteration, to carry it through zero.
cdef double DECAY = 0.5
# A size stays at its peak until its effect is above this share of the largest.
cdef double STIFFEST = 0.3
# A size is raised until its effect is this share of the median.
cdef double FAINTEST = 0.2
# Keeps the weights, which are inverse squares, finite.
cdef double SMALLEST_SIZE = 1e-120


@cython.final
cdef class Sizes:
    def __init__(self, Py_ssize_t n):
        self.n = n
        self._workspace = Workspace()
        self.sizes = self._workspace.doubles(n)
        self.scales = self._workspace.doubles(n)
        self.weights = self._workspace.doubles(n)
        self._last = self._workspace.doubles(n)
        self._magnitudes = self._workspace.doubles(n)
        self._peaks = self._workspace.doubles(n)
        self._spare = self._workspace.doubles(n)

    cdef inline void _set(self, Py_ssize_t j, double size) noexcept nogil:
        self.sizes[j] = size
        self.scales[j] = 1.0 / size
        self.weights[j] = self.scales[j] * self.scales[j]

    cdef void start(self, const double* x, const double* typical) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            self._set(j, max(typical[j], SMALLEST_SIZE))
        copy(self._last, x, self.n)
        copy(self._magnitudes, self.sizes, self.n)
        copy(self._peaks, self.sizes, self.n)

    cdef double move_to(self, const double* x, const double* curvatures, bint is_uniform) noexcept nogil:
        """Returns the length of the move in the new sizes over its length in the old."""
        cdef Py_ssize_t j
        cdef double* effects = self._spare
        cdef double reach, move, size, least
        cdef double largest_magnitude = 0.0, largest_effect = 0.0, before = 0.0, after = 0.0
        for j in range(self.n):
            self._magnitudes[j] = max(DECAY * self._magnitudes[j], fabs(x[j]), SMALLEST_SIZE)
            self._peaks[j] = max(self._peaks[j], self._magnitudes[j])
            effects[j] = max(TINY, self._magnitudes[j] * sqrt(fabs(curvatures[j])))
            largest_magnitude = max(largest_magnitude, self._magnitudes[j])
            largest_effect = max(largest_effect, effects[j])
        least = FAINTEST * upper_median(effects, self.n)
        for j in range(self.n):
            reach = 1.0 / sqrt(fabs(curvatures[j]) + TINY)
            size = max(
                self._magnitudes[j], min(self._peaks[j], STIFFEST * largest_effect * reach), least * reach
            )
            move = x[j] - self._last[j]
            before += move * move * self.weights[j]
            self._set(j, largest_magnitude if is_uniform else min(size, largest_magnitude))
            after += move * move * self.weights[j]
            self._last[j] = x[j]
        return sqrt(after / before) if before > 0.0 and after > 0.0 else 1.0

    cdef double length(self, const double* step) noexcept nogil:
        multiply_entries(self._spare, step, self.scales, self.n)
        return length_of(self._spare, self.n)
