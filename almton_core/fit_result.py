"""What `fit` and `least_squares` return."""

import html
import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from almton_core import fit_statistics
from almton_core.arrays import Array, Indices
from almton_core.fit_plots import Picture, plot_fit
from almton_core.result import Result
from almton_core.result_text import DIGITS, result_html, result_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The table lists this many parameters, and a picture this many.
MOST_ROWS, MOST_DRAWN = 40, 12
# An error is shown to this many digits, and its value to the same place.
ERROR_DIGITS = 2
# Correlations from this size on are listed, at most this many.
STRONG, MOST_PAIRS = 0.9, 6
SUMMARY = ("success", "status", "message", "cost", "nit", "nfev", "njev", "derivatives", "model")
STATISTICS = "dof", "chi2", "r_squared", "aic"
NO_MODEL = (
    "{}() needs the model and the data. A stored result lacks them, as does one of least_squares. "
    "Call {} again, with this x as p0."
)


class KeptModel(Protocol):
    """The model and the data behind some fits. Each array has a row for each of the `rows`."""

    def intervals(self, level: float, rows: Indices) -> Array: ...
    def predict(self, x: Any, rows: Indices) -> Any: ...
    def band(self, x: Any, level: float, rows: Indices, *, prediction: bool) -> tuple[Any, Any]: ...
    def picture(self, row: int) -> Picture: ...


class FitResult(Result):
    """A `Result` with SciPy's fields for a fit, and the errors. docs/fits.md describes them."""

    def intervals(self, level: float = 0.95) -> Array:
        """The low and the high end for each parameter, by its profile. An end may be a bound, or infinite."""
        model, rows = self._kept("intervals")
        return model.intervals(level, rows)[0]  # type: ignore[no-any-return]

    def predict(self, x: Any = None) -> Any:
        """The fitted curve at x, which by default is xdata."""
        model, rows = self._kept("predict")
        return model.predict(x, rows)[0]

    def band(self, x: Any = None, level: float = 0.95, prediction: bool = False) -> tuple[Any, Any]:
        """(low, high) at each x: for the curve, or with `prediction` for a new observation."""
        model, rows = self._kept("band")
        low, high = model.band(x, level, rows, prediction=prediction)
        return low[0], high[0]

    def plot(self) -> "Figure":
        """Draw the data, the curve with its 95% band, and the residuals."""
        model, rows = self._kept("plot")
        lines = [
            f"{name} = {value} {remark}".replace("+/-", "±")
            if remark[:1] == "+"
            else f"{name} = {float(value):.4g} {remark}"
            for name, value, remark in self._rows()[:MOST_DRAWN]
        ]
        lines = [each.replace("error not determined by the data", "undetermined") for each in lines]
        return plot_fit(model.picture(int(rows[0])), lines, self.status)

    def keep_model(self, model: KeptModel, row: int) -> None:
        self.__dict__["_fitted"] = model, np.array([row])

    def _kept(self, method: str) -> tuple[KeptModel, Indices]:
        if "_fitted" not in vars(self):
            raise ValueError(NO_MODEL.format(method, "fit"))
        return vars(self)["_fitted"]  # type: ignore[no-any-return]

    def note_statistics(self, **known: Any) -> None:
        """They rest on the `points`, `dof` and `baseline`, and whether sigma `is_absolute`."""
        self.__dict__["_statistics"] = vars(self).get("_statistics", {}) | known

    def __missing__(self, name: str) -> Any:
        """The statistics are no keys, since libraries copy those onto objects that have their own."""
        if name not in STATISTICS or "cost" not in self:
            return super().__missing__(name)
        known, chi2 = vars(self).get("_statistics", {}), 2.0 * self["cost"]
        if name == "chi2":
            return chi2
        if name == "r_squared":
            return float(fit_statistics.r_squared(chi2, known.get("baseline", math.nan)))
        points = known["points"] if "points" in known else np.size(self["fun"]) if "fun" in self else math.nan
        if (dof := known.get("dof")) is None:
            dof = points - int(np.count_nonzero(~(self["on_bound"] | vars(self).get("_fixed", False))))
        if name == "dof":
            return dof
        # A result of an earlier release does not say whether its sigma was absolute.
        if known.get("is_absolute") is None:
            return math.nan
        return float(fit_statistics.aic(chi2, points, dof, is_absolute=known["is_absolute"]))

    def __contains__(self, name: object) -> bool:
        return super().__contains__("cost" if name in STATISTICS else name)

    def note_fixed(self, fixed: Any) -> None:
        """These parameters, whose equal bounds held them, are constants: on no bound, and without error."""
        if fixed is None:
            return
        self.__dict__["_fixed"] = np.array(fixed)
        self["active_mask"][fixed] = 0
        self["on_bound"][fixed] = False
        covariance = self["covariance"]
        covariance[fixed] = covariance[:, fixed] = 0.0
        self["errors"][fixed] = 0.0
        self["undetermined"][fixed] = False

    def __repr__(self) -> str:
        rows = self._rows()
        left, middle = (max((len(row[k]) for row in rows), default=0) for k in (0, 1))
        lines = [f"  {name:<{left}} = {value:>{middle}} {error}".rstrip() for name, value, error in rows]
        return "\n".join([result_text(self._summary()), "", *lines, *self._remarks()])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr>{''.join(f'<td>{html.escape(cell)}</td>' for cell in row)}</tr>" for row in self._rows()
        )
        remarks = "".join(f"<p>{html.escape(line.strip())}</p>" for line in self._remarks() if line)
        return f"{result_html(self._summary())}<table>{rows}</table>{remarks}"

    def _remarks(self) -> list[str]:
        """Chi-square for each degree of freedom, and the strongest correlations."""
        fields = dict(self.items())
        if not {"cost", "covariance"} <= fields.keys():
            return []
        deviations = np.sqrt(np.abs(fields["covariance"].diagonal()))
        known = np.flatnonzero(np.isfinite(deviations) & (deviations > 0.0))
        freedom = self["dof"]
        lines = [""]
        if freedom > 0:
            reduced = 2.0 * fields["cost"] / freedom
            lines.append(
                f"  chi-square / degrees of freedom = {2.0 * fields['cost']:.4g} / {freedom} = {reduced:.3g}"
            )
        correlations = (
            fields["covariance"][np.ix_(known, known)] / deviations[known] / deviations[known, None]
        )
        strong = np.argwhere(np.triu(np.abs(correlations) >= STRONG, 1)).tolist()
        names = fields.get("names") or [f"x[{i}]" for i in range(deviations.size)]
        for i, j in sorted(strong, key=lambda pair: -abs(correlations[*pair]))[:MOST_PAIRS]:
            lines.append(
                f"  correlation of {names[known[i]]} and {names[known[j]]} = {correlations[i, j]:+.3f}"
            )
        return lines + [f"  ... and {len(strong) - MOST_PAIRS} more"] * (len(strong) > MOST_PAIRS)

    def _summary(self) -> dict[str, object]:
        return {name: self[name] for name in SUMMARY if name in self}

    def _rows(self) -> list[tuple[str, str, str]]:
        # Printing must not set off the fields that are computed on first use.
        fields, rows = dict(self.items()), []
        x = np.ravel(fields.get("x", ()))
        errors = np.ravel(fields.get("errors", np.full(x.size, math.nan)))
        sides = np.ravel(fields.get("active_mask", np.zeros(x.size)))
        names = fields.get("names") or [f"x[{i}]" for i in range(min(x.size, MOST_ROWS))]
        fixed = vars(self).get("_fixed", np.zeros(x.size, bool))
        for name, value, error, side, is_fixed in zip(
            names[:MOST_ROWS], x, errors, sides, fixed, strict=False
        ):
            digits, remark = DIGITS, "" if math.isnan(error) else f"+/- {error:.{ERROR_DIGITS}g}"
            if is_fixed:
                remark = "(fixed)"
            elif side:
                remark = f"(on its {'upper' if side > 0 else 'lower'} bound)"
            elif error == math.inf:
                remark = "(error not determined by the data)"
            elif error > 0.0 and value:
                ahead = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
                digits = min(max(ahead + ERROR_DIGITS, ERROR_DIGITS), DIGITS)
                remark = f"+/- {_figures(error, ERROR_DIGITS)}"
            rows.append((name, _figures(value, digits) if digits < DIGITS else f"{value:.{DIGITS}g}", remark))
        return rows + [("...", f"{x.size - MOST_ROWS} more", "")] * (x.size > MOST_ROWS)


def _figures(value: float, digits: int) -> str:
    """With trailing zeros, which are significant here."""
    return f"{value:#.{digits}g}".rstrip(".")
