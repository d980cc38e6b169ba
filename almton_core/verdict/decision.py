"""The status of a point at which the loop has stopped. docs/results.md has the same as a table.

    success  =  f rises off each bound                                          (`bounds`)
                and x is stationary, with a confirmed Hessian, in the stiff directions   (`curvature`)
                and f is level both ways or rises both ways in the soft ones    (`null_space`)

The tests run in that order, and the first that fails gives the status. They are skipped if the run is out of
iterations, is diverging, or has found jumps in f. In a large run with gtol, `products` stands in for the last
two. Beyond the Hessian at x, they may call
the user's functions max(the run's own calls, 60 n) times. If that is not enough, x is no success.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from almton_core.linalg.vectors import EPS, dot
from almton_core.models.model import FaceModel, Model
from almton_core.problem.scope import OutOfBudgetError
from almton_core.result import Iteration
from almton_core.verdict.bounds import ActiveBounds
from almton_core.verdict.curvature import is_confirmed, is_stationary
from almton_core.verdict.faults import find_fault, gradient_factor, is_noisy
from almton_core.verdict.findings import Finding
from almton_core.verdict.mixtures import ShortRun
from almton_core.verdict.noise import MARGIN
from almton_core.verdict.null_space import search_null_space
from almton_core.verdict.plateau import has_saturated_variables
from almton_core.verdict.products import judge_by_products
from almton_core.verdict.reduced import ReducedFunction
from almton_core.verdict.scales import CLEARLY, FAINT, X_RESOLUTION, term_size
from almton_core.verdict.spectrum import MOST_SOFT, Split
from almton_core.verdict.stopping import Stop, StoppingRule
from almton_core.verdict.unbounded import is_unbounded

# The least budget, for each variable. It is about two walks and a short run.
CALLS_PER_VARIABLE = 60
# With bounds it is this many times as much, since their faces are searched too.
WITH_BOUNDS = 3
# With more noise than this share of f, a run that has never levelled off has not found a minimizer.
HALF_THE_DIGITS = EPS**0.5


class Verdict(NamedTuple):
    """A finding, with a lower point to go on from if there is one, and the noise in f if it was measured."""

    finding: Finding
    lower: Model | None = None
    noise: float = 0.0


def decide(
    stopping: StoppingRule, stop: Stop, model: Model, history: Sequence[Iteration], short_run: ShortRun
) -> Verdict:
    """Run the tests within their budget, and then name a failure as exactly as possible."""
    evaluator, tests = stopping.scales.evaluator, _Tests(stopping, model, history, short_run)
    if stop in (Stop.OUT_OF_ITERATIONS, Stop.DIVERGING):
        finding, lower, _ = Verdict(Finding.FLAT if stop is Stop.DIVERGING else Finding.MAX_ITERATIONS)
    elif evaluator.oracle.jumps:
        return Verdict(Finding.JUMPS)
    else:
        least = CALLS_PER_VARIABLE * model.x.size
        evaluator.scope.limit_to_own_calls(at_least=least if model.box is None else WITH_BOUNDS * least)
        try:
            finding, lower, _ = tests.run()
        except OutOfBudgetError:
            finding, lower = tests.if_unfinished, None
        finally:
            evaluator.scope.budget = math.inf
    # Far out along a slope, the rounding of x ends the run, and its noise in f would excuse any gradient.
    # Products cannot tell such a slope from a singular minimum either.
    is_weak = tests.noise > HALF_THE_DIGITS * abs(model.value) or (model.by_products and not tests.is_strict)
    # At the end of a tail, that rounding can also dig a pit that passes for a singular minimum.
    # If the noise is large even beside the run's gain, the pit can pass for a strict one.
    is_pit = finding is Finding.SINGULAR or (
        finding.is_minimizer and tests.noise > HALF_THE_DIGITS * stopping.scales.gain(model)
    )
    if is_pit and is_weak and stopping.has_crept_away(model, history):
        finding = Finding.FLAT
    if finding.is_minimizer and not (is_weak and is_unbounded(stopping, model, history)):
        return Verdict(finding, None, tests.noise)
    # Derivatives that are not finite explain a stall, and they bar the way to a lower point.
    is_blocked = finding is Finding.STALLED and not lower and evaluator.not_finite
    if is_blocked or (lower and not lower.can_be_iterate()):
        finding, lower = Finding.NOT_FINITE, None
    if lower is None and is_unbounded(stopping, model, history):
        finding = Finding.UNBOUNDED
    return Verdict(finding, lower, tests.noise)


class _Tests:
    """The tests of one point. Each numbered one returns a failure, or None to go on to the next.

    `noise` is the best estimate so far of f's noise level. `if_unfinished` is the finding that the evidence
    so far supports.
    """

    def __init__(
        self, stopping: StoppingRule, model: Model, history: Sequence[Iteration], short_run: ShortRun
    ) -> None:
        self._scales, self._model, self._history, self._short_run = stopping.scales, model, history, short_run
        self._gtol = stopping.gtol
        self._within_gtol = self._gtol is not None and model.gradient_norm <= self._gtol
        self.is_strict = True
        self._is_level = False
        self.noise, self.if_unfinished = self._scales.rounding(model), Finding.UNCONFIRMED

    def run(self) -> Verdict:
        self.noise = max(self.noise, self._model.curvature.noise)
        if failure := self._bounds() or self._interior():
            return failure
        model = self._model
        # 5. Among many variables, the softest direction and the walks may both miss a few that have
        # saturated.
        start, gtol = self._history[0].x, (self._gtol or 0.0) * model.by_products
        if model.x.size > MOST_SOFT and has_saturated_variables(
            self._scales, model, start, self.noise, None, gtol
        ):
            return Verdict(Finding.FLAT)
        # An estimate stands in for a Hessian that is not finite. It can show faults, but no minimizer.
        if model.is_estimate:
            return Verdict(Finding.NOT_FINITE)
        if self._gtol is not None and not self._within_gtol:
            return Verdict(Finding.PRECISION_LIMIT)
        if not self.is_strict:
            return Verdict(Finding.SINGULAR)
        return Verdict(Finding.BY_PRODUCTS if model.by_products else Finding.STRICT)

    def _bounds(self) -> Verdict | None:
        """1. f must rise off each bound. The later tests then see only the variables that are on none."""
        if self._model.box is None:
            return None
        bounds = ActiveBounds(self._scales, self._model)
        if bounds.contradicts_gradient():
            return Verdict(Finding.WRONG_DERIVATIVES)
        self.is_strict = bounds.is_strict(self._within_gtol)
        if not self.is_strict and (lower := bounds.lower_point()):
            return Verdict(Finding.SADDLE, lower)
        self._model = FaceModel(self._model, bounds.free)
        return None

    def _interior(self) -> Verdict | None:
        """2. The strict test: first with f's rounding as its noise level, and then with measured noise."""
        scales, model = self._scales, self._model
        if model.free is not None and not model.free.any():
            return None
        # Inexact solves never reach a minimizer at which f is zero, so there Newton's step always promises
        # more.
        if model.by_products and (self._within_gtol or abs(model.value) <= EPS**2 * scales.gain(model)):
            failure = judge_by_products(scales, model, self._history[0].x, self.noise)
            return failure and Verdict(*failure)
        confirms = partial(is_confirmed, scales, model, within_gtol=self._within_gtol)
        if confirms(solve := model.hessian_solver, self.noise):
            return None
        self.noise = scales.noise_at(model)
        if is_noisy(scales, model, self.noise):
            return Verdict(Finding.NOISY)
        # The rounding of x adds to the noise. So does any rise in f that the loop has accepted as noise, as
        # far as the samples may have underestimated it. A move from outside the loop shows nothing of that.
        since = max((row.iteration for row in self._history if row.outcome == "escape"), default=0)
        accepted_rise = max(0.0, model.value - min(row.fun for row in self._history[since:]))
        self.noise += term_size(model, EPS * model.x)
        self.noise += min(2.0 * accepted_rise, MARGIN * self.noise)
        if self.noise > 2.0 * scales.rounding(model) and confirms(solve, self.noise):
            return None
        self.is_strict, split = False, Split(scales, model, self.noise)
        # Among few variables, counting more and more directions as soft finds those that are flat alone.
        if model.x.size > MOST_SOFT and not (model.by_products or confirms(split.solve_stiff, self.noise)):
            other = Split(scales, model, self.noise, by_size=True)
            if other.count < MOST_SOFT and confirms(other.solve_stiff, self.noise):
                return self._soft_directions(other)
        return self._stiff_directions(split) or (None if self._is_level else self._soft_directions(split))

    def _stiff_directions(self, split: Split) -> Verdict | None:
        """3. The strict test in the stiff directions. Where it fails, f is at fault or they too are soft."""
        scales, model, noise, oracle = self._scales, self._model, self.noise, self._scales.evaluator.oracle
        confirms = partial(is_confirmed, scales, model, noise=noise, within_gtol=self._within_gtol)
        if confirms(split.solve_stiff):
            return None
        # Our own differences are not the user's mistake. They fail where f is flat, which the walks can
        # judge.
        fault = find_fault(scales, model, noise)
        if fault and not (fault is Finding.WRONG_DERIVATIVES and oracle.by_values):
            return Verdict(fault)
        if gradient_factor(scales, model):
            return Verdict(Finding.WRONG_DERIVATIVES)
        if not (self._within_gtol or is_stationary(scales, model, split.solve_stiff, noise)):
            step = -split.solve_stiff(model.gradient)
            is_negligible = scales.is_negligible(model, step, -dot(model.gradient, step))
            lower = model if is_negligible else model.probe(model.x + step)
            # The run goes on from a lower point if it may. Only otherwise does this finding stand.
            if lower.value < model.value - CLEARLY * noise:
                return Verdict(Finding.STALLED, lower)
            # Newton's step promises a fall that f does not show. Walks may overrule it if it is negligible,
            # or comes from differences in so few variables that they can walk along them all.
            if not (is_negligible or (oracle.is_differenced and model.x.size <= MOST_SOFT)):
                return Verdict(Finding.STALLED)
        # From products only one eigenvector is known, so a singular Hessian cannot be confirmed in the rest.
        if split.widen_until(confirms) or model.by_products:
            return None
        # Too many directions are soft to tell them all. A search among the known ones may still find a way
        # down.
        if failure := self._soft_directions(split):
            return failure
        return None if self._is_level and confirms(split.solve_in_range) else Verdict(Finding.STALLED)

    def _soft_directions(self, split: Split) -> Verdict | None:
        """4. Values of f along the soft directions."""
        scales, model = self._scales, self._model
        self.if_unfinished = Finding.SADDLE if split.curves_down else Finding.UNCONFIRMED_FLAT
        within_gtol = self._within_gtol and not split.curves_down
        reduced = ReducedFunction(scales, split, self.noise, within_gtol=within_gtol)
        found = search_null_space(reduced, self._history, self._short_run)
        self._is_level = reduced.is_level
        if isinstance(found, Finding):
            return Verdict(found)
        if found is not None:
            # If the slope at x explains the fall, x is no saddle: the Hessian was too singular to follow it.
            is_saddle = split.curves_down or reduced.height(found) <= dot(model.gradient, found.x - model.x)
            return Verdict(Finding.SADDLE if is_saddle else Finding.ILL_CONDITIONED, found)
        # The Hessian curves down, yet no lower point was found. Either noise hides one, or, if f is quiet and
        # the Hessian comes from differences, that curvature is their error.
        is_quiet = self.noise <= FAINT * scales.rounding(model) + term_size(model, X_RESOLUTION * model.x)
        is_error = is_quiet and scales.evaluator.oracle.is_differenced
        return Verdict(Finding.NOISY) if split.curves_down and not is_error else None
