"""Running one fit with the caller's options: on the engine, or else by `minimize`."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from almton_core.arrays import Array, is_labelled
from almton_core.calls import arguments
from almton_core.calls.callbacks import CallbackStop, observer
from almton_core.calls.fit_arguments import loss_from, pattern_from
from almton_core.calls.minimization import minimize
from almton_core.calls.side_by_side import calls_on
from almton_core.errors import UnsupportedObjectiveError
from almton_core.fit_result import FitResult
from almton_core.fitting import report
from almton_core.fitting.engine import MOST_PROFILED
from almton_core.fitting.fit import Fit, Settings, first_residuals
from almton_core.fitting.functions import Functions
from almton_core.fitting.oracle import ResidualOracle
from almton_core.fitting.traced import LeftBranchError, TracedResiduals
from almton_core.linalg.vectors import EPS, agree
from almton_core.plugins.registry import resolve
from almton_core.problem.losses import Loss, cost_of
from almton_core.problem.scope import MAXITER, Scope
from almton_core.result import Iteration, Result, Status
from almton_core.verdict.findings import Finding
from almton_core.views.live_table import live_table

# Beyond this many parameters, factorizing a dense Jacobian takes longer than tracing the sum of squares.
MOST_DENSE = 400
# The sources of derivatives that the engine has.
OWN_SOURCES = ("finite-differences", "supplied", "traced")
# The fields that only a Jacobian gives.
FROM_JACOBIAN = ("jac", "covariance", "errors", "undetermined")

Observer = Callable[[Iteration], None]


class PlainRun:
    """A fit that `minimize` has made as of a plain function, with the members of a `Fit` that callers use."""

    def __init__(self, result: FitResult, settings: Settings) -> None:
        self._result = result
        self.settings = settings
        self.status: Status = result.status
        self.is_best = self.status in (Status.CONVERGED, Status.PRECISION_LIMIT)

    def result(self) -> FitResult:
        return self._result


def settings_from(
    options: dict[str, Any], shape: tuple[int, ...], *, is_absolute: bool, is_counts: bool
) -> Settings:
    """The variance of counts is known."""
    is_absolute = is_absolute or is_counts
    if not options:
        return Settings(None, is_absolute, is_counts=is_counts)
    gtol = arguments.gradient_tolerance(options.get("gtol"), options.get("tol"))
    return Settings(
        loss_from(options.get("loss"), options.get("f_scale", 1.0)),
        is_absolute,
        arguments.variable_scales(options.get("x_scale"), shape),
        arguments.whole_number(options.get("maxiter", MAXITER), "maxiter"),
        math.inf if gtol is None else gtol,
        is_counts,
    )


def run_fit(
    functions: Functions, x: Array, names: Sequence[str] | None, options: dict[str, Any], *, is_absolute: bool
) -> Fit | PlainRun:
    """No ending raises an error or a warning.

    If `is_absolute`, each residual is known to have unit variance.
    """
    began = time.perf_counter()
    is_counts = functions.curve is not None and functions.curve.is_counts
    settings = settings_from(options, functions.shape, is_absolute=is_absolute, is_counts=is_counts)
    arguments.refuse_constraints(options.get("constraints"))
    deadline = began + arguments.non_negative(options.get("maxtime", math.inf), "maxtime")
    x = x if functions.box is None else functions.box.clip(x)
    run = _Run(functions, x, names, options, settings, Scope(deadline, functions.box))
    fit = run.as_plain_function() or run.on_engine()
    if options.get("verbose"):
        print(fit.result())
    return fit


class _Run:
    def __init__(
        self,
        functions: Functions,
        x: Array,
        names: Sequence[str] | None,
        options: dict[str, Any],
        settings: Settings,
        scope: Scope,
    ) -> None:
        self._functions, self._x, self._names = functions, x, names
        self._options, self._settings, self._scope = options, settings, scope
        self._source = options.get("derivatives")
        self._is_shown = bool(options.get("disp")) or options.get("verbose") == 2
        # The residuals and gradient at the general loop's iterate, while that is running.
        self._followed: Result | None = None

    # On the engine.

    def on_engine(self) -> Fit:
        functions, workers = self._functions, self._options.get("workers")
        if self._source == "supplied" and functions.jac is None:
            raise UnsupportedObjectiveError('derivatives="supplied" needs jac.')
        if self._source == "finite-differences":
            functions.jac = None
            functions.has_jacobian = False
        observers = self._observers(self._complete_state)
        # Trial points may lie outside the domain of the model, and NumPy would warn of each.
        with np.errstate(all="ignore"), self._scope, calls_on(workers, self._scope):
            if "jac_sparsity" in self._options and functions.jac is None:
                shape = functions.at(self._x).size, self._x.size
                functions.use_pattern(
                    pattern_from(self._options["jac_sparsity"], functions.kept, shape), self._x
                )
            if self._source == "traced":
                # A fit that leaves the traced branch, or ends where the trace is untrue, starts again on
                # calls.
                with suppress(LeftBranchError):
                    if self._agrees(fit := self._ran(self._on_program(), observers)):
                        return fit
            fit = Fit.by_calls(functions, self._x, self._settings, self._names, parallel_map=self._scope.map)
            return self._ran(fit, observers)

    def _on_program(self) -> Fit:
        from almton_core.fitting import programs

        functions, curve = self._functions, self._functions.curve
        x, r = first_residuals(functions, self._x)
        if functions.kept is not None:
            raise UnsupportedObjectiveError("fun returns a masked array.")
        if curve is None:
            program = programs.residuals_program(functions, x)
        else:
            program = programs.curve_program(
                curve.model, curve.xdata, x, curve.y.size, is_shared=True, fixed=curve.fixed
            )
        functions.calls += program.calls
        programs.verify(program, [(x, None, None)], curve and curve.fixed)
        if curve is None:
            residuals = TracedResiduals(program, None)
            residuals.load(None, 0.0 * r, None)
        else:
            residuals = programs.residuals_of_curve(program, curve)
        return Fit(functions, x, self._settings, self._settings.fitter(residuals), self._names)

    def _agrees(self, fit: Fit) -> bool:
        """Whether a call at the answer gives the program's residuals, which it then replaces."""
        fit.called_residuals = self._functions.value_or_nan(fit.fitter.x)
        return agree(fit.fitter.residuals, fit.called_residuals, fit.fitter.noise / EPS)

    def _ran(self, fit: Fit, observers: list[Observer]) -> Fit:
        self._fit = fit
        fit.observers = observers
        fit.keep_history()
        fit.fitter.problem.deadline = self._scope.deadline
        try:
            fit.run(self._general, is_general_first="strategy" in self._options or "backend" in self._options)
        except CallbackStop:
            fit.finding = Finding.STOPPED
        except KeyboardInterrupt as interrupt:
            fit.is_best = False
            vars(interrupt)["result"] = fit.result()
            interrupt.add_note(
                "The best point so far is in this exception's .result (sys.last_value.result)."
            )
            raise
        self._scope.deadline = math.inf
        fit.end_at_answer()
        return fit

    def _observers(self, complete: Callable[[Result], None]) -> list[Observer]:
        observers = [live_table()] if self._is_shown else []
        if "callback" in self._options:
            watch = observer(self._options["callback"], self._functions.shape, complete)
            observers.append(lambda row: watch(row) if row.iteration else None)
        return observers

    def _complete_state(self, state: Result) -> None:
        """What a callback's result has beyond its row of the history."""
        fit, shape = self._fit, self._functions.shape
        if self._followed is None:
            state.update(fit.counts)
            self._add_fit_fields(state, fit.fitter.residuals, fit.fitter.gradient.reshape(shape))
        else:
            self._complete_followed(state)
            state.update(fit.counts)

    def _complete_followed(self, state: Result) -> None:
        assert self._followed is not None
        followed = self._followed
        state.update(nfev=followed.nfev, njev=followed.njev)
        with np.errstate(all="ignore"):
            self._add_fit_fields(state, self._functions.at(state.x.ravel()).copy(), followed.jac)

    def _add_fit_fields(self, state: Result, r: Array, gradient: Array) -> None:
        state.update(cost=state.fun, fun=r, grad=gradient, jac=gradient)
        if (box := self._functions.box) is not None:
            state["active_mask"] = box.sides(state.x.ravel()).reshape(state.x.shape)

    # By `minimize`.

    def _minimized(self, fun: Any, x: Array, args: Any, follow: Observer | None, **options: Any) -> Result:
        def callback(intermediate_result: Result) -> None:
            assert follow is not None
            self._followed = intermediate_result
            row = Iteration(*(intermediate_result[name] for name in Iteration._fields))
            try:
                follow(row._replace(x=row.x.ravel()))
            except CallbackStop:
                raise StopIteration from None
            finally:
                self._followed = None

        box, workers = self._functions.box, self._options.get("workers")
        names = "strategy", "backend", "x_scale", "gtol", "tol", "maxiter", "model"
        options = {name: self._options[name] for name in names if name in self._options} | options
        return minimize(
            fun, x.reshape(self._functions.shape), args, bounds=box and Bounds(box.lower, box.upper),
            callback=follow and callback, maxtime=max(self._scope.deadline - time.perf_counter(), 0.0),
            workers=workers, **options,
        )  # fmt: skip

    def _general(self, fit: Fit) -> Result:
        """The general loop, on the residuals, from where the engine is."""
        oracle = ResidualOracle(self._functions, self._settings.loss, fit.fitter, self._x)
        left = self._settings.maxiter - fit.fitter.progress.iterations
        return self._minimized(oracle, fit.fitter.x, (), fit.follow, maxiter=left)

    def as_plain_function(self) -> PlainRun | None:
        """The run on the cost itself, if that was asked for, or if it is large and can be traced."""
        functions, options, loss = self._functions, self._options, self._settings.loss
        is_large = self._x.size > MOST_DENSE
        if not (options or is_large):
            return None
        is_asked = "model" in options or not (self._source is None or self._source in OWN_SOURCES)
        if "strategy" in options or "backend" in options:
            needs_full_model = resolve("strategy", options.get("strategy", "valley")).needs_full_model
            is_asked = is_asked or needs_full_model or self._source is not None
        if self._source == "traced" and self._x.size > MOST_PROFILED:
            is_asked = True
        if not (
            is_asked or (is_large and not functions.has_jacobian and loss is None and self._source is None)
        ):
            return None
        if not is_asked and "jac_sparsity" in options:
            return None
        passed = {"derivatives": self._source or ("auto" if is_asked else "traced"), "disp": self._is_shown}
        if functions.jac is not None:
            passed["jac"] = partial(_gradient, functions, loss)
        follow = None
        if "callback" in options:
            follow = observer(options["callback"], functions.shape, self._complete_followed)
        cost = partial(_half_sum, functions) if loss is None else partial(_robust_cost, functions, loss)
        try:
            found = self._minimized(cost, self._x, (functions.given, *functions.args), follow, **passed)
        except UnsupportedObjectiveError:
            if is_asked:
                raise
            return None
        with np.errstate(all="ignore"):
            return PlainRun(self._as_fit(found, is_large=is_large), self._settings)

    def _as_fit(self, found: Result, *, is_large: bool) -> FitResult:
        functions, x = self._functions, found.x.ravel().copy()
        is_best = found.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
        result = FitResult(found.items(), cost=found.fun, grad=found.jac)
        del result["jac"]
        for name in ("hess", "min_eigenvalue"):
            if name not in result:
                result.defer(name, partial(found.__getitem__, name))
        sides = result.setdefault("active_mask", np.zeros(found.x.shape, int))
        result.update(on_bound=sides != 0, optimality=float(np.abs(found.jac[sides == 0]).max(initial=0.0)))
        if self._names is not None:
            result["names"] = report.parameter_labels(self._names, x.size)
        known: list[FitResult] = []

        def field(name: str) -> Any:
            if not known:
                with np.errstate(all="ignore"), Scope(box=functions.box):
                    fit = Fit.at(functions, x, self._settings, self._names)
                fit.is_best = is_best
                known.append(fit.result())
                known[0]["nfev"] -= functions.calls
            return known[0][name]

        for name in FROM_JACOBIAN:
            result.defer(name, partial(field, name))
            if not is_large and found.status is not Status.MAX_TIME:
                result[name]
        result["fun"] = functions.call(x)
        result.note_statistics(is_absolute=self._settings.is_absolute)
        if (curve := functions.curve) is not None and curve.cost_offset:
            result.update(cost=field("cost"), fun=field("fun"))
        result["nfev"] = functions.calls + sum(each.nfev for each in known)
        result["njev"] = functions.jacobian_calls or found.njev
        return result


def _robust_cost(functions: Functions, loss: Loss, x: Array, *_: Any) -> float:
    return cost_of(functions.at(np.asarray(x, float).ravel()), loss)


def _half_sum(functions: Functions, x: Any, fun: Any, *args: Any) -> Any:
    """The user's function is an argument, since the tracer looks into those."""
    functions.calls += 1
    r = fun(x, *args)
    if isinstance(r, list | tuple):
        return 0.5 * sum(_sum_of_squares(each) for each in r)
    return 0.5 * _sum_of_squares(r)


def _sum_of_squares(r: Any) -> Any:
    # The sum of a pandas column would skip NaN.
    r = r.to_numpy() if is_labelled(r) else r
    return (r * r).sum() if hasattr(r, "sum") else np.sum(np.square(r))


def _gradient(functions: Functions, loss: Loss | None, x: Array, *_: Any) -> Any:
    r = functions.at(x.ravel())
    return (r if loss is None else loss.derivatives(r)[0]) @ functions.jacobian(x.ravel())
