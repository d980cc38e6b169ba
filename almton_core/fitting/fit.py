"""One fit on the engine, from the user's functions to a result."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from almton_core.arrays import Array
from almton_core.errors import DOMAIN_ERRORS, BadReturnError, BadStartError
from almton_core.fit_result import FitResult
from almton_core.fitting import report
from almton_core.fitting.called import CalledResiduals
from almton_core.fitting.fitter import Fitter
from almton_core.fitting.functions import Functions
from almton_core.fitting.problem import Problem
from almton_core.fitting.progress import OutOfIterationsError
from almton_core.fitting.residuals import Residuals
from almton_core.problem.losses import Loss
from almton_core.problem.scope import MAXITER, OutOfTimeError
from almton_core.result import History, Iteration, Result, Status
from almton_core.run.archive import Archive
from almton_core.verdict.findings import Finding

# Beyond this many parameters, a library's factorization of J'J is much faster than the engine's own of J.
WIDEST = 150
# A sparse Jacobian of at most this many entries is quicker as a dense one.
SMALL_JACOBIAN = 20_000
# What the general loop leaves undone.
LIMITS = Status.MAX_ITERATIONS, Status.MAX_TIME, Status.STOPPED, Status.UNBOUNDED
BAD_STARTS = {
    "BAD_VALUES": "fun(x0) is not finite. Choose an x0 at which fun is defined and finite.",
    "BAD_JACOBIAN": (
        "The Jacobian at x0 is not finite. Move x0 to where fun is smooth; if you gave jac, check it."
    ),
}
BAD_MEANS = (
    "At p0, the model must be finite, nowhere negative, and above zero wherever something was counted. "
    "Change p0, or add a background."
)


class Settings(NamedTuple):
    """If it `is_absolute`, each residual is known to have unit variance. `gtol` has to be reached.

    The parameters at the places `shared` are held, since they are those of a whole batch.
    """

    loss: Loss | None = None
    is_absolute: bool = False
    x_scale: Array | None = None
    maxiter: float = MAXITER
    gtol: float = math.inf
    is_counts: bool = False
    shared: tuple[int, ...] | None = None

    def fitter(self, residuals: Residuals, *, is_wide: bool = False) -> Fitter:
        problem = Problem(residuals, self.loss, self.is_absolute)
        fitter = Fitter(problem, is_wide, self.x_scale, self.maxiter, self.gtol)
        if self.shared is not None:
            fitter.share(self.shared)
        return fitter


def first_residuals(functions: Functions, x: Array) -> tuple[Array, Array]:
    """The start and r there. One on a bound, where the function raises an error, is moved inside."""
    try:
        return x, functions.call(x)
    except DOMAIN_ERRORS as error:
        if isinstance(error, BadReturnError) or functions.box is None or not functions.box.touches(x):
            raise
    x = functions.box.well_inside(x)
    return x, functions.call(x)


def is_wide(functions: Functions, x: Array) -> bool:
    if x.size > WIDEST or not functions.has_jacobian or x.size * functions.size <= SMALL_JACOBIAN:
        return x.size > WIDEST
    if not functions.is_sparse:
        # Only its first result shows what kind of matrix `jac` returns. An error in it will be met again.
        try:
            functions.jacobian(x)
        except DOMAIN_ERRORS:
            return False
    return functions.is_sparse


class Fit:
    """It `is_best` if no point was found that matters to the error bars. Only then are there errors.

    `fitter` works on `calls` of the functions, or else on a program. Each `observer` gets each row of the
    history.
    """

    def __init__(
        self,
        functions: Functions,
        x0: Array,
        settings: Settings,
        fitter: Fitter,
        names: Sequence[str] | None,
        *,
        is_wide: bool = False,
    ) -> None:
        self.functions = functions
        self.x0 = x0
        self.settings = settings
        self.fitter = fitter
        self.names = names
        self.is_wide = is_wide
        self.is_best = False
        self.finding = Finding.INTERRUPTED
        self.history: list[Iteration] = []
        self.observers: list[Callable[[Iteration], None]] = []
        # The general loop's result, if that has taken part.
        self.general: Result | None = None
        # After a fit on a program, those of a call at the answer.
        self.called_residuals: Array | None = None
        self._is_general_final = False
        self._trouble = "Jacobian"
        self._archive = Archive()
        self._offset = 0.0 if functions.curve is None else functions.curve.cost_offset
        fitter.set_up(x0, functions.box)

    @classmethod
    def by_calls(
        cls,
        functions: Functions,
        x0: Array,
        settings: Settings,
        names: Sequence[str] | None,
        *,
        parallel_map: Any = None,
        reused: Fitter | None = None,
        may_be_wide: bool = True,
    ) -> "Fit":
        """`reused` has served a fit with the same settings and kind of functions."""
        x0, r = first_residuals(functions, x0)
        wide = may_be_wide and is_wide(functions, x0)
        if reused is None or wide or reused.problem.residuals.stride < r.size:
            reused = settings.fitter(CalledResiduals(x0.size, r.size, functions), is_wide=wide)
        calls = reused.problem.residuals
        assert isinstance(calls, CalledResiduals)
        calls.load(functions, x0, r, parallel_map)
        return cls(functions, x0, settings, reused, names, is_wide=wide)

    @classmethod
    def at(cls, functions: Functions, x: Array, settings: Settings, names: Sequence[str] | None) -> "Fit":
        """A fit that has ended at x, for the fields that need its Jacobian."""
        fit = cls.by_calls(functions, x, settings, names)
        fit.fitter.move_to(x)
        return fit

    def keep_history(self) -> None:
        self.fitter.progress.listener = self._add_row

    def _add_row(self, *fields: Any) -> None:
        cost, *figures, accepted, x = fields
        kept = self._archive.keep(x) if accepted else self.history[-1].x
        row = Iteration._make((len(self.history), cost - self._offset, *figures, accepted, kept))
        self.history.append(row)
        for observer in self.observers:
            observer(row)

    def run(
        self, general: Callable[["Fit"], Result] | None = None, *, is_general_first: bool = False
    ) -> None:
        """`general` runs the general loop from the fitter's point.

        A limit ends the fit as any finding does.
        """
        try:
            ending = self.fitter.begin() if is_general_first else self.fitter.fit()
            if ending in BAD_STARTS:
                raise self.functions.last_error or BadStartError(self._about_start(ending))
            if is_general_first or ending == "UNSETTLED":
                assert general is not None
                ending = self._after_general(general(self), may_go_on=is_general_first)
            self._end_as(ending)
        except OutOfIterationsError:
            self.finding = Finding.MAX_ITERATIONS
        except OutOfTimeError:
            self.finding = Finding.MAX_TIME
        finally:
            self.fitter.progress.listener = None

    def _about_start(self, ending: str) -> str:
        return BAD_MEANS if self.settings.is_counts and ending == "BAD_VALUES" else BAD_STARTS[ending]

    def _after_general(self, found: Result, *, may_go_on: bool) -> str:
        """Where the general loop has failed, the profile may yet say why, and give the errors."""
        self.general = found
        self.fitter.problem.deadline = math.inf
        self.fitter.move_to(found.x.ravel())
        if may_go_on and not found.success and found.status not in LIMITS and not self.is_wide:
            return self.fitter.fit_on()
        return "UNSETTLED"

    def _end_as(self, ending: str) -> None:
        self.is_best = self.fitter.is_best
        if ending == "UNSETTLED":
            assert self.general is not None
            self._is_general_final = True
            is_in_doubt = self.general.status in (*LIMITS, Status.WRONG_DERIVATIVES)
            self.is_best = self.general.success or not (is_in_doubt or self.fitter.promises_more())
        elif ending == "FLAT":
            names = report.parameter_labels(self.names, self.x0.size)
            self.finding, self._trouble = report.flat_finding(
                self.fitter.openings, names, is_best=self.is_best
            )
        else:
            self.finding = report.finding_of(ending, is_counts=self.settings.is_counts)

    def follow(self, row: Iteration) -> None:
        """Take over an iteration of the general loop."""
        self.fitter.progress.iterations += 1
        if self.fitter.progress.listener is not None:
            self._add_row(*row[1:])

    def end_at_answer(self) -> None:
        """The last call is at the answer, for objects that keep their parameters."""
        calls = self.fitter.problem.residuals
        if isinstance(calls, CalledResiduals):
            calls.end_at(self.fitter.x, self.general is not None)

    @property
    def cost(self) -> float:
        return (
            self.fitter.cost if not self._offset else float(np.maximum(self.fitter.cost - self._offset, 0.0))
        )

    @property
    def status(self) -> Status:
        return self.general.status if self.general and self._is_general_final else self.finding.status

    @property
    def message(self) -> str:
        if self.general and self._is_general_final:
            return str(self.general.message)
        error = self.functions.last_error
        return self.finding.message(0.0, self._trouble, f"{type(error).__name__}: {error}" if error else "")

    @property
    def labels(self) -> dict[str, str]:
        """The names of what has really run."""
        residuals = self.fitter.problem.residuals
        if isinstance(residuals, CalledResiduals):
            source = "finite-differences" if self.functions.jac is None else "supplied"
        else:
            source = "traced" if residuals.has_jacobian else "finite-differences"
        general = {} if self.general is None else {name: self.general[name] for name in report.ENGINE_LABELS}
        return {"derivatives": source, **report.ENGINE_LABELS, **general}

    @property
    def counts(self) -> dict[str, int]:
        calls = self.fitter.problem.residuals
        general = {} if self.general is None else {name: self.general[name] for name in report.NO_COUNTS}
        return {
            "nit": max(self.fitter.progress.iterations, 0),
            "nfev": self.functions.calls + (calls.calls if isinstance(calls, CalledResiduals) else 0),
            "njev": self.functions.jacobian_calls or self.fitter.problem.jacobians,
            **report.NO_COUNTS,
            **general,
        }

    def covariance(self) -> Array:
        if self.is_wide:
            return np.asarray(self.result().covariance)
        return self.fitter.covariance_matrix(self.is_best)

    def informed_jacobian(self) -> Array:
        """The dense J whose J'J is the information about the parameters."""
        matrix = self._informed(report.jacobian_fields(self.fitter, None, (-1,), is_sparse=False).jac)
        return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)

    def _informed(self, jacobian: Any) -> Any:
        if (curve := self.functions.curve) is None or not curve.is_counts:
            return jacobian
        return sparse.diags_array(curve.information(self.fitter.x)) @ jacobian

    def result(self) -> FitResult:
        fitter, functions = self.fitter, self.functions
        with np.errstate(all="ignore"):
            result = report.jacobian_fields(
                fitter, functions.box, functions.shape, is_sparse=functions.is_sparse
            )
        result.update(
            x=fitter.x.reshape(functions.shape),
            cost=self.cost,
            fun=fitter.residuals if self.called_residuals is None else self.called_residuals,
            success=self.status is Status.CONVERGED,
            status=self.status,
            message=self.message,
            history=History(self.history),
            derivatives_note="",
            model_note="",
            **self.labels,
            **self.counts,
        )
        if self.general is not None and self._is_general_final:
            result["hess"] = self.general.hess
        if self.names is not None:
            result["names"] = report.parameter_labels(self.names, self.x0.size)
        if self.is_wide:
            report.defer_errors(
                result,
                self._informed(result.jac),
                fitter.accuracy,
                is_best=self.is_best,
                is_absolute=self.settings.is_absolute,
            )
        else:
            report.add_errors(result, self.covariance())
        result.note_statistics(
            dof=None if self.is_wide else fitter.freedom, is_absolute=self.settings.is_absolute
        )
        if self._offset and functions.curve is not None:
            report.unsoften(result, functions.curve.observed == 0.0)
        return result
