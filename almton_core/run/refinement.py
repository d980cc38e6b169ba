"""The last moves of a run, which share one Hessian."""

import numpy as np

from almton_core.arrays import Array
from almton_core.linalg.vectors import TINY, dot, generic_direction, largest
from almton_core.models.model import Model
from almton_core.run.loop import Run
from almton_core.verdict.scales import CLEARLY, FIRST_STRIDE, X_RESOLUTION, Scales, term_size
from almton_core.verdict.spectrum import Split, is_clearly_definite

# Refinement steps, each of which costs a gradient.
MAX_REFINEMENTS = 50
# The variables that make up for the rounding of the others. Each costs a column of the Hessian.
FINEST = 8
# A Newton step of this relative length leaves an error below that of any difference.
SHORT_NEWTON_STEP = 1e-5
# A gradient from values cannot place x more exactly than to this share.
LAST_DIGITS = 1e-12
# Steps with one true Hessian. Each gains about five digits.
MAX_POLISHES = 3
# A drift below this share of x is within the error of the null space.
NEGLIGIBLE_DRIFT = 1e-8
# f is level over a move if it changes by less than this share of what a stiff direction would give.
LEVEL = 1e-14
# Two rises are the same if they differ by less than this share.
SAME_RISE = 1e-5
# A gradient that has grown by less than this factor has only changed its rounding.
WORSE = 10.0


def finish_estimate(run: Run, maxiter: float) -> bool:
    """Move from an estimate to the true Hessian, and take Newton's steps for as long as that holds.

    Returns whether the point is then ready for the verdict. If not, the loop goes on.
    """
    if not (model := run.model.true()).is_smooth():
        # The verdict will say what is wrong here. All that it can go by is the estimate.
        return True
    run.model, scales = model, run.scales
    solve, noise = model.hessian_solver, max(scales.rounding(model), model.curvature.noise)
    if solve is None or not scales.relative_length(solve(model.gradient), model.x) <= SHORT_NEWTON_STEP:
        # Along a redundant direction, Newton's step is one rounding error over another.
        solve = split.solve_stiff if (split := Split(scales, model, noise)).is_singular else solve
    for _ in range(MAX_POLISHES):
        if run.gtol is not None and model.gradient_norm <= run.gtol:
            return True
        if solve is None or len(run.history) > maxiter:
            break
        step, sizes = -solve(model.gradient), np.minimum(scales.size(model.x), model.curvature.lengths)
        if run.gtol is None and scales.evaluator.oracle.by_values and largest(step / sizes) <= LAST_DIGITS:
            return True
        polished = model.after(step)
        if not (polished.reuses_hessian and polished.is_smooth()):
            return False
        is_last, rise = largest(step / sizes) <= SHORT_NEWTON_STEP, polished.value - model.value
        # Written so that a value of NaN counts as a rise.
        if not (rise <= noise or rise <= scales.noise_at(model)):
            return is_last
        run.move_to(model := polished, "found")
        if is_last and run.gtol is None:
            return True
    return False


def without_drift(scales: Scales, model: Model, start: Array, gtol: float | None) -> Model | None:
    """x moved back along the directions that f ignores, so that it is as near to the start as it can be.

    Steps in scaled variables have a part along such a direction, although no gradient has. None if the
    Hessian is not singular, if x has not drifted, or if f looks different after that move, as in a curved
    valley.
    """
    x, noise = model.x, max(scales.rounding(model), model.curvature.noise)
    if model.by_products or model.is_estimate or np.array_equal(x, start) or is_clearly_definite(model):
        return None
    if not ((split := Split(scales, model, noise)).is_singular and split.has_stiff):
        return None
    null_space = np.linalg.qr(split.soft.T)[0]
    drift = null_space @ ((x - start) @ null_space)
    if scales.relative_length(drift, x) <= NEGLIGIBLE_DRIFT or not (
        model.box is None or model.box.contains(x - drift)
    ):
        return None
    # f must be level over the move, and rise in the same way at both its ends.
    point = model.probe(x - drift)
    if not abs(point.value - model.value) <= CLEARLY * noise + LEVEL * min(
        term_size(model, drift), scales.gain(model)
    ):
        return None
    stiff = split.solve_stiff(generic_direction(x.size) / split.units)
    stiff *= FIRST_STRIDE / scales.relative_length(stiff, x)
    here, there = (model.probe(each.x + stiff).value - each.value for each in (model, point))
    if not abs(here - there) <= SAME_RISE * abs(here):
        return None
    if not (back := model.translated(point.x, point.value)).can_be_iterate():
        return None
    # The error of the null space has left x a little off the valley's floor. One Newton step mends that.
    # What is then left above x's own rounding is a real slope, too gentle for the Hessian to show.
    highest = model.value + CLEARLY * noise + term_size(model, X_RESOLUTION * (abs(x) + abs(back.x)))
    if back.gradient_norm > WORSE * model.gradient_norm or back.value > highest:
        step = split.solve_stiff(back.gradient)
        point = model.probe(back.x - step + null_space @ (step @ null_space))
        back = model.translated(point.x, point.value)
    if not (back.value <= highest and back.can_be_iterate()):
        return None
    return back if gtol is None or back.gradient_norm <= max(gtol, model.gradient_norm) else None


def refined(scales: Scales, model: Model, gtol: float) -> Model | None:
    """A point within a gtol that is as small as what the rounding of x does to the gradient, if any is."""
    if (solve := model.hessian_solver) is None:
        return None
    point, H, visited = model, model.hessian, {model.x.tobytes()}
    grains = np.sqrt(np.abs(H.diagonal())) * np.spacing(np.abs(model.x))
    finest = [i for i in np.argsort(grains) if model.free is None or model.free[i]][:FINEST]
    columns = {i: H @ np.eye(1, grains.size, i)[0] for i in reversed(finest)}
    for _ in range(MAX_REFINEMENTS):
        x = point.x - solve(point.gradient)
        # Rounding x leaves a gradient. From the coarsest on, each variable takes up what it can of that.
        left = point.gradient + H @ (x - point.x)
        for i, column in columns.items():
            before, x[i] = x[i], x[i] - dot(column, left) / (dot(column, column) + TINY)
            left += (x[i] - before) * column
        if x.tobytes() in visited or not (point := model.probe(x)).value <= model.value + scales.noise(model):
            break
        visited.add(x.tobytes())
        if point.gradient_norm <= gtol:
            return point if point.is_smooth() else None
    return None
