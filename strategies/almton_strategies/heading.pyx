"""Noticing a long run that keeps heading one way, so that it can leap ahead.

Short steps in a straight line come from a Hessian that overstates a valley's curvature, as differences do,
or from a tail such as exp(-x), where each of Newton's steps is as long as the last.
"""

cimport cython

from almton_core.linalg.strips cimport clear, copy

# The moves in one leg of a run: enough for a zigzag across a valley to average out.
cdef Py_ssize_t LEG = 10
# Two legs head the same way if the cosine between them is above this.
cdef double STRAIGHT = 0.99


@cython.final
cdef class Heading:
    """The last `leg` of a run, and where the present one began."""

    def __init__(self, Py_ssize_t n):
        self.n = n
        self._workspace = Workspace()
        self.leg = self._workspace.doubles(n)
        self._start = self._workspace.doubles(n)

    cdef void start(self, const double* x) noexcept nogil:
        self._moves = 0
        copy(self._start, x, self.n)
        clear(self.leg, self.n)

    cdef bint keeps_straight(self, const double* x, const double* step, Sizes sizes) noexcept nogil:
        """Note an accepted step from x. Returns whether it ends the second of two legs in line."""
        cdef Py_ssize_t j
        cdef double move, overlap = 0.0
        self._moves += 1
        if self._moves % LEG:
            return False
        cdef double last_length = sizes.length(self.leg)
        for j in range(self.n):
            move = x[j] + step[j] - self._start[j]
            overlap += (self.leg[j] * sizes.scales[j]) * (move * sizes.scales[j])
            self.leg[j] = move
            self._start[j] = x[j] + step[j]
        return overlap > STRAIGHT * last_length * sizes.length(self.leg)
