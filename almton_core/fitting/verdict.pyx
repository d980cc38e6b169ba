"""The verdict on a fit that fails the strict test: by the profiles of the parameters that make it fail.

Those soft parameters are held, one after another, until the rest pass. Then each is profiled on both sides.

    Chi-square                           The parameter                 The fit
    rises on both sides                  is determined                 is a success
    stays level, as does J's rank        is redundant                  is a success, with an infinite error
    stays level on a side, or nearby     runs away, or is on a plateau is FLAT
    sinks                                                              goes on from there
"""

from libc.math cimport INFINITY, fabs, sqrt

from ..linalg.strips cimport TINY, clear
from .descent cimport ESTIMATED, MEASURED
from .endings cimport (
    AROUND,
    DOWNWARDS,
    EDGE,
    FLAT,
    FOLLOWS,
    GOES_ON,
    ILL_CONDITIONED,
    JUMPS,
    NOT_FINITE,
    NOWHERE,
    SINGULAR,
    STALLED,
    STRICT,
    TOWARDS_ZERO,
    UPWARDS,
    WRONG_DERIVATIVES,
    ZERO_RESIDUALS,
)
from .newton cimport CLEAR_MINIMIZER, INDEFINITE, LOOSE_BOUND, NARROW_MINIMIZER, UNDEFINED, ZERO
from .problem cimport Point, has_no_effect, has_pattern, room_of, scatter_at, size_of
from .profile cimport TO_BOUND, TO_CROSSING, TO_FAR_END, TO_FOLD, TO_NOISE, TO_UNDEFINED, TO_WALL, has_risen
from .tolerances cimport LEVEL, MATTERS, REDUNDANT_ACCURACY, WIDE

# The descent that follows each hold ends at this promise in chi-square, or after this many iterations.
cdef double LAST_GAIN = 1e-4
cdef Py_ssize_t MOST_ITERATIONS = 50
# Around a minimizer, chi-square keeps this share of its rise at half the distance: it goes as a power up to
# ten.
cdef double AT_HALF = 1e-3
# A parameter runs away with another if it moves by this share of its error while that one changes e-fold,
# and by that share of its whole range along the profile.
cdef double FOLLOWING = 0.3
cdef double SHARE_OF_RANGE = 0.02
# An error of this many times its parameter is a reason to profile even a strict minimizer.
cdef double DWARFS = 10.0
# Only a column that depends on the others to this accuracy is worth the differences that would tell.
cdef double ROUGHLY = 1e-4
# H is believed while the linear error is at most this many times the distance at which the profile rises.
cdef double TRUSTED = 30.0


cdef class Verdict:
    def __init__(self, StrictTest test, Profile profile, Roughness roughness, Covariance covariance):
        self.problem = test.problem
        self.descent = test.descent
        self.model = test.model
        self.test = test
        self.profile = profile
        self.roughness = roughness
        self.covariance = covariance
        self.n = self.problem.n
        self.openings = <Opening*>self.problem.workspace.memory(self.n * sizeof(Opening))
        self.was_unfelt = self.problem.workspace.flags(self.n)
        self._errors = self.problem.workspace.doubles(self.n)
        self._order = <Py_ssize_t*>self.problem.workspace.memory(self.n * sizeof(Py_ssize_t))
        self._speeds = self.problem.workspace.doubles(self.n)
        self._variances = self.problem.workspace.doubles(self.n)
        self._free = self.problem.workspace.flags(self.n)

    cdef void begin(self) noexcept nogil:
        self._was_searched = False
        self._rank_at_start = -1
        if self.descent.derivatives.is_exact:
            self.roughness.differences.begin()

    cdef Ending of_minimizer(self, Outcome outcome) except Ending.RAISED nogil:
        """It stands, unless an error dwarfs its parameter, or jumps or a wrong J hide a lower point."""
        cdef double softness
        cdef Ending ending
        if outcome == NARROW_MINIMIZER:
            self.find_softest(&softness)
            if softness > DWARFS:
                return self.of_hard_fit(outcome)
        self.is_best = True
        if not self.test.is_rough:
            return STRICT
        self.problem.residuals.is_lenient = True
        ending = self._of_doubted() if self.problem.residuals.may_be_wrong else self._of_rough()
        self.problem.residuals.is_lenient = False
        return ending

    cdef Ending _of_rough(self) except Ending.RAISED nogil:
        if self.roughness.search(False) > LEVEL and not self._was_searched:
            self._was_searched = True
            self.descent.move_to(&self.profile.side.point)
            return GOES_ON
        self.model.update(&self.descent.point, 0.0)
        return STRICT

    cdef Ending _of_doubted(self) except Ending.RAISED nogil:
        """A Jacobian that is only approximate may still have led to the minimizer."""
        if self.roughness.contradicts_jacobian() and self.roughness.search(False) > LEVEL:
            return self._among_roughness(WRONG_DERIVATIVES)
        self.model.update(&self.descent.point, 0.0)
        return STRICT

    cdef Ending of_hard_fit(self, Outcome outcome) except Ending.RAISED nogil:
        cdef Py_ssize_t j
        cdef Ending ending
        self.is_best = True
        self._is_strict = outcome == NARROW_MINIMIZER
        self._cause = GOES_ON
        self._has_determined = self.profile.holds_all_soft = False
        self._soft_count = 0
        for j in range(self.n):
            self.openings[j] = NOWHERE
            self.profile.soft[j] = False
            self._errors[j] = 0.0
        self.problem.residuals.is_lenient = True
        ending = self._judge(outcome)
        self.problem.residuals.is_lenient = False
        for j in range(self.n):
            self.problem.held[j] = False
        if ending == GOES_ON:
            self.covariance.begin()
        return ending

    cdef Ending _judge(self, Outcome outcome) except Ending.RAISED nogil:
        cdef Py_ssize_t j
        cdef Ending ending
        cdef bint is_in_doubt
        if not self.descent.linearize(ESTIMATED):
            return NOT_FINITE
        is_in_doubt = self.problem.residuals.may_be_wrong and not self._is_strict
        if is_in_doubt and self.roughness.contradicts_jacobian():
            return self._among_roughness(WRONG_DERIVATIVES)
        outcome = self._hold_soft_parameters(outcome)
        if outcome == ZERO:
            return ZERO_RESIDUALS
        if not self.descent.linearize(ESTIMATED):
            return NOT_FINITE
        if self._cause != GOES_ON and self._among_roughness(self._cause) == GOES_ON:
            return GOES_ON
        ending = self._profile_all()
        if ending == SINGULAR and not self._feels_any():
            ending = FLAT
            for j in range(self.n):
                self.openings[j] = AROUND if self.profile.soft[j] else NOWHERE
        if ending == FLAT:
            self.is_best = not self._is_on_plateau()
        elif ending != GOES_ON and self._cause != GOES_ON:
            return self._cause
        elif ending == SINGULAR and self.model.noise > max(self.model.rounding, LEVEL * self.profile.scatter):
            # Among such noise any profile looks level.
            return JUMPS
        elif ending in (STRICT, SINGULAR) and outcome != CLEAR_MINIMIZER and outcome != NARROW_MINIMIZER:
            return EDGE if outcome == UNDEFINED else STALLED
        return ending

    cdef Py_ssize_t find_softest(self, double* softness) noexcept nogil:
        """The free parameter with the largest linear error for its size, and that ratio. -1 if none is."""
        cdef Py_ssize_t j
        cdef Py_ssize_t softest = -1
        cdef Point* point = &self.descent.point
        cdef double scatter = scatter_at(self.problem, point, self.model.noise)
        cdef double ratio
        softness[0] = 0.0
        self.problem.mark_free(point.x, self._free)
        self.model.variances(self._free, self._variances)
        for j in range(self.n):
            if self._free[j]:
                self._errors[j] = scatter * sqrt(self._variances[j])
                ratio = self._errors[j] / size_of(self.problem, point.x, j)
                if softest < 0 or ratio > softness[0]:
                    softest = j
                    softness[0] = ratio
        return softest

    cdef Outcome _hold_soft_parameters(self, Outcome outcome) except? Outcome.UNDEFINED nogil:
        """Until the others pass the test, or it shows that they are not to blame, but a kink or jumps."""
        cdef Py_ssize_t j, k
        cdef Point* point = &self.descent.point
        cdef double* direction = self.test.hessian.direction
        cdef double softness
        for _ in range(self.n):
            if outcome == ZERO or outcome == CLEAR_MINIMIZER or not self.descent.linearize(ESTIMATED):
                break
            j = self.find_softest(&softness)
            if outcome == LOOSE_BOUND:
                j = self.test.loose
                self._errors[j] = (
                    scatter_at(self.problem, point, self.model.noise) / (self.model.norms[j] + TINY)
                )
            elif j < 0 or (outcome == NARROW_MINIMIZER and softness <= DWARFS):
                break
            elif softness <= 1.0:
                self._cause = self.roughness.cause()
                if self._cause != GOES_ON:
                    break
                for k in range(self.n if outcome == INDEFINITE else 0):
                    if self._free[k] and fabs(direction[k]) * self.model.norms[k] > (
                        fabs(direction[j]) * self.model.norms[j]
                    ):
                        j = k
            self.problem.held[j] = self.profile.soft[j] = True
            self._order[self._soft_count] = j
            self._soft_count += 1
            if not self._is_strict:
                self.descent.run(ESTIMATED, LAST_GAIN, MOST_ITERATIONS, True)
            outcome = self.test.run()
        return outcome

    cdef Ending _profile_all(self) except Ending.RAISED nogil:
        cdef Py_ssize_t j, k
        cdef Ending ending = STRICT if self._is_strict else SINGULAR
        cdef Ending own
        cdef double softness
        self.find_softest(&softness)
        self.profile.begin()
        for j in range(self.n):
            self.profile.unfelt[j] = self.profile.soft[j] and has_no_effect(
                self.problem, &self.descent.point, j, self.model.plain_norms[j]
            )
            if self.test.hessian.silent[j] and not self.profile.soft[j] and self._cause == GOES_ON:
                self.covariance.hold(j, INFINITY)
        for k in range(self._soft_count):
            own = self._profile_one(self._order[k])
            if own == GOES_ON:
                self.descent.move_to(&self.profile.lowest)
                return GOES_ON
            if ending == STRICT or (ending != FLAT and own not in (STRICT, SINGULAR)):
                ending = own
            # With no success left to prove, the other profiles serve only for the errors.
            self.profile.holds_all_soft = ending == FLAT
        if ending == FLAT or ending == STRICT or self._cause != GOES_ON:
            return ending
        if self._soft_count > 1 and self.profile.displace():
            self.descent.move_to(&self.profile.lowest)
            return GOES_ON
        # What looks like a minimizer gets a second test, with more patience, which may yet reach full
        # accuracy.
        if (self._has_determined or self.profile.has_lower) and not self.test.is_patient:
            self.test.is_patient = True
            if self.profile.has_lower:
                self.descent.move_to(&self.profile.lowest)
            return GOES_ON
        return ending

    cdef Ending _profile_one(self, Py_ssize_t j) except Ending.RAISED nogil:
        cdef Py_ssize_t k, way
        cdef Py_ssize_t rank = -1
        cdef Side[2] sides
        cdef double sign
        cdef Opening opening
        if not self._is_strict and self._is_dependent(j, ROUGHLY):
            rank = self.profile.rank_of(self.model, -1, REDUNDANT_ACCURACY)
            if self.model.plain_norms[j]:
                rank = self.profile.rank_at(self.descent)
            if rank > self.n or not self._is_dependent(j, REDUNDANT_ACCURACY):
                rank = -1
        clear(self._speeds, self.n)
        clear(self.profile.up, self.n)
        clear(self.profile.down, self.n)
        # Outwards first, since that is where a runaway sinks.
        sign = -1.0 if self.descent.point.x[j] < 0.0 else 1.0
        for way in range(2):
            self.profile.walk(
                &sides[way], j, sign, self._errors[j], rank if self.model.plain_norms[j] else -1
            )
            if self.profile.is_lower():
                return GOES_ON
            opening = self._opening(j, &sides[way], sign)
            if opening != NOWHERE:
                self.openings[j] = opening if self.openings[j] in (NOWHERE, FOLLOWS) else AROUND
                for k in range(self.n):
                    self._speeds[k] = max(self._speeds[k], self.profile.speeds[k])
            sign = -sign
        if rank >= 0 and self._is_redundant(sides, rank):
            self.openings[j] = NOWHERE
            self.covariance.has_redundancy = True
            return ILL_CONDITIONED if self._may_hide_slope(j) else SINGULAR
        if self.openings[j] in (NOWHERE, FOLLOWS):
            return self._judge_closed(j, sides)
        # A lifetime that has run off to minus infinity, say, may have left its best value behind on the other
        # side.
        if self.problem.start[j] * self.descent.point.x[j] < 0.0:
            self.profile.rise_at(j, self.problem.start[j])
            if self.profile.is_lower():
                return GOES_ON
        self.covariance.hold(j, INFINITY)
        self._note_followers()
        if self._errors[j] <= size_of(self.problem, self.descent.point.x, j) and (
            sides[0].reach == TO_UNDEFINED or sides[1].reach == TO_UNDEFINED
        ):
            return EDGE
        return FLAT

    cdef void _note_followers(self) noexcept nogil:
        """Which parameters run away with the one just profiled, and how far the others move."""
        cdef Py_ssize_t k
        cdef double* up = self.profile.up
        cdef double* down = self.profile.down
        for k in range(self.n):
            if self._speeds[k] > max(FOLLOWING * self._errors[k], SHARE_OF_RANGE * (up[k] + down[k])):
                self.openings[k] = FOLLOWS if self.openings[k] == NOWHERE else self.openings[k]
                self.covariance.widen(k, INFINITY, INFINITY)
            elif not self.profile.soft[k]:
                self.covariance.widen(k, down[k] / self.profile.scatter, up[k] / self.profile.scatter)

    cdef bint _is_dependent(self, Py_ssize_t j, double accuracy) noexcept nogil:
        return self.profile.rank_of(self.model, j, accuracy) >= self.profile.rank_of(self.model, -1, accuracy)

    cdef bint _may_hide_slope(self, Py_ssize_t j) noexcept nogil:
        """Whether its column may differ from the others by less than can be measured, and to some purpose.

        Powers of a date are each nearer to the earlier ones than the last was. So this is likely if the
        others are all but dependent already, and the residuals have a pattern that is left to explain.
        """
        if not (self.model.plain_norms[j] and has_pattern(self.problem, &self.descent.point)):
            return False
        return self.profile.rank_of(self.model, j, ROUGHLY) < self.profile.rank_of(
            self.model, j, REDUNDANT_ACCURACY
        )

    cdef Opening _opening(self, Py_ssize_t j, const Side* side, double sign) noexcept nogil:
        cdef double centre = self.descent.point.x[j]
        cdef double size = size_of(self.problem, self.descent.point.x, j)
        cdef Opening outwards = UPWARDS if sign > 0.0 else DOWNWARDS
        if has_risen(side) or side.reach in (TO_BOUND, TO_CROSSING, TO_FOLD):
            return NOWHERE
        if side.reach == TO_FAR_END or sign * side.last > WIDE * fabs(centre) > 0.0:
            return outwards
        if WIDE * fabs(side.last) < min(fabs(centre), size / WIDE) and side.last * centre >= 0.0:
            return TOWARDS_ZERO if WIDE * fabs(side.last) < self.problem.typical[j] else NOWHERE
        return outwards if side.reach == TO_UNDEFINED and not self._is_strict else NOWHERE

    cdef bint _is_redundant(self, const Side* sides, Py_ssize_t rank) except -1 nogil:
        """Its column depends on the others.

        Unless the profile is level from end to end, it must elsewhere too.
        """
        cdef Py_ssize_t way
        cdef bint is_level = True
        for way in range(2):
            if has_risen(&sides[way]) or sides[way].reach in (TO_WALL, TO_CROSSING):
                return False
            if sides[way].reach != TO_FAR_END and sides[way].reach != TO_BOUND:
                is_level = False
        if not is_level and self._rank_at_start < 0:
            self._rank_at_start = self.profile.rank_at_start()
        return is_level or self._rank_at_start <= rank

    cdef Ending _judge_closed(self, Py_ssize_t j, const Side* sides) except Ending.RAISED nogil:
        """A profile that has no open side is that of a minimizer, unless it has a flat bottom."""
        cdef Py_ssize_t way
        cdef double centre = self.descent.point.x[j]
        cdef double width = 0.5 * (sides[0].distance + sides[1].distance)
        cdef double slope = 2.0 * fabs(self.model.gradient[j]) / self.profile.scatter ** 2
        cdef bint is_flat = False
        cdef bint spans_box
        if self._is_strict and self._errors[j] <= TRUSTED * min(
            max(sides[0].level_up_to, sides[1].level_up_to), max(sides[0].distance, sides[1].distance)
        ):
            return STRICT
        spans_box = sides[0].reach == sides[1].reach == TO_BOUND
        if spans_box and not (has_risen(&sides[0]) or has_risen(&sides[1])):
            self.covariance.hold(j, INFINITY)
            return SINGULAR
        if room_of(self.problem, self.descent.point.x, j):
            self._has_determined = True
        if not self._errors[j] <= WIDE * width < INFINITY:
            self.covariance.hold(j, width / self.profile.scatter)
        if self.profile.holds_all_soft:
            return SINGULAR
        for way in range(2):
            if sides[way].reach == TO_NOISE:
                return ILL_CONDITIONED
            if sides[way].reach == TO_CROSSING:
                halfway = 0.5 * (centre + sides[way].last)
                if not self.profile.rise_at(j, halfway) > AT_HALF * sides[way].last_rise:
                    is_flat = True
            elif sides[way].reach != TO_BOUND:
                is_flat = True
        if (
            self._cause == GOES_ON
            and not self.profile.unfelt[j]
            and room_of(self.problem, self.descent.point.x, j)
        ):
            for way in range(self.n):
                self.problem.held[way] = self.profile.soft[way] and way != j
            self._cause = self.roughness.cause()
            if self._cause != GOES_ON:
                return SINGULAR
        if is_flat:
            self.openings[j] = AROUND if self.openings[j] == NOWHERE else self.openings[j]
            return FLAT
        if room_of(self.problem, self.descent.point.x, j) and slope * width > 2.0 * sqrt(LEVEL):
            return STALLED
        return SINGULAR

    cdef Ending _among_roughness(self, Ending cause) except Ending.RAISED nogil:
        """Go to the lowest point that wide differences find, and on from there if that matters."""
        cdef double fall = self.roughness.search(cause != WRONG_DERIVATIVES)
        if fall > MATTERS and cause == WRONG_DERIVATIVES:
            self.is_best = False
            return cause
        if fall > MATTERS or (fall > 0.0 and self.descent.progress.has_room()):
            self.descent.move_to(&self.profile.side.point)
        if fall > MATTERS:
            return GOES_ON
        self.model.update(&self.descent.point, 0.0)
        self.descent.quality = MEASURED
        return cause

    cdef bint _is_on_plateau(self) noexcept nogil:
        """Whether the fit is flat in a parameter that it has never felt, or feels none at all."""
        cdef Py_ssize_t j
        for j in range(self.n):
            if self.profile.unfelt[j] and self.was_unfelt[j] and self.openings[j] != NOWHERE:
                return True
        return not self._feels_any()

    cdef bint _feels_any(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            if not self.profile.unfelt[j] and self.problem.lower[j] < self.problem.upper[j]:
                return True
        return False
