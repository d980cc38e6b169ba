"""Intervals by profile: the values of a parameter at which the least cost has risen by a given amount.

The root of that rise is nearly linear in the parameter, so secants find each end. Where it is not, the
profile is followed in legs, until it passes the limit, meets a bound, or levels off for good. That side is
then open.

A refit cannot bring back a parameter that has run away or lost its effect. So each end is also tried from the
points at which the crooked profiles of the others have begun to rise.
"""

from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt

from ..linalg.strips cimport clear, clipped, copy
from .descent cimport Descent
from .problem cimport cost_noise
from .tolerances cimport LEVEL, NOISE_LEVELS, SHORTEST_MOVE, WIDE

# An end is found once the root is this near to 1. A last secant then gives about twice the digits.
cdef double CLOSE = 1e-3
# A refit ends once it promises this fall in chi-square, or after this many iterations.
cdef double LAST_GAIN = 1e-6
cdef Py_ssize_t REFIT_ITERATIONS = 50
# The first trial is at the linear error's end. It counts if its root is within this of 1, or within the
# second if it has crossed zero, where a pole may lie between.
cdef double NEARLY_LINEAR = 0.5
cdef double LINEAR = 0.1
# Otherwise the first leg is this share of the error. Each leg goes at most this many times as far from the
# centre as the last, and changes the parameter by at most this factor.
cdef double FIRST_LEG = 0.25
cdef double GROWTH = 4.0
cdef double DECADE = 10.0
# A parameter that shows no effect is followed this far out, as a multiple of its size, and this far towards
# zero.
cdef double FURTHEST = 1e30
cdef double NEAREST = 1e-15
# The rise settles if each leg changes it by this share of what the last did. Less than the second is not told
# from the error of the refits.
cdef double SETTLING = 0.5
cdef double UNCHANGED = 1e-5
# The profile jumps, or ends, within a bracket of this share of its distance from the centre or from zero.
cdef double WALL = 1e-4
cdef int MAX_TRIALS = 250
# An end moves on if the root there, from another start, is below 1 by this much.
cdef double WORTH_MOVING = 1e-2
# Those starts are where the others' roots first pass this: they have an effect again.
cdef double FELT = 0.2


cdef inline double secant(Mark earlier, Mark latest) noexcept nogil:
    return latest.value + (1.0 - latest.root) * (latest.value - earlier.value) / (latest.root - earlier.root)


cdef inline double between(const Search* search) noexcept nogil:
    """The secant while that halves the miss, and else the middle of the bracket."""
    cdef double inside = search.inside.value, outside = search.outside.value
    cdef double value = secant(search.earlier, search.latest)
    cdef bint is_gaining = fabs(search.latest.root - 1.0) < SETTLING * fabs(search.earlier.root - 1.0)
    if is_gaining and min(inside, outside) < value < max(inside, outside):
        return value
    return 0.5 * inside + 0.5 * outside


cdef inline double narrowest(const Search* search) noexcept nogil:
    cdef double value = fabs(search.inside.value)
    cdef double distance = fabs(search.inside.value - search.centre)
    return WALL * min(distance, max(value, WALL * min(distance, 1.0))) + SHORTEST_MOVE * value


cdef class Intervals(Profile):
    def __init__(self, Descent main, Descent side):
        Profile.__init__(self, main, side)
        self.last_gain = LAST_GAIN
        self.most_iterations = REFIT_ITERATIONS
        self._variances = self.problem.workspace.doubles(self.n)
        self._half_widths = self.problem.workspace.doubles(self.n)
        self._anchors = self.problem.workspace.doubles(2 * self.n * self.n)
        self._is_anchor = self.problem.workspace.flags(2 * self.n)

    cdef int find(self, double rise, double* ends) except -1 nogil:
        """The low and the high end of each parameter, for this rise in the cost."""
        cdef Py_ssize_t j, side
        self.begin()
        self.scatter = max(sqrt(2.0 * rise), NOISE_LEVELS * self.centre_model.noise)
        self.problem.residuals.is_lenient = True
        for j in range(self.n):
            self._half_widths[j] = self._half_width(j)
            for side in range(2 * j, 2 * j + 2):
                ends[side] = self._first_end(side)
        for side in range(2 * self.n):
            self._is_anchor[side] &= self._is_within(self._anchors + side * self.n, ends)
        for side in range(2 * self.n):
            self._try_anchors(side, ends + side)
        self.problem.residuals.is_lenient = False
        for j in range(self.n):
            self.problem.held[j] = False
        return 0

    cdef double _half_width(self, Py_ssize_t j) noexcept nogil:
        """By the Gauss-Newton model, with the slope that holds a parameter on its bound."""
        cdef Py_ssize_t k
        cdef double* x = self.main.point.x
        cdef double error, pressed
        for k in range(self.n):
            self._free[k] = k == j or self.problem.lower[k] < x[k] < self.problem.upper[k]
        self.centre_model.variances(self._free, self._variances)
        error = self.scatter * sqrt(self._variances[j])
        if self.problem.lower[j] < x[j] < self.problem.upper[j]:
            return max(error, SHORTEST_MOVE * fabs(x[j]))
        pressed = fabs(self.centre_model.gradient[j]) * error / self.scatter ** 2
        return error / (pressed + sqrt(pressed * pressed + 1.0))

    cdef void _start(self, Search* search, Py_ssize_t side) noexcept nogil:
        """Each parameter has two sides, the lower first."""
        cdef Py_ssize_t k
        search.j = side // 2
        search.sign = 1.0 if side % 2 else -1.0
        search.centre = self.main.point.x[search.j]
        search.bound = self.problem.upper[search.j] if side % 2 else self.problem.lower[search.j]
        search.inside = search.latest = search.earlier = Mark(search.centre, 0.0)
        search.outside = Mark(NAN, NAN)
        search.change = search.earlier_change = NAN
        search.anchor = NULL
        for k in range(self.n):
            self.soft[k] = k == search.j

    cdef double _first_end(self, Py_ssize_t side) except? -1.0 nogil:
        cdef Search search
        self._start(&search, side)
        self._is_anchor[side] = False
        if search.centre == search.bound or self.scatter == INFINITY:
            return search.bound
        self._set_out(search.j)
        self._is_anchor[side] = not self._leap(&search, self._half_widths[search.j])
        search.anchor = self._anchors + side * self.n
        copy(search.anchor, self._last.x, self.n)
        return self._follow(&search)

    cdef bint _is_within(self, const double* x, const double* ends) noexcept nogil:
        """A refit that has left the intervals has jumped to another valley, as over a pole."""
        cdef Py_ssize_t k
        for k in range(self.n):
            if not ends[2 * k] <= x[k] <= ends[2 * k + 1]:
                return False
        return True

    cdef int _try_anchors(self, Py_ssize_t side, double* end) except -1 nogil:
        cdef Search search
        cdef Py_ssize_t other
        cdef double root
        for other in range(2 * self.n):
            if not self._is_anchor[other] or other // 2 == side // 2:
                continue
            self._start(&search, side)
            if end[0] == search.bound:
                break
            self._set_out(search.j)
            copy(self._last.x, self._anchors + other * self.n, self.n)
            clear(self._tangent, self.n)
            # Beside the large gain of the others' first step, it could be thrown anywhere.
            self.problem.held[other // 2] = True
            if isnan(self._root_at(search.j, end[0])):
                continue
            self.problem.held[other // 2] = False
            self.problem.assign(&self._last, &self.side.point)
            root = self._root_at(search.j, end[0])
            if root < 1.0 - WORTH_MOVING:
                self._note(&search, Mark(end[0], root))
                search.change = NAN
                end[0] = self._follow(&search)
        return 0

    cdef double _follow(self, Search* search) except? -1.0 nogil:
        """To the end of the interval."""
        cdef Py_ssize_t j = search.j
        cdef double bound = search.bound
        cdef double value, root, gap
        for _ in range(MAX_TRIALS):
            if search.inside.value == bound:
                return bound
            if fabs(search.latest.root - 1.0) < CLOSE:
                value = secant(search.earlier, search.latest)
                gap = fabs(search.latest.value - search.earlier.value)
                value = value if fabs(value - search.latest.value) < gap else search.latest.value
                return clipped(value, self.problem.lower[j], self.problem.upper[j])
            if self._is_open(search):
                return bound
            gap = fabs(search.outside.value - search.inside.value)
            if isnan(gap):
                value = self._further(search)
            elif gap > narrowest(search):
                value = between(search)
            else:
                # A refit from afar may have missed the valley, which one from next door would find.
                value = search.outside.value
            root = self._root_at(j, value)
            if value == search.outside.value:
                if not root < 1.0:
                    return search.inside.value
                search.outside = Mark(NAN, NAN)
            self._note(search, Mark(value, root))
        # A bracket that has closed on the centre, or a profile that has never risen.
        return bound if isnan(search.outside.value) else search.inside.value

    cdef bint _leap(self, Search* search, double half_width) except -1 nogil:
        """Try the end that a linear model has, and keep it if the profile agrees."""
        cdef double value = search.centre + search.sign * half_width
        cdef double root
        if not search.sign * value < search.sign * search.bound:
            return False
        root = self._root_at(search.j, value)
        if not fabs(root - 1.0) < (LINEAR if value * search.centre < 0.0 else NEARLY_LINEAR):
            return False
        if root >= 1.0:
            self._accept(search.j)
        self._note(search, Mark(value, root))
        return True

    cdef double _root_at(self, Py_ssize_t j, double value) except? -1.0 nogil:
        """NaN where the model is undefined."""
        cdef double rise = self._refit(j, value)
        if not rise < INFINITY:
            # A refit that has not ended is an upper limit all the same.
            rise = self._rise(&self.side.point, self.centre_model.noise)
            rise = rise if rise < 1.0 else NAN
        return 0.0 if rise < 0.0 else sqrt(rise)

    cdef void _note(self, Search* search, Mark mark) noexcept nogil:
        search.earlier = search.latest
        search.latest = mark
        if not mark.root < 1.0:
            search.outside = mark
            return
        search.earlier_change = search.change
        search.change = fabs(mark.root ** 2 - search.inside.root ** 2)
        if search.anchor != NULL and search.inside.root < FELT:
            copy(search.anchor, self.side.point.x, self.n)
        search.inside = mark
        self._accept(search.j)

    cdef double _further(self, const Search* search) noexcept nogil:
        """The next value outwards. Zero is approached by decades, and crossed once the rise has settled."""
        cdef double last = search.inside.value
        cdef double size = fabs(search.centre) if search.centre else self.problem.typical[search.j]
        cdef double leg = (GROWTH - 1.0) * fabs(last - search.centre)
        cdef double aimed = search.sign * (secant(search.earlier, search.latest) - last)
        cdef bint has_settled = UNCHANGED < search.earlier_change and (
            search.change < SETTLING * search.earlier_change
        )
        if last == search.centre:
            leg = FIRST_LEG * min(self._half_widths[search.j], size)
        elif search.sign * last > size:
            leg = (DECADE - 1.0) * fabs(last)
            # Where nothing changes, each leg covers half as many decades as lie behind.
            if search.change < UNCHANGED and not self._is_felt(search):
                leg = max(leg, fabs(last) * sqrt(fabs(last) / size))
        if aimed > 0.0:
            leg = min(leg, aimed)
        leg = max(leg, SHORTEST_MOVE * fabs(last))
        if search.sign * last < 0.0 and not (has_settled or fabs(last) < NEAREST * min(size, 1.0)):
            leg = min(leg, (1.0 - 1.0 / DECADE) * fabs(last))
        return clipped(last + search.sign * leg, self.problem.lower[search.j], self.problem.upper[search.j])

    cdef bint _is_open(self, const Search* search) noexcept nogil:
        """Whether the profile has levelled off on its way to infinity, or only rounding ends it."""
        cdef double size = fabs(search.centre) if search.centre else self.problem.typical[search.j]
        cdef double reach = search.sign * search.inside.value / size
        cdef double rise = search.inside.root ** 2
        cdef bint is_level = search.change <= LEVEL * (1.0 - rise)
        if not (reach > WIDE and is_level):
            return False
        if not isnan(search.outside.value):
            return isnan(search.latest.root) and search.earlier.value == search.inside.value and (
                fabs(search.outside.value) > WIDE * fabs(search.inside.value)
            ) and search.change <= SETTLING * search.earlier_change + UNCHANGED
        if reach > FURTHEST:
            return True
        if cost_noise(self.problem, &self.side.point, self.model.noise) > self.scatter ** 2:
            return True
        return (
            reach > DECADE
            and (self._is_felt(search) or rise > LEVEL)
            and search.change <= SETTLING * search.earlier_change + UNCHANGED
        )

    cdef bint _is_felt(self, const Search* search) noexcept nogil:
        """A parameter that is small by chance is level too, until it is large enough for this."""
        return fabs(search.inside.value) * self.model.plain_norms[search.j] > self.scatter
