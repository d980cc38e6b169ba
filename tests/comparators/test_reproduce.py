import csv
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from almton_comparators.experiments import runner
from almton_comparators.experiments.command import main
from almton_comparators.experiments.profiles import performance_ratios
from almton_comparators.experiments.protocols import experiment
from almton_comparators.experiments.results import Results
from almton_comparators.methods import Limits, Outcome
from almton_comparators.methods.catalogue import COMPARATORS

SMALL = "3 --quick --methods ar2-simple,newton"
COMMAND = "import sys; from almton_comparators.experiments.command import main; code = main(sys.argv[1:])"


@pytest.fixture
def reproduce(tmp_path, capsys, monkeypatch):
    """Runs the command in tmp_path. Plots are slow, so matplotlib is hidden unless they are asked for."""

    def command(words, code=0, plots=False):
        with monkeypatch.context() as patch:
            if not plots:
                patch.setitem(sys.modules, "matplotlib", None)
            assert main([*words.split(), "--out", str(tmp_path)]) == code
        return capsys.readouterr()

    return command


def stored_runs(folder, number=3):
    lines = (folder / f"experiment-{number}.jsonl").read_text().splitlines()[1:]
    return sorted(
        ({**json.loads(line), "seconds": 0} for line in lines), key=lambda r: (r["case"], r["method"])
    )


def rows(text, method):
    """A method's row in each table, with the row under it."""
    table = [[cell.strip() for cell in line.strip("|").split("|")] for line in text.splitlines()]
    return [(row[1:], below[1:]) for row, below in pairwise(table) if row[0] == f"`{method}`"]


def test_the_protocols_have_the_papers_cases():
    sizes = [Counter(case.track for case in experiment(k).cases.values()) for k in (1, 2, 3)]
    assert list(sizes[0].values()) == [900] * 5
    assert sizes[1:] == [{"lr3": 306, "rosenbrock": 204}, {"fixed-start": 1, "basin": 400}]
    cases = experiment(2).cases.values()
    assert Counter(c.factors["n"] for c in cases if c.track == "lr3") == {
        5: 36,
        **dict.fromkeys((10, 20, 30, 50, 75, 100), 45),
    }
    assert Counter(
        c.factors["c"] for c in cases if c.track == "rosenbrock" and c.factors["n"] in (20, 50)
    ) == {1: 48, 100: 48, 1e4: 48}
    limits = [experiment(k).limits for k in (1, 2, 3)]
    assert limits == [Limits(1e-8, 100), Limits(1e-6, 1000, 300), Limits(1e-8, 1000)]


def test_stored_case_names_keep_their_starts():
    case = experiment(2).cases["rosenbrock/n=20/c=100/haar/gap10-0"]
    assert case.problem().fun(case.start()) == pytest.approx(190)
    np.testing.assert_allclose(case.start()[:2], [1.220397484339, 1.171689489132], rtol=1e-9)
    assert experiment(1).cases["beale/29,0"].start().tolist() == [3.5, 0]


@pytest.mark.parametrize(
    ("method", "start", "maxtime", "result"),
    [
        ("strong-newton", "gap10-0", 300, "success"),
        ("strong-newton", "standard", 300, "local-minimum"),
        ("gd-0.01", "standard", 300, "failure"),
        ("strong-newton", "alternating", 1e-9, "timeout"),
    ],
)
def test_a_run_is_classified_by_the_audit(method, start, maxtime, result):
    task = runner.Task(2, Limits(1e-6, 1000, maxtime))
    assert task((f"rosenbrock/n=10/c=100/identity/{start}", method)).result == result


def test_performance_ratios_count_a_failure_as_infinite():
    base = runner.Task(3, Limits(1e-8, 1))(("basin/0,0", "newton"))
    costs = {"a": [2, 6, None, None, 1], "b": [4, 2, 5, None]}
    runs = [
        replace(
            base, case=f"basin/{k},0", method=method, nit=cost or 1, result="success" if cost else "failure"
        )
        for method in costs
        for k, cost in enumerate(costs[method])
    ]
    ratios = performance_ratios(Results(experiment(3), runs[::-1]), lambda run: run.nit)
    assert {m: r.tolist() for m, r in ratios.items()} == {
        "a": [1, 3, math.inf, math.inf],
        "b": [2, 1, 1, math.inf],
    }


@pytest.mark.parametrize(
    ("words", "ours", "paper", "pictures"),
    [
        ("1 --track Beale,himmelblau", "50/50", "4496/4500", 3),
        ("2 --track lr3", "81/81", "306/306", 2),
        ("3", "25/25", "333/400", 4),
    ],
)
def test_each_experiment_writes_tables_csv_and_plots(reproduce, tmp_path, words, ours, paper, pictures):
    pytest.importorskip("matplotlib")
    printed = reproduce(f"{words} --quick --methods simple-s2 --strategy valley", plots=True)
    assert (ours, paper) in [(row[0], below[0]) for row, below in rows(printed.out, "simple-s2")]
    assert ours in [row[0] for row, _ in rows(printed.out, "valley")]
    assert "100%" in printed.err
    assert (tmp_path / f"experiment-{words[0]}.md").read_text() + "\n" == printed.out
    with (tmp_path / f"experiment-{words[0]}.csv").open() as file:
        table = sorted((row["case"], row["method"], int(row["nit"])) for row in csv.DictReader(file))
    assert table == [(run["case"], run["method"], run["nit"]) for run in stored_runs(tmp_path, words[0])]
    assert [path.read_bytes()[:4] for path in tmp_path.glob("*.png")] == [b"\x89PNG"] * pictures


def test_the_rosenbrock_table_counts_the_stored_runs(reproduce, tmp_path):
    printed = reproduce("2 --quick --track rosenbrock --methods strong-newton")
    results = Counter(run["result"] for run in stored_runs(tmp_path, 2))
    assert set(results) == {"success", "local-minimum"}
    ours, paper = rows(printed.out, "strong-newton")[0]
    assert ours[:4] == [f"{results['success']}/24", "24/24", str(results["local-minimum"]), "0"]
    assert paper[:4] == ["171/204", "-", "15", "0"]
    assert "pip install matplotlib" in printed.err


def test_a_stored_sample_is_reported_without_running(reproduce, tmp_path):
    shutil.copy(Path(__file__).parent / "data" / "experiment-3.jsonl", tmp_path)
    assert rows(reproduce("3 --report-only").out, "ar2-simple")[0][0][0] == "3/3"


def test_later_commands_add_to_a_folder_but_not_with_other_settings(reproduce, tmp_path, monkeypatch):
    reproduce(SMALL)
    path = tmp_path / "experiment-3.jsonl"
    first = path.read_bytes()
    reproduce(f"{SMALL} --backend direct")
    assert "maxtime is null there and 5.0 here" in reproduce(f"{SMALL} --maxtime 5", code=2).err
    assert path.read_bytes() == first
    printed = reproduce("3 --quick --methods uton@direct,uton")
    assert Counter(run["method"] for run in stored_runs(tmp_path)) == {
        "ar2-simple": 26,
        "newton": 26,
        "uton": 26,
    }
    assert rows(printed.out, "newton")
    monkeypatch.setattr(runner, "plugin_versions", lambda name: "mine 2.0")
    assert "mine 2.0 is installed now" in reproduce(SMALL, code=2).err


def test_a_method_that_lies_or_crashes_gets_no_success(reproduce, monkeypatch):
    monkeypatch.setitem(COMPARATORS, "liar", lambda problem, x, limits: Outcome(x, 1, True, "Solved."))
    monkeypatch.setitem(COMPARATORS, "crash", lambda problem, x, limits: {}["key"])
    printed = reproduce("3 --quick --methods liar,crash", plots=True).out
    assert rows(printed, "liar")[1][0][0] == rows(printed, "crash")[1][0][0] == "0/25"
    assert "`crash` raised an error in 26 runs" in printed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("4", "invalid choice"),
        ("1 --methods vally", "Did you mean 'valley'"),
        ("1 --strategy newton", "Unknown strategy"),
        ("1 --backend nope", "Unknown backend"),
        ("2 --track basin", "lr3, rosenbrock"),
        ("1 --workers 0", "at least 1"),
        ("1 --maxtime nan", "positive number"),
        ("1 --report-only", "Run the experiment first"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(reproduce, tmp_path, words, message):
    assert message in reproduce(words, code=2).err
    assert not list(tmp_path.iterdir())


def test_help_names_every_comparator():
    script = f"{COMMAND}; sys.exit(code)"
    shown = subprocess.run(
        [sys.executable, "-c", script, "--help"], capture_output=True, text=True, check=True
    )
    assert set(COMPARATORS) <= set(shown.stdout.replace(",", " ").split())


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("name", "workers", "code"), [("SIGINT", 2, 130), ("SIGKILL", 1, -9)])
def test_an_interrupted_command_resumes_with_every_run_once(reproduce, tmp_path, name, workers, code):
    words, path = "1 --methods ar2-simple", tmp_path / "experiment-1.jsonl"
    command = [sys.executable, "-c", f"{COMMAND}; sys.exit(code)", *words.split(), f"--workers={workers}"]
    with subprocess.Popen(
        [*command, "--out", tmp_path],
        stderr=subprocess.PIPE,
        start_new_session=True,
        # A test run in the background has Ctrl-C ignored, and would hand that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 5000):
            time.sleep(0.01)
        os.killpg(process.pid, getattr(signal, name))
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == code
    saved = path.read_bytes()
    assert saved.count(b"\n") < 4501
    path.write_bytes(saved + b'{"case": "bea')
    assert "4500/4500" in reproduce(words).out
    assert path.read_bytes().startswith(saved[: saved.rindex(b"\n")])
    assert [run["case"] for run in stored_runs(tmp_path, 1)] == sorted(experiment(1).cases)


def test_a_dask_scheduler_gives_the_serial_runs(reproduce, tmp_path):
    distributed = pytest.importorskip("distributed")
    reproduce(SMALL)
    serial = stored_runs(tmp_path)
    (tmp_path / "experiment-3.jsonl").unlink()
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        reproduce(f"{SMALL} --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 0
    assert stored_runs(tmp_path) == serial


@pytest.mark.parametrize("address", ["", "nonsense://x", "tcp://127.0.0.1:port"])
def test_a_malformed_scheduler_address_is_refused(reproduce, address):
    pytest.importorskip("distributed")
    assert "tcp://HOST:PORT" in reproduce(f"{SMALL} --scheduler={address}", code=2).err
