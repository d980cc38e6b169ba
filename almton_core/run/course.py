"""A run from its start to its verdict: the loop, and what happens each time that it comes to rest."""

import math
from functools import partial

from almton_core.arrays import Array
from almton_core.linalg.vectors import all_finite
from almton_core.plugins.registry import resolve
from almton_core.result import Status
from almton_core.run.loop import Run
from almton_core.taylor.evaluator import Evaluator
from almton_core.taylor.model import TaylorModel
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


def starting_model(evaluator: Evaluator, x: Array) -> TaylorModel:
    """The model at the start. Here an error in the user's functions is theirs to see, not a rejection."""
    model = TaylorModel(evaluator, x, evaluator.value(x))
    if not math.isfinite(model.value):
        raise ValueError(f"fun(x0) is {model.value}. Choose an x0 at which fun is defined and finite.")
    if not all_finite(model.gradient):
        raise ValueError(
            "The gradient at x0 is not finite. Move x0 to where fun is smooth; if you gave jac, check it."
        )
    if not all_finite(model.hessian.data):
        raise ValueError(
            "The Hessian at x0 is not finite. Move x0 to where fun is smooth; if you gave hess, check it."
        )
    return model


def run_to_end(run: Run, maxiter: int) -> Verdict:
    """Iterate, and go on from each rest at which better derivatives or a lower point are found."""
    evaluator, escapes, stalls = run.evaluator, 0, 0
    while True:
        rest = run.iterate(maxiter)
        if rest is not Rest.OUT_OF_ITERATIONS and (oracle := evaluator.oracle.replacement(run.model.x)):
            if evaluator.replacements >= MAX_REPLACEMENTS:
                return Verdict(Finding.WRONG_DERIVATIVES)
            evaluator.replace_oracle(oracle)
            run.model = starting_model(evaluator, run.model.x)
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
