"""Residuals from calls of the user's function. The usual result, a plain array, takes no step in Python."""

cimport numpy as cnp
from cpython.object cimport PyObject_CallObject
from cpython.ref cimport Py_INCREF
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from libc.math cimport NAN

import numpy as np
from scipy import sparse

from almton_core.errors import DOMAIN_ERRORS, BadReturnError

from ..linalg.strips cimport are_equal, array_of, clear, copy, dot, fill, loops, padded, read_array
from ..problem.counts cimport deviance_roots
from .residuals cimport Residuals

cnp.import_array()

cdef extern from "numpy/arrayobject.h":
    object PyArray_Scalar(void* data, cnp.dtype kind, void* base)

cdef cnp.dtype FLOAT64 = np.dtype(float)
# A call of a Python function takes at least as long as this many arithmetic operations.
cdef double CALL_WORK = 1e4


cdef inline bint is_plain(object returned) noexcept:
    return (
        cnp.PyArray_CheckExact(returned)
        and cnp.PyArray_TYPE(returned) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(returned)
    )


cdef class CalledResiduals(Residuals):
    """`load` gives it each problem's `Functions`, which check whatever else is returned."""

    cdef readonly object functions
    # Calls made from here. `functions` counts its own.
    cdef readonly Py_ssize_t calls
    cdef object _fun, _map, _model, _xdata, _y
    # Those of the model's values that have a residual, or None for all.
    cdef object _places
    cdef bint _is_at_last
    cdef double* _last_x
    cdef double* _first_r
    cdef double* _data
    cdef double* _weights
    cdef double* _predicted

    def __init__(self, Py_ssize_t n, Py_ssize_t capacity, functions):
        Residuals.__init__(self, n, capacity)
        self.has_jacobian = functions.has_jacobian
        self.may_be_wrong = functions.has_jacobian
        self.accuracy = functions.accuracy
        self.is_counts = functions.curve is not None and functions.curve.is_counts
        self.work = CALL_WORK + capacity
        self._last_x = self.workspace.doubles(n)
        self._first_r = self.workspace.doubles(capacity)
        self._data = self.workspace.doubles(capacity)
        self._weights = self.workspace.doubles(capacity)
        self._predicted = self.workspace.doubles(capacity)

    def load(self, functions, x, r, parallel_map=None):
        """Take on a problem whose residuals have just been found to be r at x."""
        if r.size > self.stride:
            raise ValueError(f"There is room for {self.stride} residuals, not for {r.size}.")
        self.functions = functions
        self.count = r.size
        self.width = padded(self.count)
        self.calls = 0
        self._map = parallel_map
        self._is_at_last = True
        read_array(self._last_x, x, self.n)
        read_array(self._first_r, r, self.count)
        self._fun = functions.fun
        self._model = None
        curve = functions.curve
        if curve is not None and functions.kept is None and not (curve.is_correlated or curve.is_complex):
            self._model = curve.model
            self._xdata = curve.xdata
            self._y = curve.y
            self._places = None if curve.kept is None else np.flatnonzero(curve.kept)
            weights = curve.weights
            read_array(self._data, self._y if curve.kept is None else self._y.take(self._places), self.count)
            clear(self._weights, self.width)
            if weights is None or weights.size == 1:
                fill(self._weights, 1.0 if weights is None else weights[0], self.count)
            else:
                read_array(self._weights, weights, self.count)

    def end_at(self, x, bint has_moved=False):
        """Make the last call one at x, for objects that keep their parameters."""
        cdef cnp.ndarray own = np.ascontiguousarray(x, float)
        cdef double* place = <double*>cnp.PyArray_DATA(own)
        if has_moved or not (self._is_at_last and are_equal(place, self._last_x, self.n)):
            self._call(place, self._first_r)

    cdef double values(self, const double* x, double* r) except -1.0 nogil:
        if self.calls == 0 and self._is_at_last and are_equal(x, self._last_x, self.n):
            copy(r, self._first_r, self.count)
        else:
            self._call(x, r)
        clear(r + self.count, self.width - self.count)
        return dot(r, r, self.width)

    cdef int _call(self, const double* x, double* r) except -1 with gil:
        self.calls += 1
        self._is_at_last = True
        copy(self._last_x, x, self.n)
        try:
            if self._model is None:
                self._call_residuals(x, r)
            else:
                self._call_model(x, r)
        except Exception as error:
            self._take_for_edge(error)
            fill(r, NAN, self.count)
        return 0

    cdef int _take_for_edge(self, error) except -1:
        if isinstance(error, DOMAIN_ERRORS) and not isinstance(error, BadReturnError):
            self.functions.last_error = error
        elif not self.is_lenient:
            raise error
        return 0

    cdef int _call_residuals(self, const double* x, double* r) except -1:
        returned = self._fun(array_of(x, self.n))
        if not (
            is_plain(returned) and cnp.PyArray_SIZE(returned) == self.count and self.functions.kept is None
        ):
            returned = self.functions.vector(returned)
        return read_array(r, returned, self.count)

    cdef int _call_model(self, const double* x, double* r) except -1:
        cdef Py_ssize_t j
        arguments = PyTuple_New(self.n + 1)
        for j in range(self.n + 1):
            argument = PyArray_Scalar(<void*>(x + j - 1), FLOAT64, NULL) if j else self._xdata
            Py_INCREF(argument)
            PyTuple_SET_ITEM(arguments, j, argument)
        predicted = PyObject_CallObject(self._model, arguments)
        if not (is_plain(predicted) and cnp.PyArray_SAMESHAPE(predicted, self._y)):
            return read_array(r, self.functions.vector(self.functions.curve.misfit(predicted)), self.count)
        if self._places is not None:
            predicted = predicted.take(self._places)
        copy(self._predicted, <double*>cnp.PyArray_DATA(predicted), self.count)
        if self.is_counts:
            deviance_roots(r, NULL, self._predicted, self._data, self.count, self.is_extended)
            return 0
        loops.weighted_misfit(r, self._weights, self._predicted, self._data, self.width)
        return 0

    cdef int rows(
        self, const double* points, const bint* wanted, Py_ssize_t count, double* out
    ) except -1 nogil:
        if self._map is None or count < 2:
            return Residuals.rows(self, points, wanted, count, out)
        return self._rows_on_workers(points, wanted, count, out)

    cdef int _rows_on_workers(
        self, const double* points, const bint* wanted, Py_ssize_t count, double* out
    ) except -1 with gil:
        cdef Py_ssize_t k
        chosen = [k for k in range(count) if wanted[k]]
        if not chosen:
            return 0
        self._is_at_last = False
        try:
            found = self._map(self.functions.twin, [array_of(points + k * self.n, self.n) for k in chosen])
        except Exception:
            if not self.is_lenient:
                raise
            return Residuals.rows(self, points, wanted, count, out)
        self.calls += len(chosen)
        for k, r in zip(chosen, found):
            clear(out + k * self.stride, self.width)
            read_array(out + k * self.stride, r, self.count)
        return 0

    cdef int information(self, const double* x, double* scales) except -1 nogil:
        with gil:
            self.calls += 1
            return read_array(scales, self.functions.curve.information(array_of(x, self.n)), self.count)

    cdef object library_jacobian(self, const double* x):
        before = self.functions.calls
        try:
            return self.functions.jacobian(array_of(x, self.n))
        except Exception as error:
            self._take_for_edge(error)
            return None
        finally:
            if self.functions.calls != before:
                self._is_at_last = False

    cdef int jacobian(self, const double* x, double* out) except -1 nogil:
        return self._read_jacobian(x, out)

    cdef int _read_jacobian(self, const double* x, double* out) except -1 with gil:
        cdef Py_ssize_t j
        cdef cnp.ndarray columns
        matrix = self.library_jacobian(x)
        if matrix is None:
            matrix = np.full((self.count, self.n), NAN)
        columns = np.ascontiguousarray((matrix.toarray() if sparse.issparse(matrix) else matrix).T, float)
        for j in range(self.n):
            clear(out + j * self.stride, self.width)
            copy(out + j * self.stride, <double*>cnp.PyArray_DATA(columns) + j * self.count, self.count)
        return 0
