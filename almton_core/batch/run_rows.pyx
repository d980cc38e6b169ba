"""A chunk's problems, one after another without the interpreter's lock, into the columns of its table."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.time cimport perf_counter
from libc.math cimport NAN
from libc.stdint cimport int8_t, int32_t

import numpy as np

from ..linalg.columns cimport Column, at, column_of
from ..linalg.strips cimport copy, fill, side_of
from ..linalg.vectors cimport address
from .run_loop cimport DenseRun
from .run_verdict cimport FLAT, MAX_ITERATIONS, STRICT, UNBOUNDED, UNDEFINED, UNSETTLED

# The name of each code of a row's ending. A row that was not reached keeps 0.
ENDINGS = {
    STRICT: "STRICT",
    MAX_ITERATIONS: "MAX_ITERATIONS",
    UNBOUNDED: "UNBOUNDED",
    FLAT: "FLAT",
    UNDEFINED: "UNDEFINED",
    UNSETTLED: "UNSETTLED",
}
# The seconds after which it looks up for Ctrl-C.
cdef double BETWEEN_LOOKS = 0.02
# A line of the log has the row, f, the gradient's norm, sigma, rho, the step's length, whether it was found
# and whether accepted; and then x.
cdef Py_ssize_t FIELDS = 8
# The log first has room for this many lines of each row, and doubles when it is full.
cdef Py_ssize_t USUAL_LINES = 8


cdef struct Columns:
    Column start, lower, upper
    Column x, fun, jac, hess, hess_inv, active_mask, nit, nfev, njev, nhev, ntev, nsub, ending


cdef class Runner(DenseRun):
    """`stop` is an event that ends it as Ctrl-C would."""

    cdef object stop, _log
    cdef double* _lines
    cdef Py_ssize_t _used, _room

    def __init__(self, function, strategy, backend, gtol, double maxiter, stop):
        DenseRun.__init__(self, function, strategy, backend, gtol, maxiter)
        self.stop = stop

    def keep_history(self, Py_ssize_t rows):
        self._log = np.empty((0, FIELDS + self.n))
        self._used = 0
        self._make_room(USUAL_LINES * max(rows, 1))

    @property
    def log(self):
        return self._log[: self._used]

    def run(self, rows, chunk, table, endings):
        """It fills in only the rows that it settles."""
        cdef Py_ssize_t k, count = len(chunk.start), n = self.n
        cdef Columns columns
        columns.start = column_of(chunk.start, float, count, n)
        columns.lower = column_of(chunk.lower, float, count, n)
        columns.upper = column_of(chunk.upper, float, count, n)
        columns.x = column_of(table["x"], float, count, n)
        columns.fun = column_of(table["fun"], float, count, 1)
        columns.jac = column_of(table["jac"], float, count, n)
        columns.hess = column_of(table["hess"], float, count, n * n)
        columns.hess_inv = column_of(table["hess_inv"], float, count, n * n)
        columns.active_mask = column_of(table["active_mask"], np.int8, count, n)
        columns.nit = column_of(table["nit"], np.int32, count, 1)
        columns.nfev = column_of(table["nfev"], np.int32, count, 1)
        columns.njev = column_of(table["njev"], np.int32, count, 1)
        columns.nhev = column_of(table["nhev"], np.int32, count, 1)
        columns.ntev = column_of(table["ntev"], np.int32, count, 1)
        columns.nsub = column_of(table["nsub"], np.int32, count, 1)
        columns.ending = column_of(endings, np.int8, count, 1)
        rows = np.ascontiguousarray(rows, np.intp)
        cdef const Py_ssize_t* numbers = <Py_ssize_t*>address(rows)
        cdef Py_ssize_t total = len(rows)
        cdef double next_look = 0.0
        with nogil:
            for k in range(total):
                if perf_counter() > next_look:
                    self._look_up()
                    next_look = perf_counter() + BETWEEN_LOOKS
                self._run_row(&columns, numbers[k])

    cdef int _look_up(self) except -1 with gil:
        if self.stop.is_set():
            raise KeyboardInterrupt
        return PyErr_CheckSignals()

    cdef int _run_row(self, const Columns* columns, Py_ssize_t row) except -1 nogil:
        cdef Py_ssize_t j, n = self.n
        cdef const double* lower = <double*>at(columns.lower, row)
        cdef const double* upper = <double*>at(columns.upper, row)
        cdef int8_t* sides = <int8_t*>at(columns.active_mask, row)
        self.function.start(row)
        cdef int ending = self.solve(<double*>at(columns.start, row), lower, upper)
        (<int8_t*>at(columns.ending, row))[0] = ending
        if ending == UNSETTLED or ending == UNDEFINED:
            return 0
        cdef const double* x = self.model.x
        copy(<double*>at(columns.x, row), x, n)
        (<double*>at(columns.fun, row))[0] = self.model.point.value
        copy(<double*>at(columns.jac, row), self.model.point.gradient, n)
        copy(<double*>at(columns.hess, row), self.model.point.hessian, n * n)
        if ending == STRICT:
            self.verdict.write_inverse(<double*>at(columns.hess_inv, row))
        else:
            fill(<double*>at(columns.hess_inv, row), NAN, n * n)
        for j in range(n):
            sides[j] = side_of(x[j], lower[j], upper[j])
        (<int32_t*>at(columns.nit, row))[0] = self.iterations
        (<int32_t*>at(columns.nfev, row))[0] = self.function.values
        (<int32_t*>at(columns.njev, row))[0] = self.function.gradients
        (<int32_t*>at(columns.nhev, row))[0] = self.function.hessians
        (<int32_t*>at(columns.ntev, row))[0] = self.function.hessians
        (<int32_t*>at(columns.nsub, row))[0] = self.model.solves
        return 0

    cdef int _make_room(self, Py_ssize_t lines) except -1 with gil:
        log = np.empty((lines, FIELDS + self.n))
        log[: self._used] = self._log[: self._used]
        self._log = log
        self._lines = address(log)
        self._room = lines
        return 0

    cdef int record(self, double sigma, double rho, double length, bint found, bint accepted) except -1 nogil:
        if not self._room:
            return 0
        if self._used == self._room:
            self._make_room(2 * self._room)
        cdef double* line = self._lines + self._used * (FIELDS + self.n)
        line[0] = self.function.row
        line[1] = self.model.point.value
        line[2] = self.model.gradient_norm
        line[3] = sigma
        line[4] = rho
        line[5] = length
        line[6] = found
        line[7] = accepted
        copy(line + FIELDS, self.model.x, self.n)
        self._used += 1
        return 0
