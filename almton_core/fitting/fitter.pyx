"""The engine as Python sees it: one fit with arrays in and out, or a chunk of rows without the GIL."""

cimport numpy as cnp
from cpython.time cimport perf_counter
from libc.math cimport INFINITY, isnan

import numpy as np

from ..linalg.columns cimport Column, at, column_of
from ..linalg.strips cimport array_of, copy, fill, matrix_of, read_array, side_of
from .coupling cimport Coupling
from .descent cimport ESTIMATED, MEASURED, RELATIVE, STALE
from .differences cimport Differences
from .endings cimport (
    BAD_JACOBIAN,
    BAD_VALUES,
    EDGE,
    FLAT,
    GOES_ON,
    ILL_CONDITIONED,
    JUMPS,
    KINK,
    NOT_FINITE,
    NOWHERE,
    PRECISION_LIMIT,
    SINGULAR,
    STALLED,
    STRICT,
    UNSETTLED,
    WRONG_DERIVATIVES,
    ZERO_RESIDUALS,
)
from .engine cimport Engine
from .gauss_newton cimport Step
from .hessian cimport WholeHessian
from .intervals cimport Intervals
from .problem cimport variance_at
from .tolerances cimport MATTERS
from .traced cimport TracedResiduals
from .wide cimport WideGaussNewton

from almton_core.problem.scope import OutOfTimeError

from .progress import OutOfIterationsError
from .traced import LeftBranchError

cnp.import_array()

# What else can become of a row.
cdef enum:
    MAX_ITERATIONS = 100
    MAX_TIME
    LEFT_BRANCH
    STARTS_OFF_BRANCH

ENDINGS = {
    GOES_ON: "INTERRUPTED", STRICT: "STRICT", ZERO_RESIDUALS: "ZERO_RESIDUALS", SINGULAR: "SINGULAR",
    PRECISION_LIMIT: "PRECISION_LIMIT", FLAT: "FLAT", KINK: "KINK", JUMPS: "JUMPS", EDGE: "EDGE",
    STALLED: "STALLED", ILL_CONDITIONED: "ILL_CONDITIONED", NOT_FINITE: "NOT_FINITE",
    WRONG_DERIVATIVES: "WRONG_DERIVATIVES", UNSETTLED: "UNSETTLED", BAD_VALUES: "BAD_VALUES",
    BAD_JACOBIAN: "BAD_JACOBIAN", MAX_ITERATIONS: "MAX_ITERATIONS", MAX_TIME: "MAX_TIME",
    LEFT_BRANCH: "LEFT_BRANCH", STARTS_OFF_BRANCH: "STARTS_OFF_BRANCH",
}


cdef struct Chunk:
    Column start, lower, upper, xdata, y, weights, kept, rises
    Column x, cost, covariance, nit, nfev, njev, active_mask, ending, openings, dof, coupling, intervals


cdef class Fitter(Engine):
    """Each method that fits returns one of the names in `ENDINGS`."""

    cdef Py_ssize_t _done
    cdef Coupling _coupling
    cdef Intervals _intervals

    def share(self, places):
        """From now on these parameters are held at their starts, and the covariance is left unscaled."""
        self._coupling = Coupling(self.problem, places)
        self.covariance.is_unscaled = True

    def set_up(self, start, box):
        read_array(self.problem.start, start, self.n)
        if box is None:
            fill(self.problem.lower, -INFINITY, self.n)
            fill(self.problem.upper, INFINITY, self.n)
        else:
            read_array(self.problem.lower, box.lower, self.n)
            read_array(self.problem.upper, box.upper, self.n)
        self._reset()

    cdef void _reset(self) noexcept nogil:
        if self._coupling is not None:
            self._coupling.pin()
        self.reset()

    def fit(self):
        try:
            return ENDINGS[self.run()]
        finally:
            self.problem.residuals.is_lenient = False

    def begin(self):
        """Only evaluate the start."""
        return ENDINGS[self.start()]

    def fit_on(self):
        """Go on from where `move_to` has led."""
        try:
            return ENDINGS[self.finish()]
        finally:
            self.problem.residuals.is_lenient = False

    def move_to(self, x):
        """Take a point that another method has found, and measure the Jacobian there.

        False if there is none.
        """
        read_array(self.descent.point.x, x, self.n)
        self.problem.evaluate(&self.descent.point)
        self.has_curvature = False
        self.has_begun = not isnan(self.descent.point.cost) and self.descent.begin(
            RELATIVE, self.problem.typical, self._x_scale
        )
        if self.has_begun:
            self._measure()
        return self.has_begun

    def promises_more(self):
        """Whether the Gauss-Newton step promises a fall in chi-square that matters."""
        cdef cnp.ndarray move = np.empty(self.n)
        cdef Step step
        step.move = <double*>cnp.PyArray_DATA(move)
        self.model.step_in_box(&step, self.descent.point.x, self.problem.typical, INFINITY, True)
        return (
            2.0 * step.fall > MATTERS * variance_at(self.problem, &self.descent.point) + self.model.noise ** 2
        )

    @property
    def x(self):
        return array_of(self.descent.point.x, self.n)

    @property
    def residuals(self):
        return array_of(self.descent.point.r, self.problem.residuals.count)

    @property
    def cost(self):
        return self.descent.point.cost

    @property
    def gradient(self):
        return array_of(self.model.gradient, self.n)

    @property
    def noise(self):
        return self.model.noise

    @property
    def accuracy(self):
        return self.model.accuracy

    @property
    def openings(self):
        """For each parameter of a fit that has ended as FLAT, its `Opening`."""
        return tuple([<int>self.verdict.openings[j] for j in range(self.n)])

    def jacobian(self):
        """With a row for each parameter."""
        if not self.has_begun:
            return np.full((self.n, self.problem.residuals.count), np.nan)
        if isinstance(self.model, WideGaussNewton):
            return (<WideGaussNewton>self.model).matrix
        return matrix_of(self.model.jacobian, self.n, self.problem.residuals.count, self.problem.stride)

    def covariance_matrix(self, bint is_best):
        """Of a fit that is not wide."""
        cdef cnp.ndarray matrix = np.empty((self.n, self.n))
        self.is_best = is_best
        self.write_covariance(<double*>cnp.PyArray_DATA(matrix))
        return matrix

    @property
    def freedom(self):
        """The degrees of freedom behind the last covariance."""
        return self.covariance.freedom

    def coupling(self):
        """What `Coupling` writes, for a fit that is the best. It must be the last thing asked of that fit."""
        cdef cnp.ndarray numbers = np.empty(self._coupling.size)
        self._write_coupling(<double*>cnp.PyArray_DATA(numbers))
        return numbers.reshape(self._coupling.count, -1)

    cdef int _write_coupling(self, double* out) except -1 nogil:
        self._coupling.release()
        if not self.derivatives.is_exact:
            self.descent.quality = STALE
            self._measure()
            self.inform()
        return self._coupling.write(self.informed, self.descent.point.x, self.model.gradient, out)

    cdef int _measure(self) except -1 nogil:
        self.descent.linearize(ESTIMATED)
        if not self.descent.linearize(MEASURED):
            self.descent.linearize(ESTIMATED)
        return 0

    def intervals(self, double rise):
        """The ends for each parameter at which the cost is so much above that at the start, the answer."""
        cdef cnp.ndarray ends = np.full((self.n, 2), np.nan)
        self._prepare_intervals()
        self._find_intervals(rise, <double*>cnp.PyArray_DATA(ends))
        return ends

    cdef int _prepare_intervals(self) except -1:
        if self._intervals is None:
            self._intervals = Intervals(self.descent, self.side)
        return 0

    cdef int _find_intervals(self, double rise, double* ends) except -1 nogil:
        self.problem.residuals.is_extended = True
        if self._begin_descent() == GOES_ON:
            self._measure()
            self._intervals.find(rise, ends)
        return 0

    def known_curvature(self):
        """S along some axes, and a row for each of those, if the test has left them. Otherwise None."""
        if not self.has_curvature:
            return None
        cdef WholeHessian hessian = self.test.hessian
        axes = matrix_of(hessian.axes, self.n, self.n, self.n) if hessian.has_axes else None
        return matrix_of(hessian.curvature, self.n, self.n, self.n), axes

    def differenced_curvature(self, pull):
        """The same from differences, for these weights, after `move_to`.

        Also the error of each difference.
        """
        cdef Differences differences = self.derivatives
        cdef cnp.ndarray matrix = np.zeros((self.n, self.n))
        if self.descent.quality != MEASURED:
            return matrix, np.zeros((self.n, self.n)), 0.0
        read_array(self.side.point.r, pull, self.problem.residuals.count)
        differences.take_pairs(&self.descent.point, self.side.point.r, <double*>cnp.PyArray_DATA(matrix))
        self.descent.quality = STALE
        return matrix, matrix_of(differences.central.moves, self.n, self.n, self.n), differences.central.error

    def fit_rows(self, cnp.ndarray rows, inputs, outputs, double seconds):
        """Fit these rows of a chunk on a program, each within so many seconds.

        `inputs` and `outputs` have the arrays of a `Chunk` under its names, where they are needed. With
        `rises`, the rows start at their answers, and get only their `intervals` and `cost`.
        """
        cdef TracedResiduals residuals = self.problem.residuals
        cdef Py_ssize_t count = len(inputs["y"]), n = self.n, m = residuals.points
        cdef Chunk chunk
        chunk.start = column_of(inputs["start"], float, count, n)
        chunk.lower = column_of(inputs["lower"], float, count, n)
        chunk.upper = column_of(inputs["upper"], float, count, n)
        chunk.xdata = column_of(inputs["xdata"], float, count, residuals.data_size)
        chunk.y = column_of(inputs["y"], float, count, m)
        chunk.weights = column_of(inputs["weights"], float, count, m)
        chunk.kept = column_of(inputs["kept"], bool, count, m)
        chunk.rises = column_of(inputs.get("rises"), float, count, 1)
        chunk.cost = column_of(outputs["cost"], float, count, 1)
        chunk.ending = column_of(outputs["ending"], np.int8, count, 1)
        if chunk.rises.data != NULL:
            chunk.intervals = column_of(outputs["intervals"], float, count, 2 * n)
            self._prepare_intervals()
        else:
            chunk.x = column_of(outputs["x"], float, count, n)
            chunk.covariance = column_of(outputs["covariance"], float, count, n * n)
            chunk.nit = column_of(outputs["nit"], np.int32, count, 1)
            chunk.nfev = column_of(outputs["nfev"], np.int32, count, 1)
            chunk.njev = column_of(outputs["njev"], np.int32, count, 1)
            chunk.dof = column_of(outputs["dof"], np.int32, count, 1)
            chunk.active_mask = column_of(outputs["active_mask"], np.int8, count, n)
            chunk.openings = column_of(outputs["openings"], np.int8, count, n)
        if self._coupling is not None:
            chunk.coupling = column_of(outputs["coupling"], float, count, self._coupling.size)
        rows = np.ascontiguousarray(rows, np.intp)
        cdef Py_ssize_t* numbers = <Py_ssize_t*>cnp.PyArray_DATA(rows)
        cdef Py_ssize_t total = rows.size
        self._done = 0
        while self._done < total:
            try:
                with nogil:
                    while self._done < total:
                        self._load(&chunk, numbers[self._done])
                        if chunk.rises.data != NULL:
                            self._write_intervals(&chunk, numbers[self._done])
                            continue
                        if seconds < INFINITY:
                            self.problem.deadline = perf_counter() + seconds
                        self._write(&chunk, numbers[self._done], self.run())
            except OutOfIterationsError:
                self._write(&chunk, numbers[self._done], MAX_ITERATIONS)
            except OutOfTimeError:
                self._write(&chunk, numbers[self._done], MAX_TIME)
            except LeftBranchError:
                (<cnp.int8_t*>at(chunk.ending, numbers[self._done]))[0] = (
                    LEFT_BRANCH if self.problem.evaluations > 1 else STARTS_OFF_BRANCH
                )
                self._done += 1

    cdef int _load(self, const Chunk* chunk, Py_ssize_t row) except -1 nogil:
        copy(self.problem.start, <double*>at(chunk.start, row), self.n)
        copy(self.problem.lower, <double*>at(chunk.lower, row), self.n)
        copy(self.problem.upper, <double*>at(chunk.upper, row), self.n)
        self._reset()
        return (<TracedResiduals>self.problem.residuals).load_row(
            <double*>at(chunk.xdata, row), <double*>at(chunk.y, row), <double*>at(chunk.weights, row),
            <unsigned char*>at(chunk.kept, row),
        )

    cdef int _write_intervals(self, const Chunk* chunk, Py_ssize_t row) except -1 nogil:
        self._find_intervals((<double*>at(chunk.rises, row))[0], <double*>at(chunk.intervals, row))
        (<double*>at(chunk.cost, row))[0] = self.descent.point.cost
        (<cnp.int8_t*>at(chunk.ending, row))[0] = STRICT
        self._done += 1
        return 0

    cdef int _write(self, const Chunk* chunk, Py_ssize_t row, int ending) except -1 nogil:
        cdef Py_ssize_t j
        cdef double* x = self.descent.point.x
        cdef cnp.int8_t* sides = <cnp.int8_t*>at(chunk.active_mask, row)
        cdef cnp.int8_t* openings = <cnp.int8_t*>at(chunk.openings, row)
        if self.has_begun:
            self.write_covariance(<double*>at(chunk.covariance, row))
        if self.is_best and self._coupling is not None:
            self._write_coupling(<double*>at(chunk.coupling, row))
        (<cnp.int8_t*>at(chunk.ending, row))[0] = ending
        self._done += 1
        if not self.has_begun:
            return 0
        copy(<double*>at(chunk.x, row), x, self.n)
        (<double*>at(chunk.cost, row))[0] = self.descent.point.cost
        (<cnp.int32_t*>at(chunk.nit, row))[0] = self.progress.iterations
        (<cnp.int32_t*>at(chunk.nfev, row))[0] = self.problem.evaluations
        (<cnp.int32_t*>at(chunk.njev, row))[0] = self.problem.jacobians
        (<cnp.int32_t*>at(chunk.dof, row))[0] = self.covariance.freedom
        for j in range(self.n):
            sides[j] = side_of(x[j], self.problem.lower[j], self.problem.upper[j])
            openings[j] = self.verdict.openings[j] if ending == FLAT else NOWHERE
        return 0
