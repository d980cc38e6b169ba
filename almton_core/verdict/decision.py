"""What may be said of a point at which a run has come to rest. docs/results.md has the same as a table."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from almton_core.linalg.vectors import EPS, dot
from almton_core.models.model import FaceModel, Model
from almton_core.result import Iteration
from almton_core.verdict.bounds import ActiveBounds
from almton_core.verdict.curvature import FAINT, MOST_SOFT, NOISE_LEVELS, Split, is_confirmed, is_stationary
from almton_core.verdict.faults import find_fault, is_noisy
from almton_core.verdict.findings import Finding
from almton_core.verdict.null_space import ShortRun, has_saturated_variables, search_null_space
from almton_core.verdict.reduced import ReducedFunction
from almton_core.verdict.sampler import GRAIN, diagonal_form
from almton_core.verdict.stopping import Stop, StoppingRule


class Verdict(NamedTuple):
    """A finding, with a lower point to go on from if there is one, and the noise in f if it was measured."""

    finding: Finding
    lower: Model | None = None
    noise: float = 0.0


def decide(  # noqa: C901 (one branch for each row of the table, kept together to be read as one)
    stopping: StoppingRule, stop: Stop, model: Model, history: Sequence[Iteration], short_run: ShortRun
) -> Verdict:
    """The first finding whose evidence is there."""
    sampler, evaluator = stopping.sampler, stopping.sampler.evaluator
    within_gtol = stopping.gtol is not None and model.gradient_norm <= stopping.gtol
    noise, is_differenced = (
        max(sampler.rounding(model), model.curvature.noise),
        evaluator.oracle.hessian_accuracy > 0.0,
    )

    def failure(finding: Finding, lower: Model | None = None) -> Verdict:
        is_blocked = finding is Finding.STALLED and not lower and evaluator.not_finite
        if is_blocked or (lower and not lower.can_be_iterate()):
            finding, lower = Finding.NOT_FINITE, None
        is_unbounded = lower is None and stopping.is_unbounded(model, history)
        return Verdict(Finding.UNBOUNDED if is_unbounded else finding, lower, noise)

    if stop in (Stop.OUT_OF_ITERATIONS, Stop.DIVERGING):
        return failure(Finding.FLAT if stop is Stop.DIVERGING else Finding.MAX_ITERATIONS)
    if evaluator.oracle.jumps:
        return Verdict(Finding.JUMPS)

    # 1. Does f rise off each bound?
    is_pinned = is_loose = False
    if model.box is not None:
        if (bounds := ActiveBounds(sampler, model)).contradicts_gradient():
            return failure(Finding.WRONG_DERIVATIVES)
        if (is_loose := not bounds.is_strict(within_gtol)) and (lower := bounds.lower_point()):
            return failure(Finding.SADDLE, lower)
        model, is_pinned = FaceModel(model, bounds.free), not bounds.free.any()

    # 2. Is x stationary, with a definite Hessian that values confirm? To rounding, or else to measured noise.
    confirms = partial(is_confirmed, sampler, model, within_gtol=within_gtol)
    if not (is_strict := is_pinned or confirms(solve := model.hessian_solver, noise)):
        if is_noisy(sampler, model, noise := sampler.noise_at(model)):
            return failure(Finding.NOISY)
        accepted_rise = max(0.0, model.value - min(row.fun for row in history))
        noise += diagonal_form(model, EPS * model.x) + 2.0 * accepted_rise
        is_strict = noise > 2.0 * sampler.rounding(model) and confirms(solve, noise)

    # 3. If not, does that hold in the stiff directions?
    if not is_strict and not confirms((split := Split(sampler, model, noise)).across, noise):
        fault = find_fault(sampler, model, noise)
        if fault and not (fault is Finding.WRONG_DERIVATIVES and evaluator.oracle.by_values):
            return failure(fault)
        if not (within_gtol or is_stationary(sampler, model, split.across, noise)):
            step = -split.across(model.gradient)
            is_faint = sampler.is_negligible(model, step, -dot(model.gradient, step))
            lower = model if is_faint else model.probe(model.x + step)
            if lower.value < model.value - NOISE_LEVELS * noise:
                return failure(Finding.STALLED, lower)
            # Values can overrule derivatives that are differences or next to zero, if they go every way.
            if not (is_differenced or is_faint) or model.x.size > MOST_SOFT:
                return failure(Finding.STALLED)
        split.widen_until(partial(confirms, noise=noise))

    # 4. What do values show along the soft directions?
    if not is_strict:
        reduced = ReducedFunction(sampler, split, noise, within_gtol=within_gtol and not split.curves_down)
        if lower := (seen := search_null_space(reduced, history, short_run)).lower:
            # A fall that the slope at x explains, though the Hessian could not follow it, is no saddle.
            is_saddle = split.curves_down or reduced.height(lower) <= dot(model.gradient, lower.x - model.x)
            return failure(Finding.SADDLE if is_saddle else Finding.ILL_CONDITIONED, lower)
        if seen.at_edge:
            return failure(Finding.EDGE)
        if seen.levels_off or seen.too_narrow:
            return failure(Finding.FLAT if seen.levels_off else Finding.ILL_CONDITIONED)
        # Negative curvature with no lower point to show for it is hidden by noise, or a difference's error.
        is_quiet = noise <= FAINT * sampler.rounding(model) + diagonal_form(model, GRAIN * model.x)
        if split.curves_down and not (is_differenced and is_quiet):
            return failure(Finding.NOISY)

    # 5. Have more variables levelled off than walks can tell apart?
    if model.x.size > MOST_SOFT and has_saturated_variables(sampler, model, history[0].x, noise):
        return failure(Finding.FLAT)
    # An estimate, which stands in for a Hessian that is not finite, can show faults but no minimizer.
    if model.is_estimate:
        return failure(Finding.NOT_FINITE)
    if stopping.gtol is not None and not within_gtol:
        return Verdict(Finding.PRECISION_LIMIT)
    if is_loose or not is_strict:
        return Verdict(Finding.SINGULAR, None, noise)
    is_by_products = model.by_products
    return Verdict(Finding.BY_PRODUCTS if is_by_products else Finding.STRICT, None, noise)
