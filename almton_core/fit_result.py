"""What `least_squares` returns."""

import html
import math

import numpy as np

from almton_core.result import Result
from almton_core.result_text import DIGITS, result_html, result_text

# The table lists this many parameters.
MOST_ROWS = 40
# An error is shown to this many digits, and its value to the same place.
ERROR_DIGITS = 2
SUMMARY = ("success", "status", "message", "cost", "nit", "nfev", "njev", "derivatives", "model")


class FitResult(Result):
    """A `Result` with SciPy's fields for a fit, and the errors. docs/fits.md describes them."""

    def __repr__(self) -> str:
        rows = self._rows()
        left, middle = (max((len(row[k]) for row in rows), default=0) for k in (0, 1))
        lines = [f"  {name:<{left}} = {value:>{middle}} {error}".rstrip() for name, value, error in rows]
        return "\n".join([result_text(self._summary()), "", *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr>{''.join(f'<td>{html.escape(cell)}</td>' for cell in row)}</tr>" for row in self._rows()
        )
        return f"{result_html(self._summary())}<table>{rows}</table>"

    def _summary(self) -> dict[str, object]:
        return {name: self[name] for name in SUMMARY if name in self}

    def _rows(self) -> list[tuple[str, str, str]]:
        # Printing must not set off the fields that are computed on first use.
        fields, rows = dict(self.items()), []
        x = np.ravel(fields.get("x", ()))
        errors = np.ravel(fields.get("errors", np.full(x.size, math.nan)))
        sides = np.ravel(fields.get("active_mask", np.zeros(x.size)))
        names = fields.get("names") or [f"x[{i}]" for i in range(min(x.size, MOST_ROWS))]
        for name, value, error, side in zip(names[:MOST_ROWS], x, errors, sides, strict=False):
            digits, remark = DIGITS, "" if math.isnan(error) else f"+/- {error:.{ERROR_DIGITS}g}"
            if side:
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
