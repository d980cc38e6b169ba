"""Residuals from a program: the traced model and its derivatives, run without the interpreter."""

cimport numpy as cnp

import numpy as np

from almton_core.problem.scope import LimitError

from ..linalg.columns cimport Column, at, column_of
from ..linalg.strips cimport (
    EPS,
    Workspace,
    array_of,
    clear,
    combine,
    copy,
    dot,
    fill,
    loops,
    matrix_of,
    padded,
    read_array,
)

cnp.import_array()

# The relative error of a column that is exact but for rounding.
cdef double EXACT_ACCURACY = 8.0 * EPS


class LeftBranchError(LimitError):
    """At these parameters the model would take another way through its code than the one that was traced."""


cdef int raise_left_branch() except -1 with gil:
    raise LeftBranchError


cdef class TracedResiduals(Residuals):
    """`model` is a `ModelProgram`. `whitening` is None, or a matrix that makes the residuals independent."""

    def __init__(self, model, whitening):
        cdef Py_ssize_t j
        Residuals.__init__(self, len(model.parameters), model.points)
        self.points = model.points
        self.has_jacobian = model.columns is not None
        self.has_curvature = model.pairs is not None
        self.accuracy = EXACT_ACCURACY
        self.work = model.listing.work
        self._machine = Machine(model.listing)
        self._parameters = <double**>self.workspace.memory(self.n * sizeof(double*))
        for j in range(self.n):
            self._parameters[j] = self._machine.register(model.parameters[j])
        if model.data is not None:
            self.data_size = model.data.size
            self._data = self._machine.register(model.data)
        self._predicted = self._machine.register(model.values)
        self._is_off_branch = self._machine.register(model.is_off_branch)
        self._columns = terms_of(self, model.columns or ())
        self._pairs = terms_of(self, model.pairs or ())
        self._pair_count = len(model.pairs or ())
        self._y = self.workspace.doubles(self.points)
        self._weights = self.workspace.doubles(self.points)
        self._whole = self.workspace.doubles(self.points)
        self._strip = self.workspace.doubles(self.points)
        self._kept = <Py_ssize_t*>self.workspace.memory(self.points * sizeof(Py_ssize_t))
        fill(self._weights, 1.0, self.points)
        if whitening is not None:
            self.work += self.points * self.points
            self._whitening = self.workspace.doubles(self.points * self.stride)
            for j in range(self.points):
                read_array(self._whitening + j * self.stride, whitening[:, j], self.points)
        if model.data is None:
            self._machine.run(DATA)

    def load(self, xdata, y, weights, kept=None):
        """Take on one problem.

        `xdata` is None if it is part of the program, `weights` if there are none, and `kept` for all points.
        """
        cdef cnp.ndarray flags = np.ones(self.points, bool)
        if kept is not None:
            flags[:] = kept
        if self._data != NULL:
            read_array(self._data, xdata, self.data_size)
        read_array(self._whole, y, self.points)
        read_array(
            self._weights, np.broadcast_to(1.0 if weights is None else weights, self.points), self.points
        )
        self.load_row(NULL, self._whole, NULL, <unsigned char*>cnp.PyArray_DATA(flags))

    def values_at(self, x):
        cdef cnp.ndarray point = np.array(x, float).reshape(self.n)
        self.values(<double*>cnp.PyArray_DATA(point), self._strip)
        return array_of(self._strip, self.count)

    def predictions(self, points, xdata):
        """The model's values for each row of `points` and of `xdata`, and which rows are off its branch."""
        cdef Py_ssize_t row, count = len(points)
        cdef Column parameters = column_of(points, float, count, self.n)
        cdef Column own = column_of(xdata, float, count, self.data_size)
        values, is_off_branch = np.empty((count, self.points)), np.zeros(count, bool)
        cdef Column out = column_of(values, float, count, self.points)
        for row in range(count):
            if own.data != NULL:
                self.load_row(<double*>at(own, row), self._y, NULL, NULL)
            try:
                self._run_to(<double*>at(parameters, row), VALUES)
            except LeftBranchError:
                is_off_branch[row] = True
            copy(<double*>at(out, row), self._predicted, self.points)
        return values, is_off_branch

    def jacobian_at(self, x):
        """With a row for each parameter."""
        cdef cnp.ndarray point = np.array(x, float).reshape(self.n)
        cdef Workspace workspace = Workspace()
        cdef double* strips = workspace.doubles(self.n * self.stride)
        self.jacobian(<double*>cnp.PyArray_DATA(point), strips)
        return matrix_of(strips, self.n, self.count, self.stride)

    cdef int load_row(
        self, const double* xdata, const double* y, const double* weights, const unsigned char* kept
    ) except -1 nogil:
        """The model sees all its points. The engine gets those that are `kept`, next to each other."""
        cdef Py_ssize_t i
        cdef Py_ssize_t size = self.data_size
        if xdata != NULL:
            copy(self._data, xdata, size)
        if size:
            fill(self._data + size, self._data[size - 1], padded(size) - size)
            self._machine.run(DATA)
        self._stage = DATA
        copy(self._y, y, self.points)
        if weights != NULL:
            copy(self._weights, weights, self.points)
        self.count = self.points
        if kept != NULL:
            self.count = 0
            for i in range(self.points):
                if kept[i]:
                    self._kept[self.count] = i
                    self.count += 1
        self.width = padded(self.count)
        return 0

    cdef int _run_to(self, const double* x, int stage) except -1 nogil:
        """Later stages take over the registers that earlier ones are done with, so each runs once in turn."""
        cdef Py_ssize_t j
        if self._stage >= stage:
            self._stage = DATA
        for j in range(self.n if self._stage != DATA else 0):
            if self._parameters[j][0] != x[j]:
                self._stage = DATA
        if self._stage == DATA:
            loops.spread(self._parameters, x, self.n)
        while self._stage < stage:
            self._stage += 1
            self._machine.run(self._stage)
            if self._stage == VALUES and self._is_off_branch[0]:
                self._stage = DATA
                raise_left_branch()
        return 0

    cdef void _to_residuals(self, double* out) noexcept nogil:
        """From `_whole`, which has an entry for each of the model's points."""
        cdef Py_ssize_t i
        clear(out, self.width)
        if self._whitening == NULL:
            for i in range(self.count):
                out[i] = self._whole[self._kept[i]]
        else:
            for i in range(self.points):
                combine(out, 1.0, out, self._whole[i], self._whitening + i * self.stride, self.stride)

    cdef double values(self, const double* x, double* r) except -1.0 nogil:
        self._run_to(x, VALUES)
        if self.count == self.points and self._whitening == NULL:
            return loops.weighted_misfit(r, self._weights, self._predicted, self._y, self.stride)
        loops.weighted_misfit(self._whole, self._weights, self._predicted, self._y, self.stride)
        self._to_residuals(r)
        return dot(r, r, self.width)

    cdef int jacobian(self, const double* x, double* out) except -1 nogil:
        cdef Py_ssize_t j
        cdef bint is_direct = self.count == self.points and self._whitening == NULL
        cdef double* row
        self._run_to(x, SLOPES)
        for j in range(self.n):
            row = out + j * self.stride
            loops.weighted_multiple(
                row if is_direct else self._whole, self._weights, self._columns[j].number[0],
                self._columns[j].strip, self.stride,
            )
            if not is_direct:
                self._to_residuals(row)
        return 0

    cdef int curvature(self, const double* x, const double* pull, double* out) except -1 nogil:
        cdef Py_ssize_t i
        cdef Term* pair
        cdef double total
        self._run_to(x, CURVATURE)
        if self.count < self.points or self._whitening != NULL:
            clear(self._whole, self.stride)
            for i in range(self.count):
                if self._whitening == NULL:
                    self._whole[self._kept[i]] = pull[i]
                else:
                    self._whole[i] = dot(self._whitening + i * self.stride, pull, self.stride)
            pull = self._whole
        loops.weighted_multiple(self._strip, self._weights, 1.0, pull, self.stride)
        clear(out, self.n * self.n)
        for i in range(self._pair_count):
            pair = self._pairs + i
            if pair.number[0]:
                total = loops.strong_dot(self._strip, pair.strip, self.stride)
                out[pair.j * self.n + pair.k] = pair.number[0] * total if total else 0.0
                out[pair.k * self.n + pair.j] = out[pair.j * self.n + pair.k]
        return 0


cdef Term* terms_of(TracedResiduals residuals, listed) except NULL:
    cdef Term* terms = <Term*>residuals.workspace.memory(len(listed) * sizeof(Term))
    cdef Py_ssize_t i
    for i, (j, k, number, strip) in enumerate(listed):
        terms[i] = Term(j, k, residuals._machine.register(number), residuals._machine.register(strip))
    return terms
