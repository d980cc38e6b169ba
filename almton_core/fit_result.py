"""What `least_squares` returns."""

import html
import math
from typing import Any

import numpy as np

from almton_core.result import Result
from almton_core.result_text import DIGITS, result_html, result_text

# The table lists this many parameters.
MOST_ROWS = 40
# An error is shown to this many digits, and its value to the same place.
ERROR_DIGITS = 2
# Correlations from this size on are listed, at most this many.
STRONG, MOST_PAIRS = 0.9, 6
SUMMARY = ("success", "status", "message", "cost", "nit", "nfev", "njev", "derivatives", "model")


class FitResult(Result):
    """A `Result` with SciPy's fields for a fit, and the errors. docs/fits.md describes them."""

    def note_fixed(self, fixed: Any) -> None:
        """These parameters, whose equal bounds held them, are constants: on no bound, and without error."""
        if fixed is None:
            return
        self.__dict__["fixed"] = np.array(fixed)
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
        if not {"cost", "fun", "covariance"} <= fields.keys():
            return []
        deviations = np.sqrt(np.abs(fields["covariance"].diagonal()))
        known, count = np.flatnonzero(np.isfinite(deviations) & (deviations > 0.0)), np.size(fields["fun"])
        freedom, lines = count - np.count_nonzero(~np.ravel(fields["on_bound"])), [""]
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
        fixed = vars(self).get("fixed", np.zeros(x.size, bool))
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
