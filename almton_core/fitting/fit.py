"""One fit, from checked arguments to a result. Importing this loads Numba."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from almton_core.arrays import Array
from almton_core.errors import BadStartError
from almton_core.fit_result import FitResult
from almton_core.fitting.axes import survey
from almton_core.fitting.course import Course, Ending, General, ending_of
from almton_core.fitting.outcome import add_fit_fields
from almton_core.fitting.problem import FORWARD_ACCURACY, Point, Problem, Slopes
from almton_core.result import History, Iteration, Result, Status
from almton_core.taylor.residuals import Residuals
from almton_core.taylor.scope import LimitError, Scope, current_scope
from almton_core.verdict.findings import Finding

# Those of a fit that its own steps have settled.
NAMES = {
    "derivatives": "residuals", "derivatives_note": "", "model": "gauss-newton", "model_note": "",
    "strategy": "valley", "backend": "direct", "nhev": 0, "ntev": 0, "nsub": 0,
}  # fmt: skip
# The fields that only a Jacobian gives.
FROM_JACOBIAN = ("jac", "covariance", "errors", "undetermined")


class Settings(NamedTuple):
    """Without `own_steps`, the `general` loop takes every step. An observer may raise `stop`."""

    general: General
    own_steps: bool
    x_scale: Array | None
    maxiter: float
    gtol: float | None
    observers: list[Callable[[Iteration], None]]
    show_start: Callable[[Iteration], None] | None
    stop: type[Exception]


class Fit:
    """`pattern` marks the entries of the Jacobian that may be nonzero, if that is known."""

    def __init__(self, residuals: Residuals, first: Array | None, pattern: Any, *, absolute: bool) -> None:
        self._problem, self._first = Problem(residuals, pattern, absolute=absolute), first
        self._course: Course | None = None
        self.is_best = False

    def progress(self) -> dict[str, Any]:
        """What a callback's result has beyond its row of the history."""
        assert self._course is not None
        point, residuals = self._course.point, self._problem.residuals
        shape, box = residuals.objective.shape, residuals.box
        fields = {"cost": point.cost, "fun": point.r.copy(), **self._counts()}
        fields["grad"] = fields["jac"] = self._course.descent.model.gradient.reshape(shape).copy()
        return fields if box is None else fields | {"active_mask": box.sides(point.x).reshape(shape)}

    def run(self, settings: Settings) -> FitResult:
        problem = self._problem
        start = Point(problem.x0, np.full(problem.residuals.size, math.nan), math.nan)
        try:
            start = self._start(settings)
            assert self._course is not None
            if settings.show_start is not None:
                settings.show_start(self._course.history[0])
            ending = self._course.run(settings.general, own_steps=settings.own_steps, gtol=settings.gtol)
        except LimitError:
            ending = ending_of(Finding.MAX_TIME, problem)
        except settings.stop:
            ending = ending_of(Finding.STOPPED, problem)
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["result"] = self._result(start, ending_of(Finding.INTERRUPTED, problem))
            interrupt.add_note(
                "The best point so far is in this exception's .result (sys.last_value.result)."
            )
            raise
        self.is_best = ending.is_best
        return self._result(start, ending)

    def after(self, found: Result, *, is_large: bool) -> FitResult:
        """The result of a fit that `minimize` has made as of a plain function."""
        problem, residuals = self._problem, self._problem.residuals
        point = problem.point(x := found.x.ravel().copy(), residuals.evaluate(x))
        self.is_best = is_best = found.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
        result = FitResult(found.items(), cost=found.fun, grad=found.jac, fun=point.r)
        for name in ("hess", "min_eigenvalue"):
            if name not in result:
                result.defer(name, partial(found.__getitem__, name))
        free = problem.off_bounds(x).reshape(found.x.shape)
        result.update(on_bound=~free, optimality=float(np.abs(found.jac[free]).max(initial=0.0)))
        result.setdefault("active_mask", np.zeros(free.shape, int))
        del result["jac"]
        known = FitResult()

        def field(name: str) -> Any:
            if not known:
                with np.errstate(all="ignore"), Scope(box=residuals.box):
                    ending = Ending(found.status, found.message, is_best)
                    add_fit_fields(known, problem, point, ending, self._slopes_at(point))
            return known[name]

        for name in FROM_JACOBIAN:
            result.defer(name, partial(field, name))
            if not is_large and found.status is not Status.MAX_TIME:
                result[name]
        return self._finished(result, point)

    def _slopes_at(self, point: Point) -> Slopes:
        slopes = self._problem.slopes(point)
        if slopes is not None and self._problem.jacobian is None:
            found = survey(self._problem, point, slopes, np.linalg.norm(slopes.matrix, axis=1))
            slopes = slopes if found is None else found.slopes
        return slopes or _unknown(point)

    def _start(self, settings: Settings) -> Point:
        """A start on a bound where the model is not smooth is moved inside."""
        problem, box = self._problem, self._problem.residuals.box

        def begin(start: Point) -> Point:
            if math.isnan(start.cost):
                raise BadStartError("fun(x0) is not finite. Choose an x0 at which fun is defined and finite.")
            self._course = Course(problem, start, settings.x_scale, settings.maxiter, settings.observers)
            return start

        x, r = problem.x0, self._first
        if box is not None and box.touches(x):
            try:
                return begin(problem.point(x, r))
            except (ValueError, ArithmeticError):
                x, r = box.well_inside(x), None
        return begin(problem.point(x, problem.residuals.inside(x) if r is None else r))

    def _counts(self) -> dict[str, int]:
        residuals = self._problem.residuals
        return {"nfev": residuals.calls, "njev": residuals.jacobian_calls or self._problem.njev}

    def _result(self, start: Point, ending: Ending) -> FitResult:
        course, problem = self._course, self._problem
        point, history = (start, []) if course is None else (course.point, course.history)
        result = FitResult(
            x=point.x.reshape(problem.residuals.objective.shape).copy(),
            cost=point.cost,
            fun=point.r,
            success=ending.status is Status.CONVERGED,
            status=ending.status,
            message=ending.message,
            nit=max(len(history) - 1, 0),
            history=History(history),
            **NAMES,
        )
        if ending.general is not None:
            result.update({name: ending.general[name] for name in ("strategy", "backend", "nhev", "nsub")})
        slopes = ending.slopes or (_unknown(point) if course is None else course.descent.slopes)
        if point.r.size:
            add_fit_fields(result, problem, point, ending, slopes)
        if ending.status is Status.INTERRUPTED:
            result.update(self._counts())
            return result
        return self._finished(result, point)

    def _finished(self, result: FitResult, point: Point) -> FitResult:
        # The last call is at the answer, for objects that keep their parameters.
        residuals, current_scope().deadline = self._problem.residuals, math.inf
        if residuals.last is not point.x:
            residuals.value_or_nan(point.x)
        result.update(self._counts())
        return result


def _unknown(point: Point) -> Slopes:
    return Slopes(np.full((point.x.size, point.r.size), math.nan), FORWARD_ACCURACY)
