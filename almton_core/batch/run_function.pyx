"""The function of a batch's runs: for one problem at a time, on whichever of its programs holds at x."""

from libc.math cimport NAN, isfinite

import numpy as np

from almton_core.batch.functions import MOST_BRANCHES
from almton_core.oracles.program.taylor import Pairs

from ..linalg.strips cimport array_of, copy
from ..linalg.vectors cimport address, are_finite

cdef int MOST_PROGRAMS = MOST_BRANCHES


cdef class TracedFunction:
    """It serves one thread, and the rows of `data`. A problem `is_lost` on a branch with no program."""

    def __init__(self, programs, Py_ssize_t n, data):
        self.n = n
        self._programs = programs
        self._owned = []
        self._workspace = Workspace()
        self._expansions = <void**>self._workspace.memory(MOST_PROGRAMS * sizeof(void*))
        self._loaded = <Py_ssize_t*>self._workspace.memory(MOST_PROGRAMS * sizeof(Py_ssize_t))
        pairs = Pairs(np.eye(n))
        places = [np.ascontiguousarray(each) for each in pairs.dense_places()]
        numbers = [np.ascontiguousarray(each, float) for each in data]
        self._arrays = data, numbers, pairs, places
        self._length = len(pairs.u)
        self._u = address(pairs.u)
        self._v = address(pairs.v)
        self._in_hessian = <Py_ssize_t*>address(places[0])
        self._in_third = <Py_ssize_t*>address(places[1])
        self._products = self._workspace.doubles(self._length)
        self._thirds = self._workspace.doubles(self._length)
        self._data_count = len(numbers)
        self._data = <const double**>self._workspace.memory(self._data_count * sizeof(double*))
        self._data_sizes = <Py_ssize_t*>self._workspace.memory(self._data_count * sizeof(Py_ssize_t))
        for k, each in enumerate(numbers):
            self._data[k] = address(each)
            self._data_sizes[k] = each.size // len(each)

    cdef void start(self, Py_ssize_t row) noexcept nogil:
        self.row = row
        self.is_lost = False
        self.values = 0
        self.gradients = 0
        self.hessians = 0

    cdef bint _move_to(self, const double* x) except -1 nogil:
        """Whether some program holds at x. It becomes the current one."""
        cdef int number
        for number in range(MOST_PROGRAMS):
            if number == self._count and not self._add_program(x):
                return False
            if self._holds(number, x):
                self._current = number
                return True
        self.is_lost = True
        return False

    cdef bint _holds(self, int number, const double* x) except -1 nogil:
        cdef Py_ssize_t k
        cdef void* expansion = self._expansions[number]
        if self._data_count and self._loaded[number] != self.row:
            for k in range(self._data_count):
                (<Expansion>expansion).set_data(k, self._data[k] + self.row * self._data_sizes[k])
            (<Expansion>expansion).take_data()
            self._loaded[number] = self.row
        (<Expansion>expansion).move_to(x)
        return (<Expansion>expansion).holds

    cdef bint _add_program(self, const double* x) except -1 with gil:
        """False if there is none: where the function is undefined, or where the problem is lost."""
        try:
            program = self._programs.get(
                self._count, array_of(x, self.n), [each[self.row] for each in self._arrays[0]]
            )
        # The single run will meet the same error, and report it.
        except Exception:
            self.is_lost = True
            return False
        if program is None:
            return False
        expansion = Expansion(program)
        self._owned.append(expansion)
        self._expansions[self._count] = <void*>expansion
        self._loaded[self._count] = -1
        self._count += 1
        return True

    cdef double value(self, const double* x) except? -1.5 nogil:
        """NaN where f is undefined or infinite."""
        self.values += 1
        if not self._move_to(x):
            return NAN
        cdef double value = (<Expansion>self._expansions[self._current]).value
        return value if isfinite(value) else NAN

    cdef bint find_gradient(self, const double* x, double* gradient) except -1 nogil:
        """Whether it is finite."""
        self.gradients += 1
        if not self._move_to(x):
            return False
        (<Expansion>self._expansions[self._current]).find_gradient()
        copy(gradient, (<Expansion>self._expansions[self._current]).gradient, self.n)
        return are_finite(gradient, self.n)

    cdef bint find_curvature(self, const double* x, double* hessian, double* third) except -1 nogil:
        """Whether the Hessian is finite. What is not finite in T counts as zero."""
        cdef Py_ssize_t i, n = self.n
        cdef double entry
        self.hessians += 1
        if not self._move_to(x):
            return False
        (<Expansion>self._expansions[self._current]).find_products(
            self._u, self._v, self._length, self._products, self._thirds
        )
        for i in range(n * n):
            hessian[i] = self._products[self._in_hessian[i]]
        for i in range(n * n * n):
            entry = self._thirds[self._in_third[i]]
            third[i] = entry if isfinite(entry) else 0.0
        return are_finite(hessian, n * n)

    def value_at(self, Py_ssize_t row, x):
        """NaN where f is undefined, and None where no program holds."""
        point = np.array(x, float).reshape(self.n)
        self.start(row)
        value = self.value(address(point))
        return None if self.is_lost else value
