"""The state and the rules of `valley`: a radius, in units that follow the variables."""

from libc.math cimport INFINITY, fabs, pow

from almton_core.linalg.strips cimport Workspace, copy
from almton_core.linalg.vectors cimport address, contiguous, inner, new_vector, scale
from almton_core.taylor.compiled cimport CompiledModel, CompiledStrategy, CompiledTrial, ModelView

from .following cimport Path
from .heading cimport Heading
from .scaling cimport Sizes
from .shift cimport Shift, find_shift

# Above GOOD_RHO the radius grows and the valley is followed; below POOR_RHO it shrinks.
cdef double GOOD = 0.7
cdef double POOR = 0.25
GOOD_RHO = GOOD
POOR_RHO = POOR
# The first radius, as a share of the size of x. It is short, to keep the run in the basin where it starts.
cdef double FIRST_RADIUS = 0.1
# A run this long may be slow because of its scaling, so it takes turns of this length with none.
cdef Py_ssize_t TURN = 100
# The next radius, as a multiple of the step: after a good, a poor and a rejected one.
cdef double GROW = 2.0
cdef double HOLD_BACK = 1.0 / 1.5
cdef double SHRINK = 1.0 / 3.0
# Newton's step is tried beyond the radius if the cubic term is at most this share of the quadratic there.
cdef double NEARLY_QUADRATIC = 0.1
# The share to which the step is cut when the cubic has no minimizer.
cdef double BACK_OFF = 0.4
# After a cut the radius stops growing, and its growth comes back by this factor with each step.
cdef double REGAIN = 1.5
# Such cuts in one model phase. They take it from the size of x to below its rounding.
cdef int MAX_BACK_OFFS = 60
# A correction must promise at most this share of what the step before it did.
cdef double CONTRACTION = 0.25
# In fewer variables than this a new Hessian costs little more than a gradient, so it must do better still.
cdef double DEAR_HESSIAN = 8.0


cdef class Region(CompiledStrategy):
    """Steps are kept to about norm(step / sizes) <= radius."""

    cdef Py_ssize_t n, moves
    cdef bint follow
    cdef Sizes sizes
    cdef Heading heading
    cdef Path path
    cdef Shift shift
    cdef Workspace workspace
    cdef double* spare
    cdef public double radius
    cdef public bint is_converging
    cdef bint has_moved, may_be_quadratic, misses_curvature
    # The next radius after a good step, as a multiple of that step.
    cdef double growth
    # Twice the decrease that the last step or correction promised, or 0 if none is to follow it.
    cdef double promise
    cdef double contraction

    def __init__(self, Py_ssize_t n, double eta, bint follow):
        self.n = n
        self.eta = eta
        self.follow = follow
        self.sizes = Sizes(n)
        self.heading = Heading(n)
        self.path = Path(n)
        self.workspace = Workspace()
        self.spare = self.workspace.doubles(n)
        self.contraction = pow(CONTRACTION, max(1.0, DEAR_HESSIAN / n))

    cdef int start(self, CompiledModel model, const double* typical) except -1 nogil:
        self.sizes.start(model.x, typical)
        self.heading.start(model.x)
        copy(self.spare, self.sizes.sizes, self.n)
        self.moves = 0
        self.shift.sigma = 0.0
        self.promise = 0.0
        self.growth = GROW
        self.may_be_quadratic = True
        self.misses_curvature = False
        self.is_converging = False
        self.has_moved = True
        self.take_sizes(model)
        self.radius = FIRST_RADIUS * self.sizes.length(self.spare)
        return 0

    cdef void take_sizes(self, CompiledModel model) noexcept nogil:
        """At a new iterate. The radius stays the same along the last move."""
        if model.has_fixed_sizes or not self.has_moved:
            return
        cdef double ratio = self.sizes.move_to(model.x, model.diagonal, self.moves // TURN % 2 == 1)
        self.has_moved = False
        self.moves += 1
        self.radius *= ratio
        self.shift.sigma = self.shift.sigma / ratio / ratio

    cdef bint propose(self, CompiledModel model) except -1 nogil:
        cdef int back_offs
        cdef double sigma
        # The sizes and sigma need no thought while unregularized steps stay within the radius.
        if self.is_converging and model.order > 1 and model.solve(0.0, NULL):
            if self.sizes.length(model.trial.step) <= self.radius:
                return True
        self.take_sizes(model)
        for back_offs in range(MAX_BACK_OFFS):
            find_shift(model, self.sizes, self.radius, &self.shift)
            sigma = self.shift.sigma
            if sigma > 0.0 and self.may_be_quadratic and self.is_quadratic(model):
                sigma = 0.0
            if model.solve(sigma, self.sizes.weights):
                self.growth = 1.0 if back_offs else min(GROW, REGAIN * self.growth)
                self.misses_curvature = (
                    self.shift.newton_length == INFINITY and self.shift.length < 0.5 * self.radius
                )
                return True
            self.radius = BACK_OFF * min(self.shift.length, self.radius)
            self.may_be_quadratic = False
            if not self.radius > 0.0:
                break
        return False

    cdef bint is_quadratic(self, CompiledModel model) except -1 nogil:
        """Whether the cubic term is small all the way to Newton's point."""
        if model.order < 3 or not self.shift.newton_length < INFINITY:
            return False
        model.third_along(model.newton_step, self.spare)
        cdef double slope = inner(model.gradient, model.newton_step, self.n)
        return fabs(inner(model.newton_step, self.spare, self.n)) <= -NEARLY_QUADRATIC * slope

    cdef int update(self, CompiledTrial trial, double rho) except -1 nogil:
        cdef double length = self.sizes.length(trial.step)
        self.is_converging = trial.sigma == 0.0 and rho > GOOD
        if rho < self.eta:
            self.may_be_quadratic = False
            # The cubic term can carry a step far beyond the radius, which must shrink all the same.
            if trial.sigma > 0.0 and SHRINK * length >= self.radius:
                self.radius *= SHRINK
            else:
                self.radius = min(self.radius, SHRINK * length)
            return 0
        self.has_moved = True
        if rho < POOR:
            self.radius = HOLD_BACK * length
        elif rho > GOOD:
            self.radius = max(self.radius, self.growth * length)
        return 0

    cdef int plan_extensions(self, CompiledModel model, double rho) except -1 nogil:
        self.path.points_left = 0
        self.promise = 0.0
        if not self.follow:
            return 0
        # A subspace has new axes at each iterate, so its steps cannot be compared with each other.
        if not model.is_subspace and self.heading.keeps_straight(model.x, model.trial.step, self.sizes):
            self.path.leap(model.trial.step, self.heading.leg)
            return 0
        if not rho > GOOD:
            return 0
        self.promise = 2.0 * model.trial.taylor_decrease
        if model.order < 3 or not model.trial.sigma > 0.0 or model.trial.factor is None:
            return 0
        if not (self.misses_curvature and self.path.descend_curvature(model, self.sizes, self.radius)):
            self.path.follow_valley(model, self.sizes)
        return 0

    cdef bint next_extension(self, double* step) except -1 nogil:
        return self.path.next_point(step)

    cdef bint correction(self, CompiledTrial trial, const double* gradient, double* step) except -1 nogil:
        """Newton's step with the model's Hessian for the true one, while those steps contract fast."""
        cdef double before = self.promise
        trial.factor.solve(gradient, step)
        self.promise = inner(gradient, step, self.n)
        scale(step, -1.0, step, self.n)
        return 0.0 < self.promise <= self.contraction * before

    cdef bint may_correct(self) noexcept nogil:
        return self.promise != 0.0


cdef class SingleRegion(Region):
    """The same for the `TaylorModel`s and `Trial`s of a single run.

    With an estimated Hessian, `retry` is the trial that was just rejected, cut to the next length to try.
    """

    cdef ModelView view
    cdef public object retry
    # For what a subclass of the strategy keeps.
    cdef dict __dict__

    def __init__(self, model, double eta, bint follow):
        Region.__init__(self, len(model.x), eta, follow)
        self.view = ModelView(self.n)
        self.view.look_at(model)
        typical = contiguous(model.typical_size, self.n)
        self.start(self.view, address(typical))

    cdef int look_at(self, model) except -1:
        if model is not self.view.model:
            self.has_moved = True
        return self.view.look_at(model)

    def move_to(self, model):
        if model.x_scale is None:
            self.look_at(model)
            self.take_sizes(self.view)

    def length(self, step):
        step = contiguous(step, self.n)
        return self.sizes.length(address(step))

    def trial_within(self, model):
        """None if no radius gives one."""
        self.look_at(model)
        return self.view.last_trial if self.propose(self.view) else None

    def adapt(self, trial, double rho):
        self.view.take_trial(trial)
        self.update(self.view.trial, rho)

    def plans_extensions(self, model, trial, double rho):
        """Whether `extension` has any to give."""
        self.look_at(model)
        self.view.take_trial(trial)
        self.plan_extensions(self.view, rho)
        return self.path.points_left > 0

    def extension(self):
        step = new_vector(self.n)
        return step if self.next_extension(address(step)) else None

    def corrected(self, trial, reached):
        if not self.may_correct() or trial.solve is None:
            return None
        gradient = contiguous(reached.gradient, self.n)
        self.view.take_trial(trial)
        step = new_vector(self.n)
        return step if self.correction(self.view.trial, address(gradient), address(step)) else None
