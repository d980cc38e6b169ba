"""The Gauss-Newton model of a fit at one point.

Its step s minimizes |r + J s|^2 + sigma |s / sizes|^2, where sigma is about the least at which |s / sizes|
fits a radius. J'J squares the condition number, so it is used only while that is small.
"""

from libc.math cimport INFINITY, fabs, sqrt

from ..linalg.strips cimport EPS, TINY, clear, combine, copy, dot, loops, norm, padded, short_dot
from ..linalg.triangles cimport (
    allocate_factor,
    factorize,
    orthogonalize,
    row_of_inverse,
    solve_by,
    substitute_back,
)
from .problem cimport measured_noise
from .tolerances cimport OFFSET

# A step within this factor of the radius is near enough. The search for sigma rarely takes five trials.
cdef double RADIUS_SLACK = 1.1
cdef int MAX_SIGMAS = 30
# With no lower end to its bracket, sigma drops by this factor.
cdef double DROP = 1e-3
# A step that would cross a bound goes this share of the way, unless it is to land.
cdef double APPROACH = 0.9
# Bounds that one step stops at, one after another. Further ones just clip it.
cdef int MAX_CUTS = 10
# Pivots above this share of their diagonal entries keep about nine digits in J'J.
cdef double INDEPENDENT = 1e-6
# A residual is zero to rounding below this share of the terms that make it up. Few errors of rounding are
# that large, so the norm of the residuals must also be below one rounding of the norm of their terms.
cdef double EXACT_FIT = 4.0 * EPS
# A parameter takes part in an undetermined direction if it has this share of the change in r.
cdef double LEAST_SHARE = 1e-5


cdef inline double length_of(const double* move, const double* sizes, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 0.0
    for j in range(n):
        total += (move[j] / sizes[j]) ** 2
    return sqrt(total)


cdef class GaussNewton:
    """Fill `jacobian` or call `load`, and then `update`. A subclass does the linear algebra."""

    def __init__(self, Problem problem, bint has_strips):
        self.problem = problem
        self.n = problem.n
        self.stride = problem.stride
        if has_strips:
            self.jacobian = problem.workspace.doubles(self.n * self.stride)
        self.gradient = problem.workspace.doubles(self.n)
        self.norms = self.plain_norms = problem.workspace.doubles(self.n)
        if problem.loss is not None:
            self._own_pull = problem.workspace.doubles(self.stride)
            self.plain_norms = problem.workspace.doubles(self.n)
            self.bends = problem.workspace.doubles(self.stride)
            self.weights = problem.workspace.doubles(self.stride)
        self._moves = problem.workspace.doubles(self.n)
        self._work = problem.workspace.doubles(2 * self.n)
        self._terms = problem.workspace.doubles(self.stride)
        self._free = problem.workspace.flags(self.n)

    cdef int load(self, const double* x) except -1 nogil:
        """Take the Jacobian from residuals that have one."""
        self.accuracy = self.problem.residuals.accuracy
        return self.problem.residuals.jacobian(x, self.jacobian)

    cdef bint update(self, const Point* point, double floor) except -1 nogil:
        """Build the model from the Jacobian, and say whether that is finite.

        Under a loss, the weights keep the share `floor` of those of iterated reweighting.
        """
        cdef Py_ssize_t i, j
        cdef double terms = sqrt(point.squares)
        self.pull = point.r
        if self.weights != NULL:
            self.pull = self._own_pull
            copy(self.pull, point.r, self.problem.residuals.width)
            clear(self.weights, self.problem.residuals.width)
            clear(self.bends, self.problem.residuals.width)
            self.problem.loss.terms(point.r, self.problem.residuals.count, self.weights, self.bends)
            for i in range(self.problem.residuals.count):
                self.pull[i] *= self.weights[i]
                self.weights[i] = max(self.bends[i], floor * self.weights[i], EPS * EPS)
        self._multiply_out()
        for j in range(self.n):
            if not self.plain_norms[j] < INFINITY:
                return False
            terms += fabs(point.x[j]) * self.plain_norms[j]
        self.rounding = EPS * terms
        self.noise = max(self.rounding, measured_noise(self.problem, point), sqrt(TINY))
        self.is_zero = point.squares <= self.rounding ** 2 and self._is_rounding(point)
        return True

    cdef bint _is_rounding(self, const Point* point) except -1 nogil:
        """No parameter counts as larger than an offset or its start: huge ones would excuse anything."""
        cdef Py_ssize_t i, j
        for j in range(self.n):
            self._work[j] = min(fabs(point.x[j]), max(self.problem.typical[j], OFFSET))
        clear(self._terms, self.problem.residuals.width)
        self._add_terms(self._work, self._terms)
        for i in range(self.problem.residuals.count):
            if not fabs(point.r[i]) <= EXACT_FIT * self._terms[i]:
                return False
        return sqrt(point.squares) <= EPS * norm(self._terms, self.problem.residuals.width)

    cdef void mark_movable(self, const double* x, bint* free) noexcept nogil:
        """The parameters that are not held, and that the gradient does not press against a bound."""
        cdef Py_ssize_t j
        for j in range(self.n):
            free[j] = not (
                self.problem.held[j]
                or (x[j] <= self.problem.lower[j] and self.gradient[j] >= 0.0)
                or (x[j] >= self.problem.upper[j] and self.gradient[j] <= 0.0)
            )

    cdef double gradient_norm(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0.0
        self.mark_movable(x, self._free)
        for j in range(self.n):
            if self._free[j]:
                total += self.gradient[j] ** 2
        return sqrt(total)

    cdef int step(self, Step* step, const bint* free, const double* sizes, double radius) except -1 nogil:
        """The step in these parameters, whatever the bounds. `solve` then inverts J'J + sigma in them."""
        if self._has_moves:
            clear(self._moves, self.n)
            self._has_moves = False
        step.is_cut = False
        return self._regularized(step, free, sizes, radius)

    cdef int step_in_box(
        self, Step* step, const double* x, const double* sizes, double radius, bint lands
    ) except -1 nogil:
        self.mark_movable(x, self._free)
        self.step(step, self._free, sizes, radius)
        if not self.problem.is_bounded:
            return 0
        for _ in range(MAX_CUTS):
            if not self._stop_at_bound(x, step.move, lands):
                break
            self._regularized(step, self._free, sizes, radius)
        step.is_cut = self._has_moves
        return 0

    cdef bint _stop_at_bound(self, const double* x, const double* move, bint lands) noexcept nogil:
        """Fix the move of the parameter that would cross a bound first, and say whether any would.

        All those that already are on the bound that they would cross are fixed at once.
        """
        cdef Py_ssize_t j
        cdef Py_ssize_t first = -1
        cdef double room, first_room = 0.0, least = 1.0
        for j in range(self.n):
            if self._free[j] and move[j]:
                room = (self.problem.upper[j] if move[j] > 0.0 else self.problem.lower[j]) - x[j]
                self._free[j] = room != 0.0
                if room / move[j] < least:
                    first = j
                    first_room = room
                    least = room / move[j]
        if first >= 0:
            self._free[first] = False
            self._moves[first] = first_room if lands else APPROACH * first_room
            self._has_moves = self._has_moves or first_room != 0.0
        return first >= 0

    cdef int _regularized(
        self, Step* step, const bint* free, const double* sizes, double radius
    ) except -1 nogil:
        """The parameters that are not free make their `_moves`."""
        cdef Py_ssize_t j
        step.sigma = 0.0
        self._damped(step.move, free, sizes, 0.0)
        step.length = length_of(step.move, sizes, self.n)
        if not step.length <= RADIUS_SLACK * radius:
            self._find_sigma(step, free, sizes, radius)
        if self._has_moves:
            for j in range(self.n):
                step.move[j] += self._moves[j]
            step.length = length_of(step.move, sizes, self.n)
        step.fall = self._fall(step.move)
        return 0

    cdef int _find_sigma(
        self, Step* step, const bint* free, const double* sizes, double radius
    ) except -1 nogil:
        """Newton's method on 1 / length, within a bracket, from the step without sigma."""
        cdef Py_ssize_t j
        cdef double* scaled = self._work
        cdef double* pushed = self._work + self.n
        cdef double low = 0.0, high = TINY, fixed_change = 0.0
        for j in range(self.n):
            fixed_change += fabs(self._moves[j]) * self.norms[j]
        for j in range(self.n):
            if free[j]:
                high += (fabs(self.gradient[j]) + self.norms[j] * fixed_change) * sizes[j]
        high /= radius
        for _ in range(MAX_SIGMAS):
            if step.length <= radius:
                high = step.sigma
            else:
                low = step.sigma
            for j in range(self.n):
                scaled[j] = pushed[j] = step.move[j] / (sizes[j] * sizes[j])
            self.solve(pushed)
            step.sigma += (step.length / radius - 1.0) * step.length ** 2 / short_dot(scaled, pushed, self.n)
            if not low < step.sigma < high:
                step.sigma = sqrt(low) * sqrt(high) if low else DROP * high
            self._damped(step.move, free, sizes, step.sigma)
            step.length = length_of(step.move, sizes, self.n)
            if radius <= RADIUS_SLACK * step.length <= RADIUS_SLACK ** 2 * radius:
                break
        return 0

    cdef int image(self, const double* move, double* out) except -1 nogil:
        """The strip J s, without the loss's weights."""
        cdef Py_ssize_t j
        combine(out, move[0], self.jacobian, 0.0, self.jacobian, self.problem.residuals.width)
        for j in range(1, self.n):
            if move[j]:
                combine(out, 1.0, out, move[j], self.jacobian + j * self.stride, self.problem.residuals.width)
        return 0

    cdef int pulled(self, const double* strip, double* out) except -1 nogil:
        """J' times a strip, without the loss's weights."""
        cdef Py_ssize_t j
        for j in range(self.n):
            out[j] = dot(self.jacobian + j * self.stride, strip, self.problem.residuals.width)
        return 0

    cdef int _add_terms(self, const double* sizes, double* out) except -1 nogil:
        """Add |J| sizes."""
        cdef Py_ssize_t i, j
        for j in range(self.n):
            for i in range(self.problem.residuals.count):
                out[i] += fabs(self.jacobian[j * self.stride + i]) * sizes[j]
        return 0

    cdef int solve(self, double* v) except -1 nogil:
        raise NotImplementedError

    cdef bint has_full_rank(self, const bint* free) except -1 nogil:
        """Whether the columns of these parameters are independent, beyond their errors."""
        raise NotImplementedError

    cdef int _multiply_out(self) except -1 nogil:
        """Find the gradient, the norms and J'J."""
        raise NotImplementedError

    cdef int _damped(self, double* move, const bint* free, const double* sizes, double sigma) except -1 nogil:
        """The free parameters' part of the step for this sigma, and zeros."""
        raise NotImplementedError

    cdef double _fall(self, const double* move) except? -1.0 nogil:
        raise NotImplementedError


cdef class DenseGaussNewton(GaussNewton):
    """An ill-conditioned J is reduced to R of its QR factorization, which then stands in for it."""

    def __init__(self, Problem problem):
        GaussNewton.__init__(self, problem, True)
        cdef Py_ssize_t n = problem.n
        self.squares = problem.workspace.doubles(n * n)
        allocate_factor(&self.factor, problem.workspace, n + 1)
        allocate_factor(&self._whole, problem.workspace, n + 1)
        self._rows = problem.workspace.doubles((n + 1) * self.stride)
        self._triangle = problem.workspace.doubles((n + 1) * n)
        self._small_rows = problem.workspace.doubles((n + 1) * padded(2 * n))
        self._shift = problem.workspace.doubles(n)
        self._direction = problem.workspace.doubles(n)

    cdef int _multiply_out(self) except -1 nogil:
        cdef Py_ssize_t j
        cdef Py_ssize_t width = self.problem.residuals.width
        self._is_reduced = False
        if self.weights == NULL:
            loops.gram(self.jacobian, self.stride, self.n, self.pull, width, self.squares, self.gradient)
        else:
            self._weigh_rows()
            pull = self._rows + self.n * self.stride
            loops.gram(self._rows, self.stride, self.n, pull, width, self.squares, self.gradient)
            for j in range(self.n):
                self.plain_norms[j] = norm(self.jacobian + j * self.stride, width)
        for j in range(self.n):
            self.norms[j] = sqrt(self.squares[j * self.n + j])
        return 0

    cdef void _weigh_rows(self) noexcept nogil:
        """`_rows` become the columns and the residuals of a plain fit that has the same model."""
        cdef Py_ssize_t i, j
        cdef double root
        for j in range(self.n):
            copy(self._rows + j * self.stride, self.jacobian + j * self.stride, self.problem.residuals.width)
        copy(self._rows + self.n * self.stride, self.pull, self.problem.residuals.width)
        if self.weights != NULL:
            for i in range(self.problem.residuals.count):
                root = sqrt(self.weights[i])
                for j in range(self.n):
                    self._rows[j * self.stride + i] *= root
                self._rows[self.n * self.stride + i] /= root

    cdef void _reduce(self) noexcept nogil:
        """`_triangle` gets a row for each column of R, and Q'r as its last."""
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n
        cdef double root
        self._weigh_rows()
        orthogonalize(&self._whole, self._rows, self.stride, n + 1, self.problem.residuals.width, EPS, NULL)
        clear(self._triangle, (n + 1) * n)
        for k in range(n):
            root = sqrt(self._whole.pivots[k])
            self._triangle[k * n + k] = root
            for j in range(k + 1, n + 1):
                self._triangle[j * n + k] = root * self._whole.lower[j * (n + 1) + k]
        self._is_reduced = True

    cdef bint _factorize(self, const bint* free, const double* shift, double accuracy) noexcept nogil:
        """Says whether it took R. The factor's last row is then the step, before back substitution."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t width = padded(n if shift == NULL else 2 * n)
        cdef double* target = self._small_rows + n * width
        self.is_ill_conditioned = factorize(&self.factor, self.squares, shift, free, n, INDEPENDENT) < n
        if not self.is_ill_conditioned:
            return False
        if not self._is_reduced:
            self._reduce()
        clear(self._small_rows, (n + 1) * width)
        for j in range(n):
            target[j] -= self._triangle[n * n + j]
            if free[j]:
                copy(self._small_rows + j * width, self._triangle + j * n, j + 1)
                if shift != NULL:
                    self._small_rows[j * width + n + j] = sqrt(shift[j])
            elif self._moves[j]:
                for i in range(j + 1):
                    target[i] -= self._moves[j] * self._triangle[j * n + i]
        orthogonalize(&self.factor, self._small_rows, width, n + 1, width, accuracy, NULL)
        return True

    cdef int _damped(self, double* move, const bint* free, const double* sizes, double sigma) except -1 nogil:
        cdef Py_ssize_t j, k
        cdef Py_ssize_t n = self.n
        cdef bint took_triangle
        if sigma:
            for j in range(n):
                self._shift[j] = sigma / (sizes[j] * sizes[j])
            took_triangle = self._factorize(free, self._shift, 0.0)
        else:
            took_triangle = self._factorize(free, NULL, self.accuracy)
        if took_triangle:
            copy(move, self.factor.lower + n * (n + 1), n)
            substitute_back(&self.factor, move, n)
            return 0
        for j in range(n):
            move[j] = -self.gradient[j]
        for k in range(n if self._has_moves else 0):
            if self._moves[k]:
                for j in range(n):
                    move[j] -= self._moves[k] * self.squares[k * n + j]
        solve_by(&self.factor, move, n)
        return 0

    cdef int solve(self, double* v) except -1 nogil:
        solve_by(&self.factor, v, self.n)
        return 0

    cdef double _fall(self, const double* move) except? -1.0 nogil:
        cdef Py_ssize_t i, j
        cdef Py_ssize_t n = self.n
        cdef double change
        cdef double fall = 0.0
        for i in range(n):
            if self._is_reduced:
                change = 0.0
                for j in range(i, n):
                    change += self._triangle[j * n + i] * move[j]
                fall -= change * (self._triangle[n * n + i] + 0.5 * change)
            else:
                fall -= move[i] * (self.gradient[i] + 0.5 * short_dot(self.squares + i * n, move, n))
        return fall

    cdef bint has_full_rank(self, const bint* free) except -1 nogil:
        cdef Py_ssize_t j
        self._factorize(free, NULL, self.accuracy)
        for j in range(self.n):
            if free[j] and not self.factor.inverses[j]:
                return False
        return True

    cdef Py_ssize_t rank(self, const bint* free, double accuracy) noexcept nogil:
        """That of these columns, if each has this relative error. It leaves their `factor`."""
        cdef Py_ssize_t j
        cdef Py_ssize_t count = 0
        self._factorize(free, NULL, accuracy)
        for j in range(self.n):
            if self.factor.inverses[j]:
                count += 1
        return count

    cdef void variances(self, const bint* free, double* out) noexcept nogil:
        """The diagonal of (J'J)^-1 in these parameters. A direction without effect makes its own huge."""
        cdef Py_ssize_t j, k
        cdef double pivot
        self._factorize(free, NULL, self.accuracy)
        clear(out, self.n)
        for k in range(self.n):
            if free[k]:
                row_of_inverse(&self.factor, k, self._direction, k + 1)
                pivot = max(self.factor.pivots[k], (self.accuracy * self.norms[k]) ** 2, TINY)
                for j in range(k + 1):
                    out[j] += self._direction[j] ** 2 / pivot

    cdef Py_ssize_t invert(self, const bint* free, double accuracy, double* out) noexcept nogil:
        """(J'J)^-1 in these parameters, and zero in the others. Returns the rank.

        The variance is infinite for each parameter that takes part in a direction without effect.
        """
        cdef Py_ssize_t i, j, k
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t rank = self.rank(free, accuracy)
        cdef double* direction = self._direction
        cdef double scaled
        clear(out, n * n)
        for k in range(n):
            if not free[k]:
                continue
            row_of_inverse(&self.factor, k, direction, k + 1)
            if self.factor.inverses[k]:
                for j in range(k + 1):
                    scaled = direction[j] * self.factor.inverses[k]
                    for i in range(j + 1):
                        out[j * n + i] += scaled * direction[i]
                continue
            out[k * n + k] = INFINITY
            for j in range(k):
                if fabs(direction[j]) * self.norms[j] > LEAST_SHARE * self.norms[k]:
                    out[j * n + j] = INFINITY
        for j in range(n):
            for i in range(j):
                out[i * n + j] = out[j * n + i]
        return rank
