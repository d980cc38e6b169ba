"""Damped Newton steps towards a centre of the barrier -log det M(z). Storage is dense."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport log, sqrt

import numpy as np

from almton_core.linalg.layouts import dense_layout

from almton_core.linalg.algebra cimport Algebra, SparseTensor, Tensor, algebra_for, dense_tensor, tensor_for
from almton_core.linalg.factors cimport BandFactor
from almton_core.linalg.strips cimport clear, copy
from almton_core.linalg.vectors cimport add_multiple, address, contiguous, inner, new_vector

CENTRED, MOVING, STUCK = range(3)

# The Newton decrement at which a point counts as a centre. The proofs in docs/mathematics.md allow 0.1.
CENTRED_DECREMENT = 0.1
# Armijo's share of the first-order decrease, and enough halvings for any step that the barrier can take.
cdef double SUFFICIENT = 0.05
cdef int MAX_HALVINGS = 40


cdef class Barrier:
    """M(z) = Q + T[z], for an (n, n) array Q. T is a `SparseThird`, or an array of any number m of slices."""

    cdef Py_ssize_t n, m
    cdef Algebra algebra
    cdef Tensor tensor
    cdef BandFactor factor, system
    cdef object Q, slices, inverse

    def __init__(self, Q, T):
        self.n = len(Q)
        layout = dense_layout(self.n)
        self.algebra = algebra_for(layout)
        self.Q = contiguous(Q, layout.size)
        self.slices = T if isinstance(T, np.ndarray) else None
        self.tensor = tensor_for(T, layout) if self.slices is None else dense_tensor(T, layout.size)
        self.m = self.n if self.slices is None else len(T)
        self.factor = BandFactor(self.n, self.n, self.n - 1)
        self.system = BandFactor(self.m, self.m, self.m - 1)
        self.inverse = np.empty((self.n, self.n))

    def centre(self, slope, start, double mu, double ridge, int iterations):
        """Minimize psi(z) / mu - log det M(z). Returns the state, the point and psi's lambda^2 there.

        With a positive `ridge`, the search for a first point of C: psi is slope.z + mu ridge |z|^2 / 2.
        """
        cdef Py_ssize_t j, m = self.m
        cdef double* M = self.algebra.matrices[0]
        slope = contiguous(slope, m)
        point = contiguous(start, m).copy()
        vectors = np.empty((3, m))
        cdef double* z = address(point)
        cdef double* residual = address(vectors)
        cdef double* downhill = residual + m
        cdef double* d = downhill + m
        cdef double* hessian
        self.tensor.contract(self.algebra, z, M)
        add_multiple(M, M, 1.0, address(self.Q), self.algebra.size)
        if not self.factor.take(M, 0.0, NULL):
            return STUCK, point, 0.0
        for _ in range(iterations):
            PyErr_CheckSignals()
            self._invert_factor()
            gram = self._sparse_terms(downhill) if self.slices is None else self._dense_terms(downhill)
            hessian = address(gram)
            if ridge > 0.0:
                add_multiple(residual, address(slope), mu * ridge, z, m)
                for j in range(m):
                    hessian[j * (m + 1)] += ridge
            else:
                add_multiple(self.algebra.matrices[1], M, 1.0, address(self.Q), self.algebra.size)
                self.algebra.multiply(self.algebra.matrices[1], z, residual)
                add_multiple(residual, address(slope), 0.5, residual, m)
                add_multiple(hessian, hessian, 1.0 / mu, M, m * m)
            add_multiple(downhill, downhill, -1.0 / mu, residual, m)
            if not self.system.take(hessian, 0.0, NULL):
                return STUCK, point, 0.0
            self.system.solve(downhill, d)
            promise = inner(downhill, d, m)
            if promise <= CENTRED_DECREMENT**2:
                if ridge > 0.0:
                    return CENTRED, point, 0.0
                self.factor.solve(residual, d)
                return CENTRED, point, inner(residual, d, m)
            if not self._advance(z, d, inner(residual, d, m) / mu, promise, mu, ridge):
                return STUCK, point, 0.0
        return MOVING, point, 0.0

    cdef bint _advance(
        self, double* z, const double* d, double linear, double promise, double mu, double ridge
    ) except -1:
        """Move z, M and its factor along d, by Armijo's rule."""
        cdef double* M = self.algebra.matrices[0]
        cdef double* moved = self.algebra.matrices[1]
        cdef double* change = self.algebra.matrices[2]
        cdef double* product = self.algebra.vectors[0]
        cdef double gain, t = 1.0
        cdef double level = self._log_det()
        # psi is a polynomial along d, so its change has no cancellation.
        cdef double quadratic = ridge * inner(d, d, self.m) / 2.0
        cdef double cubic = 0.0
        self.tensor.contract(self.algebra, d, change)
        if ridge == 0.0:
            self.algebra.multiply(M, d, product)
            quadratic = inner(d, product, self.n) / (2.0 * mu)
            self.algebra.multiply(change, d, product)
            cubic = inner(d, product, self.n) / (6.0 * mu)
        for _ in range(MAX_HALVINGS):
            add_multiple(moved, M, t, change, self.algebra.size)
            if self.factor.take(moved, 0.0, NULL):
                gain = self._log_det() - level - t * (linear + t * (quadratic + t * cubic))
                if gain >= SUFFICIENT * t * promise:
                    add_multiple(z, z, t, d, self.m)
                    copy(M, moved, self.algebra.size)
                    return True
            t *= 0.5
        return False

    cdef double _log_det(self) noexcept:
        cdef Py_ssize_t j
        cdef double total = 0.0
        for j in range(self.n):
            total -= log(self.factor.data[j * (self.n + 1)])
        return total

    cdef void _invert_factor(self) noexcept:
        """`inverse` becomes a U with U U' = M^-1."""
        cdef Py_ssize_t i, j, n = self.n
        cdef double root
        cdef double* U = address(self.inverse)
        clear(U, n * n)
        for j in range(n):
            U[j * n + j] = 1.0
            self.factor.forward(U + j * n)
        for i in range(n):
            root = sqrt(self.factor.data[i * (n + 1)])
            for j in range(i + 1):
                U[j * n + i] *= root

    cdef object _dense_terms(self, double* traces):
        """With W_k = U' T_k U: fill in tr W_k, and return the matrix of <W_k, W_l>."""
        cdef Py_ssize_t j, k, n = self.n
        whitened = contiguous(self.inverse.T @ (self.slices @ self.inverse), self.m * n * n)
        cdef const double* W = address(whitened)
        clear(traces, self.m)
        for k in range(self.m):
            for j in range(n):
                traces[k] += W[k * n * n + j * (n + 1)]
        rows = whitened.reshape(self.m, -1)
        return contiguous(rows.dot(rows.T), self.m * self.m)

    cdef object _sparse_terms(self, double* traces):
        """The same from pairs of nonzeros, as tr(M^-1 T_k) and tr(M^-1 T_k M^-1 T_l)."""
        cdef Py_ssize_t e, f, n = self.n
        cdef SparseTensor T = self.tensor
        cdef const double* left
        cdef const double* right
        cdef double* target
        whole_inverse = contiguous(self.inverse.dot(self.inverse.T), n * n)
        gram = new_vector(n * n)
        places = np.empty((2, T.count), np.intp)
        cdef Py_ssize_t* rows = <Py_ssize_t*>address(places)
        cdef Py_ssize_t* columns = rows + T.count
        for e in range(T.count):
            rows[e] = T.slots[e] // n
            columns[e] = T.slots[e] % n
        clear(address(gram), n * n)
        clear(traces, n)
        for e in range(T.count):
            PyErr_CheckSignals()
            left = address(whole_inverse) + rows[e] * n
            right = address(whole_inverse) + columns[e] * n
            target = address(gram) + T.k[e] * n
            traces[T.k[e]] += T.values[e] * left[columns[e]]
            for f in range(T.count):
                target[T.k[f]] += T.values[e] * T.values[f] * left[rows[f]] * right[columns[f]]
        return gram
