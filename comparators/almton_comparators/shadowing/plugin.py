"""A pytest plugin that repeats each call of SciPy's minimizers with ALMTON, and writes a JSON line for it.

The library always gets SciPy's result. `ALMTON_SHADOW` holds the library, the two caps and the output file.
"""

import copy
import functools
import inspect
import json
import math
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import almton_core
from almton_comparators.shadowing.calls import (
    LEGACY,
    Row,
    Timed,
    answer_of,
    as_modern,
    run_almton,
    timed,
    value_at,
)

# No further calls from one line of a library are repeated once ALMTON has spent this long on it.
SITE_SECONDS = 5.0


class Shadow:
    def __init__(self, library: str, per_test: int, per_site: int, output: str) -> None:
        self._library, self._per_test, self._per_site, self._output = library, per_test, per_site, output
        self._counts, self._seconds = Counter[Any](), dict[str, float]()
        self._seen: set[tuple[str, bytes]] = set()
        self._is_busy = False

    def wrap(self, name: str, original: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(original)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            frame, test = sys._getframe(1), os.environ.get("PYTEST_CURRENT_TEST", "").split(" (")[0]
            site = f"{frame.f_globals.get('__name__')}:{frame.f_code.co_name}:{frame.f_lineno}"
            was_busy, self._is_busy = self._is_busy, True
            try:
                if was_busy or not self._has_room(site, test):
                    return original(*args, **kwargs)
                self._counts[site, test] += 1
                given = dict(zip(inspect.signature(original).parameters, args, strict=False)) | kwargs
                starts = {key: copy.deepcopy(given[key]) for key in ("x0", "p0") if key in given}
                theirs, state = timed(original, given), np.random.get_state()  # noqa: NPY002
                with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                    self._compare(site, name, given | starts, theirs)
                np.random.set_state(state)  # noqa: NPY002
                return theirs.result
            finally:
                self._is_busy = was_busy

        return wrapper

    def _has_room(self, site: str, test: str) -> bool:
        is_capped = self._counts[site, test] >= self._per_test or self._counts[site] >= self._per_site
        return not is_capped and self._seconds.get(site, 0.0) <= SITE_SECONDS

    def _compare(self, site: str, function: str, given: dict[str, Any], theirs: Timed) -> None:
        x, success = answer_of(function, theirs.result, given)
        name, given = as_modern(function, given)
        if (mark := (site, np.asarray(x).tobytes())) in self._seen or given.get("constraints"):
            return
        self._seen.add(mark)
        self._counts[site] += 1
        try:
            ours, error = timed(functools.partial(run_almton, name), given), ""
        except Exception as raised:
            ours, error = Timed(None, math.nan, 0), f"{type(raised).__name__}: {raised}"[:200]
        found = ours.result
        self._seconds[site] = self._seconds.get(site, 0.0) + (0.0 if error else ours.seconds)
        our_value = math.nan if error else value_at(name, given, found.x)
        # SciPy's point comes last, which leaves the library's objects in the state that SciPy left them in.
        row = Row(
            self._library, site, function, found.history[0].fun if not error and found.history else 0.0,
            (value_at(name, given, x), our_value), (theirs.seconds, ours.seconds), (theirs.calls, ours.calls),
            (success, not error and bool(found.success)), error,
        )  # fmt: skip
        with open(self._output, "a", encoding="utf-8") as lines:
            lines.write(json.dumps(row) + "\n")


def _warm_up() -> None:
    """Load ALMTON's usual paths, which is no part of a call."""
    for n in (2, 30, 300):
        for more in ({}, {"bounds": [(-2, 0.9)] * n}, {"jac": optimize.rosen_der, "maxiter": 1}):
            almton_core.minimize(optimize.rosen, np.zeros(n), **more)
    almton_core.curve_fit(lambda t, a, b: a * np.exp(b * t), [0, 1, 2], [1, 3, 7], bounds=(0, 9))


def pytest_load_initial_conftests() -> None:
    """Before any library is imported, since it may bind SciPy's functions to names of its own."""
    _warm_up()
    shadow = Shadow(*json.loads(os.environ["ALMTON_SHADOW"]))
    for name in ("minimize", "curve_fit", "least_squares", *LEGACY):
        replacement = shadow.wrap(name, original := getattr(optimize, name))
        for path, module in list(sys.modules.items()):
            if path.startswith("scipy.") and vars(module).get(name) is original:
                setattr(module, name, replacement)
