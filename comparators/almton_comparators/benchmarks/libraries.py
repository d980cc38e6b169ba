"""Other libraries' own tests, with each of their calls of SciPy's minimizers repeated by ALMTON.

The libraries are installed into an environment in a scratch folder, and their sources stay there.
"""

import json
import math
import os
import shutil
import subprocess
import sys
import venv
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from tqdm import tqdm

from almton_comparators import shadowing
from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.comparison import SAME_VALUE, listing
from almton_comparators.markdown import table
from almton_comparators.shadowing.calls import Row
from almton_comparators.shadowing.suites import REQUIREMENTS, SUITES, Suite

QUICK, SUITE_SECONDS = ("choix",), 180
# Values of f are also equal within this much, or this share of the fall in f if that was less than 1.
ABSOLUTE = 1e-9


def _prepare(scratch: Path, project: Path, suites: Sequence[Suite]) -> Path:
    """The environment's Python, with the libraries and the project's present code."""
    python = scratch / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"

    def pip(*arguments: object) -> None:
        subprocess.run([python, "-m", "pip", "-q", *map(str, arguments)], check=True)

    if not (scratch / "ready").exists():
        venv.create(scratch / "venv", with_pip=True)
        pip("install", *REQUIREMENTS, project)
        (scratch / "ready").touch()
    pip("install", "--no-deps", "--force-reinstall", project)
    for source in {suite.folder.split("/")[1] for suite in suites if suite.folder.startswith("sources/")}:
        if not (scratch / "sources" / source).is_dir():
            name, version = source.rsplit("-", 1)
            pip("download", "--no-deps", "--no-binary", name, "-d", scratch / "sources", f"{name}=={version}")
            shutil.unpack_archive(
                scratch / "sources" / f"{source}.tar.gz", scratch / "sources", filter="data"
            )
    return python


def _run(suite: Suite, python: Path, scratch: Path, output: Path) -> None:
    site = next((scratch / "venv").glob("**/site-packages"))
    root, _, rest = suite.folder.partition("/")
    folder = {"site": site, "sources": scratch / "sources", "": site / shadowing.__name__.replace(".", "/")}[
        root
    ] / rest
    settings = {
        "ALMTON_SHADOW": json.dumps([suite.library, suite.per_test, suite.per_site, str(output)]),
        "MPLBACKEND": "Agg",
    }
    command = [
        str(python), "-m", "pytest", "-p", f"{shadowing.__name__}.plugin", "-p", "no:cacheprovider",
        "-c", os.devnull, "--rootdir=.", "--import-mode=importlib", "-q", "-W", "ignore",
        "-k", suite.keywords, *(suite.files.split() or ["examples.py"]),
    ]  # fmt: skip
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    # Some of the libraries' tests count calls, and so fail here. Their calls are compared all the same.
    with open(scratch / "pytest.log", "a", encoding="utf-8") as log, suppress(subprocess.TimeoutExpired):
        subprocess.run(
            command,
            cwd=folder,
            env=environment | settings,
            stdout=log,
            stderr=log,
            timeout=SUITE_SECONDS,
            check=False,
        )


def _outcome(row: Row) -> str:
    theirs, ours = row.values
    slack = SAME_VALUE * abs(theirs) + ABSOLUTE * min(1.0, abs(row.start_value - theirs)) + ABSOLUTE**2
    if row.error or abs(ours - theirs) <= slack:
        return "refused" if row.error else "equal"
    return "lower" if ours < theirs or math.isnan(theirs) else "higher"


def _ratios(rows: Sequence[Row], pairs: Sequence[tuple[float, float]]) -> tuple[str, str]:
    """The geometric mean and the ninth decile. Each line that makes calls has the same weight."""
    kept = [
        (row.site, ours / theirs)
        for row, (theirs, ours) in zip(rows, pairs, strict=True)
        if ours > 0 < theirs
    ]
    if not kept:
        return "-", "-"
    sites = Counter(site for site, _ in kept)
    logs, weights = np.log([ratio for _, ratio in kept]), [1.0 / sites[site] for site, _ in kept]
    decile = np.quantile(logs, 0.9, weights=weights, method="inverted_cdf")
    return f"{math.exp(np.average(logs, weights=weights)):.1f}", f"{math.exp(decile):.1f}"


def report(rows: Sequence[Row]) -> Iterator[str]:
    groups = {
        name: [row for row in rows if row.library == name] for name in sorted({row.library for row in rows})
    }
    lines = [
        [
            "Library",
            "calls",
            "refused",
            "f lower/equal/higher",
            "time / SciPy's",
            "ninth decile",
            "evaluations / SciPy's",
        ]
    ]
    for name, own in (groups | {"all": list(rows)}).items():
        ends = Counter(map(_outcome, own))
        times, calls = _ratios(own, [row.seconds for row in own]), _ratios(own, [row.calls for row in own])
        values = f"{ends['lower']}/{ends['equal']}/{ends['higher']}"
        lines.append([name, str(len(own)), str(ends["refused"]), values, *times, calls[0]])
    yield table(lines)
    doubted = sum(
        row.success[0] and not row.success[1] and _outcome(row) in ("lower", "equal") for row in rows
    )
    yield f"\nIn {doubted} calls SciPy reports success and ALMTON, at a value no higher, does not."
    yield listing(
        "Calls that are refused or end higher",
        (f"{row.site}: {row.error or row.values}" for row in rows if _outcome(row) in ("refused", "higher")),
    )


def main(argv: list[str]) -> int:
    parser = parser_for("libraries", only=True)
    parser.add_argument("scratch", type=Path, help="a folder for the libraries, which later runs use again")
    parser.add_argument("--project", type=Path, default=Path(), help="ALMTON's checkout; by default, here")
    arguments = parser.parse_args(argv)
    if not (arguments.project / "almton_core").is_dir():
        parser.error(f"{arguments.project.resolve()} is no checkout of ALMTON. Name one with --project.")
    names = chosen(parser, arguments, dict.fromkeys(suite.library for suite in SUITES), QUICK)
    suites, scratch = [suite for suite in SUITES if suite.library in names], arguments.scratch.resolve()
    python, output = _prepare(scratch, arguments.project.resolve(), suites), scratch / "calls.jsonl"
    output.write_text("")
    for suite in tqdm(suites, disable=None, unit="suite"):
        _run(suite, python, scratch, output)
    if not (rows := [Row(*json.loads(line)) for line in output.read_text("utf-8").splitlines()]):
        sys.exit(f"No call was recorded. See {scratch / 'pytest.log'}.")
    print(*report(rows), sep="\n")
    return 0
