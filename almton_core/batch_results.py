"""What `curve_fit_many` and `minimize_many` return: arrays with an entry for each problem."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy, deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from almton_core import fit_statistics
from almton_core.arrays import Array, Indices, Mask
from almton_core.data.labels import Labels
from almton_core.data.tables import as_pandas, as_xarray, free_name
from almton_core.fit_plots import plot_batch
from almton_core.fit_result import NO_MODEL, FitResult, KeptModel
from almton_core.result import History, Result, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The version of the stored form. Every earlier one must stay readable.
FORMAT = 3
PARAMETERS_SHOWN = 12
UNFINISHED = "Interrupted before this problem had finished."
# The fields of a fit that are worked out from its model and data when they are read.
FROM_MODEL = ("fun", "jac", "grad", "optimality", "hess", "min_eigenvalue")
# The fields that name what has run, and those that count it beyond `nit` and `nfev`.
LABELS = ("derivatives", "model", "strategy", "backend")
COUNTS = ("njev", "nhev", "ntev", "nsub")


class Table:
    """A row for each problem. Most problems share a few messages, and a few `ways` in which they were run.

    So a row holds the number of its own. The way 0 stands for the labels of the whole batch.
    """

    def __init__(self, count: int, shapes: dict[str, tuple[int, ...]]) -> None:
        self.messages = {UNFINISHED: 0}
        self.ways: dict[tuple[str, ...], int] = {(): 0}
        self.columns: dict[str, Any] = {
            name: np.full((count, *each), math.nan) for name, each in shapes.items()
        }
        self.columns |= {name: np.zeros(count, np.int32) for name in ("message", "nit", "nfev", *COUNTS)}
        self.columns["status"] = np.full(count, Status.INTERRUPTED, np.int8)
        self.columns["way"] = np.zeros(count, np.int8)
        self.columns["active_mask"] = np.zeros((count, *shapes["x"]), np.int8)
        self.columns["alone"] = np.zeros(count, bool)
        # What else a chunk brings back, for `multistart`.
        self.extra: Any = None

    def end(self, rows: Any, status: Status, message: str, labels: Any = None, **fields: Any) -> None:
        """`labels` has those of these rows, unless they are the batch's."""
        for name, value in fields.items():
            self.columns[name][rows] = value
        if self.columns["status"][rows].size:
            self.columns["message"][rows] = self.messages.setdefault(message, len(self.messages))
            self.columns["status"][rows] = status
            if labels is not None:
                way = tuple([labels[name] for name in LABELS])
                self.columns["way"][rows] = self.ways.setdefault(way, len(self.ways))

    def copy(self) -> "Table":
        return deepcopy(self)

    def copy_rows(self, other: "Table", rows: Any) -> None:
        """From a table of the same problems."""
        part = copy(other)
        part.columns = {name: column[rows] for name, column in other.columns.items()}
        self.insert(rows, part)

    def insert(self, rows: Any, part: "Table") -> None:
        numbers = {
            "message": np.array(
                [self.messages.setdefault(each, len(self.messages)) for each in part.messages]
            ),
            "way": np.array([self.ways.setdefault(each, len(self.ways)) for each in part.ways]),
        }
        for name, column in part.columns.items():
            self.columns[name][rows] = numbers[name][column] if name in numbers else column


class _Batch(ABC):
    """`shape` is that of the batch, and leads the shape of every array. `note` says how it was evaluated."""

    _things = "problems"
    _alone = " Single runs settled {:,}."

    def __init__(
        self, table: Table, shape: tuple[int, ...], labels: dict[str, Any], note: str, axes: Labels | None
    ) -> None:
        self._columns, self._messages, self._labels = table.columns, list(table.messages), labels
        self._ways = list(table.ways)
        self._axes = axes or Labels.unnamed(len(shape))
        self.shape, self.note = shape, note

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "columns": self._columns,
            "messages": self._messages,
            "labels": self._labels,
            "ways": self._ways,
            "axes": self._axes.as_builtins(),
            "shape": self.shape,
            "note": self.note,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(
                f"This batch was stored in format {state['format']}, "
                f"and this ALMTON reads up to {FORMAT}. Upgrade it."
            )
        self._columns, self._messages, self._labels = state["columns"], state["messages"], state["labels"]
        self.shape, self.note = state["shape"], state["note"]
        self._ways = state.get("ways", [()])
        self._axes = (
            Labels.from_builtins(state["axes"]) if "axes" in state else Labels.unnamed(len(self.shape))
        )
        if state["format"] == 1:
            # It had one way for all rows, and its fits took a Jacobian with each value.
            calls = self._columns["nfev"]
            added = dict.fromkeys(("way", *COUNTS), np.zeros_like(calls)) | {"njev": calls}
            self._columns = added | self._columns

    def _shaped(self, name: str) -> Any:
        return self._in_shape(self._columns[name])

    def _in_shape(self, column: Any) -> Any:
        return column.reshape(self.shape + column.shape[1:])

    @property
    def x(self) -> Array:
        """The best point of each problem."""
        return self._shaped("x")  # type: ignore[no-any-return]

    @property
    def status(self) -> NDArray[np.int8]:
        """Integers, which compare equal to members of `Status`."""
        return self._shaped("status")  # type: ignore[no-any-return]

    @property
    def success(self) -> Mask:
        return np.asarray(self.status == Status.CONVERGED)

    @property
    def nit(self) -> NDArray[np.int32]:
        return self._shaped("nit")  # type: ignore[no-any-return]

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each problem, indexed by the groups or coordinates that came in."""
        return as_pandas(self._exported(), self._axes, self.shape)

    def to_xarray(self) -> Any:
        """A Dataset with the dimensions and coordinates that came in."""
        return as_xarray(self._exported(), self._axes, self.shape)

    def _exported(self) -> dict[str, Any]:
        estimates, figure = self._estimates()
        status = self._columns["status"]
        outcome = {"success": status == Status.CONVERGED, "status": status, **figure}
        return {free_name(name, outcome): column for name, column in estimates.items()} | outcome

    @abstractmethod
    def _estimates(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The flat columns of a table that come before the status, and after it."""

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("A batch of shape () has no length. Its one result is batch[()].")
        return self.shape[0]

    def __iter__(self) -> Iterator[Result]:
        """The results in the order of `x.reshape(-1, n)`."""
        return map(self._result, range(math.prod(self.shape)))

    def __getitem__(self, index: Any) -> Result:
        indices = index if isinstance(index, tuple) else (index,)
        if len(indices) != len(self.shape) or not all(hasattr(each, "__index__") for each in indices):
            raise TypeError(
                f"Give one integer for each axis of the batch's shape {self.shape}. For many problems, index "
                "its arrays, such as .x."
            )
        row = 0
        for each, length in zip(map(operator.index, indices), self.shape, strict=True):
            if not -length <= each < length:
                raise IndexError(f"The index {index} is outside the batch's shape {self.shape}.")
            row = row * length + each % length
        return self._result(row)

    @abstractmethod
    def _result(self, row: int) -> Result:
        """One problem's result, as a single run returns it."""

    def _fields(self, row: int) -> dict[str, Any]:
        columns, status = self._columns, Status(self._columns["status"][row])
        return {
            "x": columns["x"][row].copy(),
            "success": status is Status.CONVERGED,
            "status": status,
            "message": self._messages[columns["message"][row]],
            **{name: int(columns[name][row]) for name in ("nit", "nfev", *COUNTS)},
            "history": History(),
            "derivatives_note": self.note,
            "model_note": "",
            **{name: self._labels[name] for name in LABELS},
            **dict(zip(LABELS, self._ways[columns["way"][row]], strict=False)),
        }

    def __repr__(self) -> str:
        status, alone = self._columns["status"], np.count_nonzero(self._columns["alone"])
        counts = np.bincount(status, minlength=len(Status))
        skipped = counts[Status.SKIPPED]
        lines = [
            f"{counts[Status.CONVERGED]:,} of {status.size - skipped:,} {self._things} converged, "
            f"in the shape {self.shape}." + (f" {skipped:,} more were skipped." if skipped else "")
        ]
        for value in np.argsort(-counts, kind="stable"):
            if counts[value] and value not in (Status.CONVERGED, Status.SKIPPED):
                row = int((status == value).argmax())
                place = ", ".join(str(each) for each in np.unravel_index(row, self.shape))
                message = self._messages[self._columns["message"][row]]
                lines.append(
                    f"{counts[value]:,} ended with {Status(value).name}. The first, [{place}]: {message}"
                )
        went_on = self._alone.format(alone) if alone else ""
        return "\n".join([*lines, *self._summary(), self.note + went_on])

    def _summary(self) -> list[str]:
        return []


class KeptModels(KeptModel, Protocol):
    def details(self, row: int) -> dict[str, Any]:
        """The fields in `FROM_MODEL`."""


class BatchFitResult(_Batch):
    """The fits of `curve_fit_many`. docs/batches.md describes the fields."""

    _things = "fits"
    _alone = " The program could not take {:,}, which were fitted by calls."
    # It is not stored.
    _model: KeptModels | None = None

    @property
    def names(self) -> list[str]:
        """The parameters' names, from the model's signature."""
        return list(self._labels["names"])

    @property
    def cost(self) -> Array:
        return self._shaped("cost")  # type: ignore[no-any-return]

    @property
    def covariance(self) -> Array:
        return self._shaped("covariance")  # type: ignore[no-any-return]

    @property
    def errors(self) -> Array:
        """Infinite for a parameter that the data do not determine, and NaN on a bound or without a fit."""
        return np.sqrt(self.covariance.diagonal(axis1=-2, axis2=-1))

    def _statistic(self, name: str) -> Any:
        """NaN in a batch of an earlier release, which did not store it."""
        return self._shaped(name) if name in self._columns else np.full(self.shape, math.nan)

    @property
    def dof(self) -> Any:
        """Each fit's points, less its own parameters that are free and determined."""
        return self._statistic("dof")

    @property
    def chi2(self) -> Array:
        """The deviance, for counts."""
        return 2.0 * self.cost

    @property
    def r_squared(self) -> Array:
        return np.asarray(fit_statistics.r_squared(self.chi2, self._statistic("baseline")))

    @property
    def aic(self) -> Array:
        is_absolute = bool(self._labels.get("is_absolute"))
        return np.asarray(
            fit_statistics.aic(self.chi2, self._statistic("points"), self.dof, is_absolute=is_absolute)
        )

    def intervals(self, level: float = 0.95) -> Array:
        """The low and the high end for each parameter of each fit, by its profile: (..., n, 2)."""
        model, rows = self._kept("intervals")
        return self._in_shape(model.intervals(level, rows))  # type: ignore[no-any-return]

    def predict(self, x: Any = None) -> Any:
        """Each fitted curve at x, which by default is the shared xdata."""
        model, rows = self._kept("predict")
        return self._in_shape(model.predict(x, rows))

    def band(self, x: Any = None, level: float = 0.95, prediction: bool = False) -> tuple[Any, Any]:
        """(low, high) at each x: for each curve, or with `prediction` for a new observation."""
        model, rows = self._kept("band")
        low, high = model.band(x, level, rows, prediction=prediction)
        return self._in_shape(low), self._in_shape(high)

    def plot(self) -> "Figure":
        """Draw a map of each parameter if the batch has two axes, and else a histogram. Failures are red."""
        fixed = self._labels.get("fixed")
        shown = [j for j in range(len(self.names)) if fixed is None or fixed.all() or not fixed[j]]
        return plot_batch(
            {self.names[j]: self.x[..., j] for j in shown[:PARAMETERS_SHOWN]}, self.status, self._axes
        )

    def _kept(self, method: str) -> tuple[KeptModels, Indices]:
        if self._model is None:
            raise ValueError(NO_MODEL.format(method, "curve_fit_many"))
        return self._model, np.arange(math.prod(self.shape))

    def _estimates(self) -> tuple[dict[str, Any], dict[str, Any]]:
        x, errors = self._columns["x"], self.errors.reshape(self._columns["x"].shape)
        columns: dict[str, Any] = {}
        for j, name in enumerate(self.names):
            columns[free_name(name, columns)] = x[:, j]
            columns[free_name(f"{name}_error", self.names)] = errors[:, j]
        return columns, {"chi2": 2.0 * self._columns["cost"]}

    def _result(self, row: int) -> FitResult:
        covariance, sides = self._columns["covariance"][row].copy(), self._columns["active_mask"][row]
        result = FitResult(
            self._fields(row),
            cost=float(self._columns["cost"][row]),
            covariance=covariance,
            errors=np.sqrt(covariance.diagonal()),
            undetermined=np.isinf(covariance.diagonal()),
            active_mask=sides.astype(int),
            on_bound=sides != 0,
            names=self.names,
        )
        result.note_fixed(self._labels.get("fixed"))
        if "dof" in self._columns:
            statistics = {name: self._columns[name][row].item() for name in ("points", "dof", "baseline")}
            result.note_statistics(**statistics, is_absolute=self._labels["is_absolute"])
        if self._model is not None:
            result.keep_model(self._model, row)
        if self._model is not None and math.isfinite(result.cost):
            known: dict[str, Any] = {}
            compute = partial(self._model.details, row)

            def field(name: str) -> Any:
                known.update(known or compute())
                return known[name]

            for name in FROM_MODEL:
                result.defer(name, partial(field, name))
        return result

    def _summary(self) -> list[str]:
        good = np.flatnonzero(self._columns["status"] == Status.CONVERGED)
        if not good.size:
            return []
        width = max(len("median"), *map(len, self.names))
        lines = [f"  {'median':<{width}}  {'value':>12}  {'error':>9}"]
        for j, name in enumerate(self.names[:PARAMETERS_SHOWN]):
            variances = self._columns["covariance"][good, j, j]
            known = variances[~np.isnan(variances)]
            error = math.sqrt(np.median(known)) if known.size else math.nan
            lines.append(f"  {name:<{width}}  {np.median(self._columns['x'][good, j]):12.6g}  {error:9.2g}")
        return lines


class BatchResult(_Batch):
    """The runs of `minimize_many`. docs/batches.md describes the fields."""

    _things = "runs"

    @property
    def fun(self) -> Array:
        return self._shaped("fun")  # type: ignore[no-any-return]

    @property
    def hess_inv(self) -> Array:
        """Its diagonal is infinite for an undetermined variable, and NaN for one on a bound."""
        return self._shaped("hess_inv")  # type: ignore[no-any-return]

    def _estimates(self) -> tuple[dict[str, Any], dict[str, Any]]:
        x = self._columns["x"]
        return {f"x{j}": column for j, column in enumerate(x.T)}, {"fun": self._columns["fun"]}

    def _result(self, row: int) -> Result:
        columns = self._columns
        hess, sides = columns["hess"][row].copy(), columns["active_mask"][row].astype(int)
        free = sides.ravel() == 0
        lowest = (
            np.linalg.eigvalsh(hess[free][:, free]).min(initial=math.inf)
            if np.isfinite(hess).all()
            else math.nan
        )
        result = Result(self._fields(row), fun=float(columns["fun"][row]), jac=columns["jac"][row].copy())
        result.update(hess=hess, min_eigenvalue=float(lowest))
        if self._labels["has_bounds"]:
            result["active_mask"] = sides
        return result
