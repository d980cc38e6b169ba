"""What may be said of a point at which a run has come to rest. docs/results.md has the same as a table."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from almton_core.linalg.products import ProductMatrix
from almton_core.linalg.vectors import EPS, dot
from almton_core.result import Iteration
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.curvature import FAINT, MOST_SOFT, NOISE_LEVELS, Split, is_confirmed, is_stationary
from almton_core.verdict.faces import Faces
from almton_core.verdict.faults import find_fault, is_drowned_in_noise
from almton_core.verdict.findings import Finding
from almton_core.verdict.floor import Floor
from almton_core.verdict.rest import Rest, Watch
from almton_core.verdict.survey import Scout, have_faded, survey
from almton_core.verdict.terrain import GRAIN, energy


class Verdict(NamedTuple):
    """A finding, with a lower point to go on from if there is one, and the noise in f if it was measured."""

    finding: Finding
    lower: TaylorModel | None = None
    noise: float = 0.0


def decide(  # noqa: C901 (one branch for each row of the table, kept together to be read as one)
    watch: Watch, rest: Rest, model: TaylorModel, history: Sequence[Iteration], scout: Scout
) -> Verdict:
    """The first finding whose evidence is there."""
    terrain, evaluator = watch.terrain, watch.terrain.evaluator
    within_gtol = watch.gtol is not None and model.gradient_norm <= watch.gtol
    noise, is_differenced = max(terrain.rounding(model), model.noise), evaluator.oracle.hessian_accuracy > 0.0

    def failure(finding: Finding, lower: TaylorModel | None = None) -> Verdict:
        is_blocked = finding is Finding.STALLED and not lower and evaluator.not_finite
        if is_blocked or (lower and not terrain.is_sound(lower)):
            finding, lower = Finding.UNSOUND, None
        is_unbounded = lower is None and watch.is_unbounded(model, history)
        return Verdict(Finding.UNBOUNDED if is_unbounded else finding, lower, noise)

    if rest in (Rest.OUT_OF_ITERATIONS, Rest.RAN_AWAY):
        return failure(Finding.FLAT if rest is Rest.RAN_AWAY else Finding.MAX_ITERATIONS)
    if evaluator.jumps:
        return Verdict(Finding.JUMPS)

    # 1. Does f rise off each bound?
    is_pinned = is_loose = False
    if model.box is not None:
        if (faces := Faces(terrain, model)).belies_slopes():
            return failure(Finding.WRONG_DERIVATIVES)
        if (is_loose := not faces.is_strict(within_gtol)) and (lower := faces.lower_point()):
            return failure(Finding.SADDLE, lower)
        model, is_pinned = model.on_face(faces.free), not faces.free.any()

    # 2. Is x stationary, with a definite Hessian that values confirm? To rounding, or else to measured noise.
    confirms = partial(is_confirmed, terrain, model, within_gtol=within_gtol)
    if not (is_strict := is_pinned or confirms(solve := model.hessian_solver, noise)):
        if is_drowned_in_noise(terrain, model, noise := terrain.noise_at(model)):
            return failure(Finding.NOISY)
        accepted_rise = max(0.0, model.value - min(row.fun for row in history))
        noise += energy(model, EPS * model.x) + 2.0 * accepted_rise
        is_strict = noise > 2.0 * terrain.rounding(model) and confirms(solve, noise)

    # 3. If not, does that hold in the stiff directions?
    if not is_strict and not confirms((split := Split(terrain, model, noise)).across, noise):
        fault = find_fault(terrain, model, noise)
        if fault and not (fault is Finding.WRONG_DERIVATIVES and evaluator.by_values):
            return failure(fault)
        if not (within_gtol or is_stationary(terrain, model, split.across, noise)):
            step = -split.across(model.gradient)
            is_faint = terrain.is_trifling(model, step, -dot(model.gradient, step))
            lower = model if is_faint else terrain.probe(model.x + step)
            if lower.value < model.value - NOISE_LEVELS * noise:
                return failure(Finding.STALLED, lower)
            # Values can overrule derivatives that are differences or next to zero, if they go every way.
            if not (is_differenced or is_faint) or model.x.size > MOST_SOFT:
                return failure(Finding.STALLED)
        split.widen_until(partial(confirms, noise=noise))

    # 4. What do values show along the soft directions?
    if not is_strict:
        floor = Floor(terrain, split, noise, excuses=within_gtol and not split.curves_down)
        if lower := (seen := survey(floor, history, scout)).lower:
            # A fall that the slope at x explains, though the Hessian could not follow it, is no saddle.
            is_saddle = split.curves_down or floor.height(lower) <= dot(model.gradient, lower.x - model.x)
            return failure(Finding.SADDLE if is_saddle else Finding.ILL_CONDITIONED, lower)
        if seen.at_edge:
            return failure(Finding.EDGE)
        if seen.levels_off or seen.too_narrow:
            return failure(Finding.FLAT if seen.levels_off else Finding.ILL_CONDITIONED)
        # Negative curvature with no lower point to show for it is hidden by noise, or a difference's error.
        is_quiet = noise <= FAINT * terrain.rounding(model) + energy(model, GRAIN * model.x)
        if split.curves_down and not (is_differenced and is_quiet):
            return failure(Finding.NOISY)

    # 5. Have more variables levelled off than walks can tell apart?
    if model.x.size > MOST_SOFT and have_faded(terrain, model, history[0].x, noise):
        return failure(Finding.FLAT)
    # An estimate, which stands in for a Hessian that is not finite, can show faults but no minimizer.
    if model.order == 1:
        return failure(Finding.UNSOUND)
    if watch.gtol is not None and not within_gtol:
        return Verdict(Finding.PRECISION_LIMIT)
    if is_loose or not is_strict:
        return Verdict(Finding.SINGULAR, None, noise)
    is_by_products = isinstance(model.hessian, ProductMatrix)
    return Verdict(Finding.BY_PRODUCTS if is_by_products else Finding.STRICT, None, noise)
