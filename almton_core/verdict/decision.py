"""What may be said of a point at which a run has come to rest. docs/results.md has the same as a table."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from almton_core.linalg.vectors import EPS, dot
from almton_core.result import Iteration, Status
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.axes import down_the_slopes, have_faded
from almton_core.verdict.curvature import (
    FAINT,
    MOST_SOFT,
    NOISE_LEVELS,
    SOFT,
    Split,
    is_confirmed,
    is_stationary,
)
from almton_core.verdict.faces import Faces
from almton_core.verdict.faults import find_fault, is_drowned_in_noise
from almton_core.verdict.findings import Finding
from almton_core.verdict.survey import Scout, Survey, survey
from almton_core.verdict.terrain import CLOSE, Terrain, energy
from almton_core.verdict.walks import Floor


class Verdict(NamedTuple):
    """A finding, with a lower point to go on from if there is one, and the noise in f if it was measured."""

    finding: Finding
    lower: TaylorModel | None = None
    noise: float = 0.0


def decide(
    terrain: Terrain, model: TaylorModel, history: Sequence[Iteration], scout: Scout, within_gtol: bool
) -> Verdict:
    """Judge `model.x`. `within_gtol` passes the first-order test."""
    verdict = (_on_face if model.box is None else _in_box)(terrain, model, history, scout, within_gtol)
    is_success = verdict.finding.status is Status.CONVERGED
    lower = down_the_slopes(terrain, model) if (is_success or verdict.lower) and not within_gtol else None
    if lower is not None and lower.value < (verdict.lower or model).value:
        return Verdict(Finding.STALLED, lower)
    # So many variables can level off at once that walks along a few mixtures miss them.
    if is_success and model.x.size > MOST_SOFT and have_faded(terrain, model, history[0].x):
        return Verdict(Finding.FLAT)
    return verdict


def _in_box(
    terrain: Terrain, model: TaylorModel, history: Sequence[Iteration], scout: Scout, within_gtol: bool
) -> Verdict:
    faces, verdict = Faces(terrain, model), Verdict(Finding.STRICT)
    if faces.belies_slopes():
        return Verdict(Finding.WRONG_DERIVATIVES)
    if faces.free.any():
        verdict = _on_face(terrain, model.on_face(faces.free), history, scout, within_gtol)
    if verdict.lower is not None or faces.is_strict(within_gtol):
        return verdict
    if (lower := faces.lower_point()) is not None:
        return Verdict(Finding.SADDLE, lower)
    return Verdict(Finding.SINGULAR) if verdict.finding is Finding.STRICT else verdict


def _on_face(
    terrain: Terrain, model: TaylorModel, history: Sequence[Iteration], scout: Scout, within_gtol: bool
) -> Verdict:
    """The verdict for the variables that are not on a bound."""
    confirms = partial(is_confirmed, terrain, model, within_gtol=within_gtol)

    # Stationary, with a definite Hessian that values confirm? First to rounding, which is free to know.
    rounding = terrain.rounding(model)
    if confirms(model.hessian_solver, max(rounding, model.noise)):
        return Verdict(Finding.STRICT)
    noise = terrain.noise_at(model, model)
    if model.hessian_solver and not (
        within_gtol or is_stationary(terrain, model, model.hessian_solver, noise)
    ):
        noise = max(noise, terrain.noise(model))
    if is_drowned_in_noise(terrain, model, noise):
        return Verdict(Finding.NOISY, None, noise)
    noise += energy(model, EPS * model.x)
    if noise > 2.0 * rounding and confirms(model.hessian_solver, noise):
        return Verdict(Finding.STRICT)

    is_differenced = terrain.evaluator.oracle.hessian_accuracy > 0.0
    # If not, the same must hold in the stiff directions, unless f itself is at fault.
    split = Split(terrain, model, noise)
    valley, curves_down = Floor(terrain, model, split, noise), _curves_down(terrain, model, split)
    stationary = within_gtol or is_stationary(terrain, model, split.across, noise)
    if not confirms(split.across, noise):
        fault = find_fault(terrain, model, noise)
        if fault is not None and not (fault is Finding.WRONG_DERIVATIVES and terrain.evaluator.by_values):
            return Verdict(fault, None, noise)
        if not stationary and valley.is_lower(polished := valley.polished()):
            return Verdict(Finding.STALLED, polished)
        # Values overrule derivatives that are mere differences or next to zero, if they cover all directions.
        is_faint = dot(model.gradient, split.across(model.gradient)) <= terrain.negligible(model, CLOSE**1.5)
        stationary |= (is_differenced or is_faint) and model.x.size <= MOST_SOFT
        split.widen_until(lambda: not stationary or confirms(split.across, noise))
    gain = model.value - (polished := valley.polished()).value
    if not (within_gtol or (stationary and gain <= NOISE_LEVELS * noise)):
        return Verdict(Finding.STALLED, polished if valley.is_lower(polished) else None)
    if not curves_down:
        valley.slack, valley.excuses_slope = 2.0 * gain, within_gtol

    # In the soft directions, values alone decide.
    seen = survey(valley, history, scout)
    if seen.lower is None and curves_down and valley.is_lower(polished):
        seen = Survey(polished)
    return _from_walks(valley, seen, curves_down, is_differenced and noise <= FAINT * rounding)


def _from_walks(valley: Floor, seen: Survey, curves_down: bool, trusts_values: bool) -> Verdict:
    (lower, rises, one_sided, too_narrow), terrain, model = seen, valley.terrain, valley.model
    if lower is not None and not terrain.is_sound(lower):
        return Verdict(Finding.UNSOUND)
    if lower is not None:
        # A fall that the slope at x explains, though the Hessian could not follow it, is no saddle.
        is_explained = not curves_down and dot(model.gradient, lower.x - model.x) < lower.value - model.value
        return Verdict(Finding.ILL_CONDITIONED if is_explained else Finding.SADDLE, lower)
    if too_narrow:
        return Verdict(Finding.ILL_CONDITIONED)
    if one_sided or not (rises or valley.split.stiffest > FAINT * valley.noise):
        return Verdict(Finding.FLAT)
    # Negative curvature with no lower point to show for it is hidden by noise, or an error of differences.
    return Verdict(
        Finding.NOISY if curves_down and not trusts_values else Finding.SINGULAR, None, valley.noise
    )


def _curves_down(terrain: Terrain, model: TaylorModel, split: Split) -> bool:
    """Whether some curvature is negative beyond the errors of the Hessian, and of x."""
    lowest = split.soft[0] / terrain.relative_length(split.soft[0], model.x)
    scale = max(split.stiffest, terrain.start_value - model.value)
    return dot(lowest, model.hessian @ lowest) < -(SOFT + terrain.accuracy) * scale
