"""A run from its start to its verdict: the loop, and what happens each time that it comes to rest."""

import math
from functools import partial

from almton_core.errors import BadStartError
from almton_core.linalg.vectors import all_finite
from almton_core.plugins.registry import resolve
from almton_core.result import Status
from almton_core.run.loop import Run
from almton_core.run.purchase import Purchase
from almton_core.taylor.model import TaylorModel
from almton_core.verdict.curvature import Split
from almton_core.verdict.decision import Verdict, decide
from almton_core.verdict.findings import Finding
from almton_core.verdict.rest import Rest
from almton_core.verdict.terrain import Terrain

# A scout is a short run of the default strategy: the paper's take tiny steps where f is flat.
SCOUT_STRATEGY, SCOUT_ITERATIONS = "valley", 12
# An oracle that needs replacing more often than this is of a function that keeps changing.
MAX_REPLACEMENTS = 5
# A valley in which the loop has stalled this often is too narrow to follow.
MAX_STALLS = 30
# Refinement steps, each costing a gradient, for a gtol that lies within the gradient's own rounding.
MAX_REFINEMENTS = 30
# A Newton step of this relative length leaves an error below that of any difference.
SHORT_NEWTON_STEP = 1e-5


def checked(model: TaylorModel) -> TaylorModel:
    """A model to start from. Here an error in the user's functions is theirs to see, not a rejection."""
    if not math.isfinite(model.value):
        raise BadStartError(f"fun(x0) is {model.value}. Choose an x0 at which fun is defined and finite.")
    if not all_finite(model.gradient):
        raise BadStartError(
            "The gradient at x0 is not finite. Move x0 to where fun is smooth; if you gave jac, check it."
        )
    if not model.hessian.is_finite():
        raise BadStartError(
            "The Hessian at x0 is not finite. Move x0 to where fun is smooth; if you gave hess, check it."
        )
    return model


def run_to_end(run: Run, purchase: Purchase, maxiter: int) -> Verdict:
    """Iterate, and go on from each rest at which better derivatives or a lower point are found."""
    evaluator, escapes, stalls = run.evaluator, 0, 0
    while True:
        rest = run.iterate(maxiter)
        if run.model.order > 1 and run.model.is_spent:
            run.model = purchase.factorizing(evaluator, run.model)
            run.watch.reset()
            continue
        if rest is not Rest.OUT_OF_ITERATIONS:
            if run.model.order == 1 and not _finish_estimate(run, maxiter) and rest is not Rest.RAN_AWAY:
                run.watch.reset()
                continue
            if (oracle := evaluator.oracle.replacement(x := run.model.x)) is not None:
                if evaluator.replacements >= MAX_REPLACEMENTS:
                    return Verdict(Finding.WRONG_DERIVATIVES)
                evaluator.replace_oracle(oracle)
                run.model = checked(purchase.renewed(evaluator, x))
                run.watch.reset()
                continue
        verdict = _examine(run, rest)
        stalls += verdict.finding.status is Status.STALLED
        may_move = run.strategy.leaves_saddles and len(run.history) <= maxiter and stalls <= MAX_STALLS
        if verdict.lower is None or not may_move:
            return verdict
        run.escape(verdict.lower)
        # Past a saddle the gradient may stay within gtol for long, and steps do better there than walks.
        run.watch.reset(2**escapes if verdict.finding is Finding.SADDLE else 0)
        escapes += 1


def _finish_estimate(run: Run, maxiter: int) -> bool:
    """Buy the true Hessian. True if the run is then at rest, after at most one very short Newton step."""
    terrain, estimate = run.terrain, run.model
    if not (model := estimate.true()).is_smooth():
        # The verdict will say what is wrong here. All that it can go by is the estimate.
        return True
    run.model, noise = model, terrain.rounding(model)
    if run.gtol is not None and model.gradient_norm <= run.gtol:
        return True
    solve = model.hessian_solver
    if solve is None or not terrain.relative_length(solve(model.gradient), model.x) <= SHORT_NEWTON_STEP:
        # Along a redundant direction, Newton's step is one rounding error over another.
        solve = Split(terrain, model, noise).across
        if (
            run.gtol is not None
            or not terrain.relative_length(solve(model.gradient), model.x) <= SHORT_NEWTON_STEP
        ):
            return False
    if len(run.history) <= maxiter:
        polished = model.after(-solve(model.gradient))
        if polished.value <= model.value + noise or polished.value <= model.value + terrain.noise_at(
            model, model
        ):
            if polished.order == 1 or not polished.is_smooth():
                return False
            run.escape(polished, "found")
    return run.gtol is None or run.model.gradient_norm <= run.gtol


def _examine(run: Run, rest: Rest) -> Verdict:
    model, terrain = run.model, run.terrain
    within_gtol = run.gtol is not None and model.gradient_norm <= run.gtol
    if rest in (Rest.RAN_AWAY, Rest.OUT_OF_ITERATIONS):
        verdict = Verdict(Finding.FLAT if rest is Rest.RAN_AWAY else Finding.MAX_ITERATIONS)
    else:
        scout = partial(_scout, terrain)
        verdict = decide(terrain, model, run.history, scout, within_gtol)
    if (
        verdict.finding is not Finding.STRICT
        and not verdict.lower
        and run.watch.is_unbounded(model, run.history)
    ):
        return Verdict(Finding.UNBOUNDED)
    if verdict.finding is Finding.STALLED and run.evaluator.not_finite:
        return verdict._replace(finding=Finding.UNSOUND)
    if verdict.finding.status is Status.CONVERGED and run.gtol is not None and not within_gtol:
        return Verdict(
            Finding.PRECISION_LIMIT, _refined(run, run.gtol) if run.strategy.leaves_saddles else None
        )
    return verdict


def _scout(terrain: Terrain, start: TaylorModel) -> TaylorModel:
    evaluator = terrain.evaluator
    if not terrain.is_sound(start):
        return start
    scout = Run(evaluator, start, resolve("strategy", SCOUT_STRATEGY), None, [])
    evaluator.attempt(scout.iterate, SCOUT_ITERATIONS)
    return scout.model


def _refined(run: Run, gtol: float) -> TaylorModel | None:
    """A point within gtol from iterative refinement with the last Hessian, if rounding allows one."""
    model = point = run.model
    visited = {model.x.tobytes()}
    for _ in range(MAX_REFINEMENTS):
        if (
            model.hessian_solver is None
            or (x := point.x - model.hessian_solver(point.gradient)).tobytes() in visited
        ):
            break
        visited.add(x.tobytes())
        if not (point := run.terrain.probe(x)).value <= model.value + run.terrain.noise(model):
            break
        if point.gradient_norm <= gtol:
            return point if point.is_smooth() else None
    return None
