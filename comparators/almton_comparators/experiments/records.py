"""One finished run, and its line in the stored file."""

import json
import math
from dataclasses import dataclass, field, fields
from typing import Any

# From best to worst. "local-minimum" and "stationary" pass the test on the gradient but miss the target.
RESULTS = ("success", "local-minimum", "stationary", "failure", "timeout", "error")


@dataclass(frozen=True)
class Record:
    """docs/reproduction.md describes the fields. They are a file format: add, but never change."""

    case: str
    method: str
    result: str
    claimed: bool
    fun: float
    gradient_norm: float
    min_eigenvalue: float
    nit: int
    nfev: int
    njev: int
    nhev: int
    ntev: int
    nsub: int
    seconds: float
    message: str
    plugins: str
    x: list[float]
    path: list[list[float]] = field(default_factory=list)

    @property
    def success(self) -> bool:
        return self.result == "success"

    @property
    def stationary(self) -> bool:
        return self.result in ("success", "local-minimum", "stationary")

    @property
    def calls(self) -> int:
        return self.nfev + self.njev + self.nhev + self.ntev

    def to_json(self) -> str:
        """Strict JSON, which has null where a number is not finite."""
        data = {name: _finite(value) for name, value in vars(self).items() if name != "path" or value}
        return json.dumps(data, allow_nan=False)

    @classmethod
    def from_json(cls, data: Any) -> "Record":
        """A record from a parsed line. Raises ValueError with what is wrong. Unknown keys are ignored."""
        if not isinstance(data, dict):
            raise ValueError("it is not a JSON object")
        given = {"path": [], **data}
        values = {}
        for each in fields(cls):
            if each.name not in given:
                raise ValueError(f"it has no {each.name!r}")
            try:
                values[each.name] = _typed(given[each.name], each.type)
            except (TypeError, OverflowError):
                raise ValueError(f"{each.name!r} cannot be {given[each.name]!r:.40}") from None
        record = cls(**values)
        if record.result not in RESULTS:
            raise ValueError(f"'result' cannot be {record.result!r:.40}")
        if not 0.0 < record.seconds < math.inf:
            raise ValueError(f"'seconds' cannot be {given['seconds']!r}")
        return record


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _typed(value: Any, kind: Any) -> Any:
    """Tools that rewrite JSON turn 1.0 into 1 and back, so either serves as the other."""
    if type(value) is kind:
        return value
    if kind is float and (value is None or type(value) is int):
        return math.nan if value is None else float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is list and hasattr(kind, "__args__"):
        return [_typed(each, kind.__args__[0]) for each in value]
    raise TypeError
