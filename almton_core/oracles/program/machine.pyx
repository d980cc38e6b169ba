"""Running a `Listing`. A machine has registers of its own, so each thread needs one.

A register is a strip. Its padding holds harmless numbers, and a single number fills its whole block.
A wide value has a whole block for each of its entries.
"""

cimport numpy as cnp
from libc.math cimport M_PI, M_SQRT1_2, isnan, sqrt

import numpy as np

from ...linalg.strips cimport BLOCK, SPAN, array_of, clear, combine, copy, fill, loops, padded, read_array
from ..graph.polygamma cimport polygamma_at

cnp.import_array()
cnp.import_ufunc()

ctypedef void (*UfuncLoop)(char**, const Py_ssize_t*, const Py_ssize_t*, void*) noexcept nogil


# What an operation needs beyond its registers. `size` is that of its result, without padding.
cdef struct Details:
    Py_ssize_t size
    Py_ssize_t input_count
    const double** inputs
    Py_ssize_t* sizes
    const Py_ssize_t* indices
    Py_ssize_t number
    double* scratch
    UfuncLoop loop
    void* loop_data
    void* value

# A Voigt profile's derivatives come from a series beyond this many Gaussian widths, with this many terms.
cdef double VOIGT_TAIL = 12.0
cdef int VOIGT_TERMS = 16
cdef enum:
    VOIGT_ORDERS = 5
    MOST_UFUNC_INPUTS = 8

BLOCK_SIZE = BLOCK
VOIGT_PARTS = 2 * VOIGT_ORDERS


cdef inline Details* details_of(const Operation* operation) noexcept nogil:
    return <Details*>operation.data


cdef inline int pad(const Operation* operation) noexcept nogil:
    cdef Py_ssize_t size = details_of(operation).size
    fill(operation.out + size, operation.out[size - 1], operation.width - size)
    return 0


cdef int run_gather(const Operation* operation) except -1 nogil:
    cdef Details* details = details_of(operation)
    cdef Py_ssize_t i
    for i in range(details.size):
        operation.out[i] = operation.inputs[0][details.indices[i]]
    return pad(operation)


cdef int run_assemble(const Operation* operation) except -1 nogil:
    """Zeros, with each entry of each input added at its index."""
    cdef Details* details = details_of(operation)
    cdef const Py_ssize_t* targets = details.indices
    cdef Py_ssize_t i, k
    clear(operation.out, details.size)
    for k in range(details.input_count):
        for i in range(details.sizes[k]):
            operation.out[targets[i]] += details.inputs[k][i]
        targets += details.sizes[k]
    return pad(operation)


cdef int run_widen(const Operation* operation) except -1 nogil:
    cdef Details* details = details_of(operation)
    loops.widen(operation.out, operation.inputs[0], details.indices, details.size)
    return 0


cdef int run_gather_blocks(const Operation* operation) except -1 nogil:
    cdef Details* details = details_of(operation)
    loops.gather_blocks(operation.out, operation.inputs[0], details.indices, details.size)
    return 0


cdef int run_assemble_blocks(const Operation* operation) except -1 nogil:
    cdef Details* details = details_of(operation)
    cdef const Py_ssize_t* targets = details.indices
    cdef Py_ssize_t k
    clear(operation.out, operation.width)
    for k in range(details.input_count):
        loops.add_blocks(operation.out, details.inputs[k], targets, details.sizes[k])
        targets += details.sizes[k]
    return 0


cdef int run_total(const Operation* operation) except -1 nogil:
    cdef Py_ssize_t i
    cdef double[BLOCK] sums
    clear(sums, BLOCK)
    cdef Py_ssize_t k, count = details_of(operation).sizes[0]
    for k in range(count // BLOCK):
        for i in range(BLOCK):
            sums[i] += operation.inputs[0][k * BLOCK + i]
    for i in range(count % BLOCK):
        sums[i] += operation.inputs[0][count - count % BLOCK + i]
    for i in range(1, BLOCK):
        sums[0] += sums[i]
    loops.spread(<double**>&operation.out, sums, 1)
    return 0


cdef int run_largest(const Operation* operation) except -1 nogil:
    cdef Py_ssize_t i
    cdef double most = operation.inputs[0][0]
    for i in range(details_of(operation).sizes[0]):
        if operation.inputs[0][i] > most or isnan(operation.inputs[0][i]):
            most = operation.inputs[0][i]
    fill(operation.out, most, BLOCK)
    return 0


cdef int run_running_sum(const Operation* operation) except -1 nogil:
    """Along rows that are `number` long."""
    cdef Details* details = details_of(operation)
    cdef Py_ssize_t i, row
    cdef double total
    for row in range(details.size // details.number):
        total = 0.0
        for i in range(row * details.number, (row + 1) * details.number):
            total += operation.inputs[0][i]
            operation.out[i] = total
    return pad(operation)


cdef int run_running_blocks(const Operation* operation) except -1 nogil:
    """The same for a wide value."""
    cdef Details* details = details_of(operation)
    cdef Py_ssize_t i
    cdef double* block
    copy(operation.out, operation.inputs[0], operation.width)
    for i in range(details.size):
        if i % details.number:
            block = operation.out + i * BLOCK
            combine(block, 1.0, block, 1.0, block - BLOCK, BLOCK)
    return 0


cdef int run_combination(const Operation* operation) except -1 nogil:
    """The sum of the strips in the first input, each times an entry of the second."""
    cdef Py_ssize_t k
    clear(operation.out, operation.width)
    for k in range(details_of(operation).sizes[1]):
        combine(
            operation.out, 1.0, operation.out, operation.inputs[1][k],
            operation.inputs[0] + k * operation.width,
            operation.width,
        )
    return pad(operation)


cdef int run_convolve(const Operation* operation) except -1 nogil:
    """The full convolution, from the entry `number` on."""
    cdef Details* details = details_of(operation)
    cdef double* signal = details.scratch + SPAN
    copy(signal, operation.inputs[1], details.sizes[1])
    loops.convolve(
        operation.out, details.number, operation.width, operation.inputs[0], details.sizes[0], signal,
        details.sizes[1],
    )
    return pad(operation)


cdef int run_recursion(const Operation* operation) except -1 nogil:
    """The y whose convolution with the second input begins as the first input does."""
    cdef Details* details = details_of(operation)
    cdef const double* taps = operation.inputs[1]
    cdef double inverse = 1.0 / taps[0]
    cdef double left
    cdef Py_ssize_t i, k
    for i in range(details.size):
        left = operation.inputs[0][i]
        for k in range(min(details.sizes[1] - 1, i), 0, -1):
            left -= taps[k] * operation.out[i - k]
        operation.out[i] = left * inverse
    return pad(operation)


cdef int run_search(const Operation* operation) except -1 nogil:
    """For each entry of the second input, how many of the sorted first are not above it."""
    cdef Details* details = details_of(operation)
    cdef const double* knots = operation.inputs[0]
    cdef Py_ssize_t i, low, high, middle
    cdef double value
    low = 0
    for i in range(details.size):
        value = operation.inputs[1][i]
        high = details.sizes[0]
        # Values mostly rise, so the last answer and the next narrow the search.
        if low and not knots[low - 1] <= value:
            low = 0
        if low + 1 < high and not knots[low + 1] <= value:
            high = low + 1
        while low < high:
            middle = (low + high) // 2
            if knots[middle] <= value:
                low = middle + 1
            else:
                high = middle
        operation.out[i] = low
    return pad(operation)


cdef int run_take(const Operation* operation) except -1 nogil:
    """The entries of the first input at the positions in the second, which are clipped to it."""
    cdef Details* details = details_of(operation)
    cdef Py_ssize_t i
    cdef double position
    for i in range(details.size):
        position = operation.inputs[1][i]
        operation.out[i] = operation.inputs[0][
            <Py_ssize_t>min(position, details.sizes[0] - 1) if position > 0 else 0
        ]
    return pad(operation)


cdef int run_ufunc(const Operation* operation) except -1 nogil:
    """The ufunc's own loop, so the values are those that the user's code gets."""
    cdef Details* details = details_of(operation)
    cdef char* arrays[MOST_UFUNC_INPUTS + 1]
    cdef Py_ssize_t[MOST_UFUNC_INPUTS + 1] steps
    cdef Py_ssize_t k
    for k in range(details.input_count):
        arrays[k] = <char*>details.inputs[k]
        steps[k] = sizeof(double) if details.sizes[k] == details.size else 0
    arrays[details.input_count] = <char*>operation.out
    steps[details.input_count] = sizeof(double)
    details.loop(arrays, &details.size, steps, details.loop_data)
    return pad(operation)


cdef int run_polygamma(const Operation* operation) except -1 nogil:
    """Of the order `number`."""
    cdef Py_ssize_t i
    for i in range(details_of(operation).size):
        operation.out[i] = polygamma_at(details_of(operation).number, operation.inputs[0][i])
    return pad(operation)


cdef int run_voigt(const Operation* operation) except -1 nogil:
    """The real and imaginary parts of F and its first derivatives in x, one block after another.

    F = w(u / (sigma sqrt 2)) / (sigma sqrt(2 pi)) at u = x + i gamma, where w is Faddeeva's function. Its
    real part is the Voigt profile. Near the peak, sigma^2 F' = i / pi - u F gives the derivatives. In the
    tails that cancels, and F is a series in sigma / u.
    """
    cdef Details* details = details_of(operation)
    cdef Py_ssize_t i, j, k
    cdef Py_ssize_t count = details.size // (2 * VOIGT_ORDERS), one = 1
    cdef double x, sigma, gamma
    cdef double[2] z, inverse, ratio, term
    cdef double[2 * VOIGT_ORDERS] found
    cdef double* last
    cdef char* arrays[2]
    cdef Py_ssize_t[2] steps = [sizeof(z), sizeof(z)]
    for i in range(count):
        x = operation.inputs[0][i if details.sizes[0] > 1 else 0]
        sigma = operation.inputs[1][i if details.sizes[1] > 1 else 0]
        gamma = operation.inputs[2][i if details.sizes[2] > 1 else 0]
        if sigma >= 0.0 and gamma >= 0.0 and x * x + gamma * gamma > (VOIGT_TAIL * sigma) ** 2:
            inverse[0] = x / (x * x + gamma * gamma)
            inverse[1] = -gamma / (x * x + gamma * gamma)
            ratio[0] = sigma * inverse[0]
            ratio[1] = sigma * inverse[1]
            multiply(ratio, ratio, 1.0)
            z[0] = 0.0
            z[1] = -1.0 / M_PI
            for k in range(VOIGT_ORDERS):
                multiply(z, inverse, -max(k, 1))
                term[0] = 1.0
                term[1] = 0.0
                for j in range(VOIGT_TERMS, 0, -1):
                    multiply(term, ratio, (k + 2 * j) * (k + 2 * j - 1) / (2.0 * j))
                    term[0] += 1.0
                multiply(term, z, 1.0)
                copy(found + 2 * k, term, 2)
        else:
            z[0] = x / sigma * M_SQRT1_2
            z[1] = gamma / sigma * M_SQRT1_2
            # A loop may advance these pointers.
            arrays[0] = <char*>z
            arrays[1] = <char*>found
            details.loop(arrays, &one, steps, details.loop_data)
            for j in range(2):
                found[j] /= sigma * sqrt(2.0 * M_PI)
            for k in range(1, VOIGT_ORDERS):
                last = found + 2 * (k - 1)
                term[0] = 0.0 if k == 1 else (1 - k) * found[2 * k - 4]
                term[1] = 1.0 / M_PI if k == 1 else (1 - k) * found[2 * k - 3]
                found[2 * k] = (term[0] - (x * last[0] - gamma * last[1])) / (sigma * sigma)
                found[2 * k + 1] = (term[1] - (x * last[1] + gamma * last[0])) / (sigma * sigma)
        for k in range(2 * VOIGT_ORDERS):
            operation.out[k * count + i] = found[k]
    return pad(operation)


cdef inline void multiply(double* a, const double* b, double factor) noexcept nogil:
    """The complex number a becomes factor a b. Not every C compiler has complex numbers."""
    cdef double real = factor * (a[0] * b[0] - a[1] * b[1])
    a[1] = factor * (a[0] * b[1] + a[1] * b[0])
    a[0] = real


cdef int run_function(const Operation* operation) except -1 nogil:
    """A Python function of flat arrays, for what has no loop here. It takes the interpreter's lock."""
    cdef Details* details = details_of(operation)
    cdef Py_ssize_t k
    with gil:
        value = <object>details.value
        arrays = [array_of(details.inputs[k], value.inputs[k].length) for k in range(details.input_count)]
        read_array(operation.out, value.data(*arrays), value.length)
        if value.is_wide:
            return 0
    return pad(operation)


cdef dict find_loop_numbers():
    cdef Py_ssize_t k = 0
    numbers = {}
    while loops.elementwise[k].name != NULL:
        numbers[loops.elementwise[k].name.decode()] = k
        k += 1
    return numbers


cdef dict LOOP_NUMBERS = find_loop_numbers()


cdef Py_ssize_t position_of_loop(cnp.ufunc ufunc, str types) noexcept:
    """-1 unless the ufunc has a loop for these types that can be called from here."""
    listed = (<object>ufunc).types
    if types not in listed or (<object>ufunc).signature is not None or ufunc.nin > MOST_UFUNC_INPUTS:
        return -1
    cdef Py_ssize_t position = listed.index(types)
    return -1 if ufunc.functions == NULL or ufunc.functions[position] == NULL else position


def has_loop(ufunc):
    """Whether a program can borrow this ufunc's loop for doubles."""
    return isinstance(ufunc, np.ufunc) and position_of_loop(ufunc, "d" * ufunc.nin + "->d") >= 0


cdef int borrow(Details* details, cnp.ufunc ufunc, str types) except -1:
    cdef Py_ssize_t position = position_of_loop(ufunc, types)
    if position < 0:
        raise ValueError(f"{ufunc} has no loop for {types}.")
    details.loop = <UfuncLoop><void*>ufunc.functions[position]
    details.loop_data = NULL if ufunc.data == NULL else ufunc.data[position]
    return 0


cdef class Machine:
    def __init__(self, listing):
        cdef Py_ssize_t k, count = 0
        self._workspace = Workspace()
        self._listing = listing
        self._registers = <double**>self._workspace.memory(len(listing.sizes) * sizeof(double*))
        for k, size in enumerate(listing.sizes):
            self._registers[k] = self._workspace.doubles(size)
        for value in listing.constants:
            size = value.size
            read_array(self.register(value), value.data, size)
            fill(self.register(value) + <Py_ssize_t>size, value.data[size - 1], padded(size) - size)
        self._operations = <Operation*>self._workspace.memory(
            sum(map(len, listing.stages)) * sizeof(Operation)
        )
        self._starts = <Py_ssize_t*>self._workspace.memory((len(listing.stages) + 1) * sizeof(Py_ssize_t))
        for k, stage in enumerate(listing.stages):
            for value in stage:
                self._set_up(self._operations + count, value)
                count += 1
            self._starts[k + 1] = count

    cdef double* register(self, Value value) except NULL:
        return self._registers[value.register]

    cdef int run(self, int stage) except -1 nogil:
        cdef Operation* operation = self._operations + self._starts[stage]
        cdef Operation* end = self._operations + self._starts[stage + 1]
        while operation < end:
            operation.run(operation)
            operation += 1
        return 0

    cdef int _set_up(self, Operation* operation, Value value) except -1:
        cdef Py_ssize_t k
        cdef Py_ssize_t count = len(value.inputs)
        cdef Details* details
        cdef Value source
        cdef str name = value.name
        operation.out = self.register(value)
        operation.width = padded(value.length)
        for k in range(3):
            source = value.inputs[min(k, count - 1)]
            operation.inputs[k] = self.register(source)
            operation.advance[k] = BLOCK if source.size > 1 else 0
        if value.is_elementwise:
            operation.run = loops.elementwise[<Py_ssize_t>LOOP_NUMBERS[name]].run
            return 0
        details = <Details*>self._workspace.memory(sizeof(Details))
        operation.data = details
        details.size = value.size
        details.input_count = count
        details.inputs = <const double**>self._workspace.memory(count * sizeof(double*))
        details.sizes = <Py_ssize_t*>self._workspace.memory(count * sizeof(Py_ssize_t))
        for k in range(count):
            details.inputs[k] = self.register(value.inputs[k])
            details.sizes[k] = value.inputs[k].size
        if name in ("gather", "assemble", "widen"):
            details.indices = <Py_ssize_t*>cnp.PyArray_DATA(value.data)
        if name == "gather" and value.is_wide:
            operation.run = run_gather_blocks
        elif name == "widen" or (name == "gather" and value.size == 1):
            operation.run = run_widen
        elif name == "gather":
            operation.run = run_gather
        elif name == "assemble":
            operation.run = run_assemble_blocks if value.is_wide else run_assemble
        elif name == "total":
            operation.run = run_total
        elif name == "largest":
            operation.run = run_largest
        elif name == "running_sum":
            operation.run = run_running_blocks if value.is_wide else run_running_sum
            details.number = value.data
        elif name == "combination":
            operation.run = run_combination
        elif name == "convolve":
            operation.run = run_convolve
            details.number = value.data
            details.scratch = self._workspace.doubles(details.sizes[1] + 2 * SPAN)
        elif name == "recursion":
            operation.run = run_recursion
        elif name == "search":
            operation.run = run_search
        elif name == "take":
            operation.run = run_take
        elif name == "ufunc":
            operation.run = run_ufunc
            borrow(details, value.data, "d" * count + "->d")
        elif name == "polygamma":
            operation.run = run_polygamma
            details.number = value.data
        elif name == "voigt":
            operation.run = run_voigt
            borrow(details, value.data, "D->D")
        else:
            operation.run = run_function
            details.value = <void*>value
        return 0
