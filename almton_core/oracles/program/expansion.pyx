"""Running a `TaylorProgram`. Each order builds on the one before it, and is found once for each point."""

from ...linalg.strips cimport BLOCK, are_equal, array_of, copy, fill, padded
from ...linalg.vectors cimport address, contiguous, new_vector

# The stages of the listing. Those for directions follow what they need of the point.
cdef enum:
    DATA
    VALUE
    GRADIENT
    FOR_PRODUCT
    PRODUCT
    FOR_THIRD
    THIRD


cdef inline void load(double* register, const double* numbers, Py_ssize_t count) noexcept nogil:
    copy(register, numbers, count)
    fill(register + count, numbers[count - 1], padded(count) - count)


cdef class Expansion:
    """Its methods for Python keep the interpreter's lock, so threads can share those. Not so the others."""

    def __init__(self, program):
        self.program = program
        self.machine = Machine(program.listing)
        self.n = program.x.size
        self._x = self.machine.register(program.x)
        self._u = self.machine.register(program.u)
        self._v = self.machine.register(program.v)
        self._value = self.machine.register(program.value)
        self._is_off_branch = self.machine.register(program.is_off_branch)
        self._gradient = self.machine.register(program.gradient)
        self._product = self.machine.register(program.product)
        self._third = self.machine.register(program.third)
        self.gradient = self.machine._workspace.doubles(self.n)
        self._data = <double**>self.machine._workspace.memory(len(program.data) * sizeof(double*))
        self._data_sizes = <Py_ssize_t*>self.machine._workspace.memory(len(program.data) * sizeof(Py_ssize_t))
        for k, each in enumerate(program.data):
            self._data[k] = self.machine.register(each)
            self._data_sizes[k] = each.size
        if not program.data:
            self.take_data()

    cdef void set_data(self, Py_ssize_t k, const double* numbers) noexcept nogil:
        load(self._data[k], numbers, self._data_sizes[k])

    cdef int take_data(self) except -1 nogil:
        self._stage = DATA
        return self.machine.run(DATA)

    cdef int move_to(self, const double* x) except -1 nogil:
        """Find the `value`, and whether the trace `holds`."""
        if self._stage >= VALUE and are_equal(x, self._x, self.n):
            return 0
        self._stage = DATA
        load(self._x, x, self.n)
        self.machine.run(VALUE)
        self.value = self._value[0]
        self.holds = self._is_off_branch[0] == 0.0
        self._stage = VALUE
        return 0

    cdef int find_gradient(self) except -1 nogil:
        if self._stage < GRADIENT:
            self.machine.run(GRADIENT)
            copy(self.gradient, self._gradient, self.n)
            self._stage = GRADIENT
        return 0

    cdef int find_products(
        self, const double* u, const double* v, Py_ssize_t length, double* products, double* thirds
    ) except -1 nogil:
        """H u, and T[u, v] unless v is NULL. All have this length, and the order of `in_blocks`."""
        cdef Py_ssize_t k, first, size = self.n * BLOCK
        self.find_gradient()
        if self._stage < FOR_PRODUCT:
            self.machine.run(FOR_PRODUCT)
            self._stage = FOR_PRODUCT
        if v != NULL and self._stage < FOR_THIRD:
            self.machine.run(FOR_THIRD)
            self._stage = FOR_THIRD
        for k in range(length // size):
            first = k * size
            copy(self._u, u + first, size)
            self.machine.run(PRODUCT)
            copy(products + first, self._product, size)
            if v != NULL:
                copy(self._v, v + first, size)
                self.machine.run(THIRD)
                copy(thirds + first, self._third, size)
        return 0

    def value_and_gradient(self, x):
        x = contiguous(x, self.n)
        self.move_to(address(x))
        self.find_gradient()
        value = self.value
        return value, array_of(self.gradient, self.n)

    def products(self, x, u, v):
        """H u and T[u, v], or None for that if v is."""
        cdef Py_ssize_t length = len(u)
        x = contiguous(x, self.n)
        u = contiguous(u, length - length % (self.n * BLOCK))
        products = new_vector(length)
        if v is None:
            self.move_to(address(x))
            self.find_products(address(u), NULL, length, address(products), NULL)
            return products, None
        v = contiguous(v, length)
        thirds = new_vector(length)
        self.move_to(address(x))
        self.find_products(address(u), address(v), length, address(products), address(thirds))
        return products, thirds
