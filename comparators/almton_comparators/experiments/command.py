"""`almton reproduce`. The experiments are imported only once the arguments have been read."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from almton_comparators.experiments.protocols import Case, Experiment

DONE, INCOMPLETE, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
CONNECT_SECONDS = 10

EPILOG = """\
examples:
  almton reproduce 1 --out results --quick
  almton reproduce 2 --out results --workers -1
  almton reproduce 3 --out results --methods heuristic-s2@clarabel,uton

comparators:
  gd-0.01, gd-0.05, newton, safeguarded-newton, strong-newton, newton-cg,
  newton-cg-gtol, l-bfgs, uton, ar2-simple, ar3-simple, ar3-interp

Repeat a command to resume it. The report covers every run in the folder.
"""


class UsageError(Exception):
    """A mistake in the command."""


def _names(text: str) -> list[str]:
    if not (names := text.replace(",", " ").split()):
        raise argparse.ArgumentTypeError("give at least one name")
    return names


def _seconds(text: str) -> float:
    try:
        if (seconds := float(text)) > 0.0:
            return seconds
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a positive number of seconds, or inf, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="almton reproduce",
        description="Run an experiment of the paper, and print its tables with the paper's figures.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    listed: dict[str, Any] = {"type": _names, "action": "extend", "default": [], "metavar": "NAMES"}
    add(
        "experiment",
        type=int,
        choices=(1, 2, 3),
        help="1: five landscapes; 2: LR3 and Rosenbrock; 3: Hairpin",
    )
    add("--out", required=True, type=Path, metavar="DIR", help="the folder for runs, tables and plots")
    add("--quick", action="store_true", help="run a small subset of the cases")
    add("--track", **listed, help="only these landscapes (1); lr3, rosenbrock (2); fixed-start, basin (3)")
    add(
        "--methods",
        **listed,
        help="comparators, strategies or NAME@BACKEND (default: the paper's, and valley)",
    )
    add("--strategy", **listed, help="installed strategies to run as well")
    add("--backend", metavar="NAME", help="the backend of uton and the strategies (default: direct)")
    add("--maxtime", type=_seconds, metavar="SECONDS", help="for each run (default: 300 in 2, else none)")
    add("--workers", type=int, metavar="N", help="local processes, or -1 for all cores (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    add("--report-only", action="store_true", help="run nothing, and report what the folder holds")
    return parser


def main(argv: list[str]) -> int:
    """Run the command with the arguments after the word `reproduce`, and return its exit code."""
    try:
        arguments = _parser().parse_args(argv)
    except SystemExit as stop:
        return BAD_INPUT if stop.code else DONE
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        print("\nInterrupted. The finished runs are saved: the same command resumes.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        raise
    except (UsageError, OSError) as error:
        print(f"almton reproduce: {error}", file=sys.stderr)
        return BAD_INPUT


def _run(arguments: argparse.Namespace) -> int:
    from almton_comparators.experiments import protocols, runner
    from almton_comparators.experiments.report import report
    from almton_comparators.experiments.store import StoreError, open_store
    from almton_core import PluginUnavailableError
    from almton_core.batch.workers import worker_count

    experiment, folder = protocols.experiment(arguments.experiment), arguments.out.expanduser()
    try:
        cases, methods = _cases(experiment, arguments), _methods(experiment, arguments)
        workers = worker_count(arguments.workers)
    except (ValueError, PluginUnavailableError) as error:
        raise UsageError(error) from None
    maxtime = experiment.limits.maxtime if arguments.maxtime is None else arguments.maxtime
    task = runner.Task(experiment.number, replace(experiment.limits, maxtime=maxtime))
    lost = []
    try:
        with open_store(folder, experiment, writing=not arguments.report_only) as store:
            if not arguments.report_only:
                with _cluster(arguments.scheduler, methods) as client:
                    lost = runner.run_missing(store, task, cases, methods, workers, client)
            if store.records or not lost:
                report(store, experiment)
    except StoreError as error:
        raise UsageError(error) from None
    if lost:
        print(
            f"{len(lost)} runs were lost, and the same command tries them again. The first: {lost[0]}",
            file=sys.stderr,
        )
    return INCOMPLETE if lost else DONE


def _cases(experiment: "Experiment", arguments: argparse.Namespace) -> "list[Case]":
    tracks = [track.lower() for track in arguments.track] or experiment.tracks
    if unknown := [track for track in tracks if track not in experiment.tracks]:
        known = ", ".join(experiment.tracks)
        raise ValueError(f"Experiment {experiment.number} has no track {unknown[0]!r}. It has {known}.")
    return [
        each
        for each in experiment.cases.values()
        if each.track in tracks and (each.quick or not arguments.quick)
    ]


def _methods(experiment: "Experiment", arguments: argparse.Namespace) -> list[str]:
    """The chosen methods, each known to be usable and named once."""
    from almton_comparators.methods.catalogue import canonical_name, find_method, takes_backend
    from almton_core.plugins.registry import resolve

    backend = arguments.backend or "direct"
    resolve("backend", backend)
    for name in arguments.strategy:
        resolve("strategy", name.partition("@")[0])
    names = [
        f"{name}@{backend}" if takes_backend(name) and "@" not in name else name
        for name in arguments.methods or experiment.methods
    ]
    names += [name if "@" in name else f"{name}@{backend}" for name in arguments.strategy]
    for name in names:
        find_method(name)
    return list(dict.fromkeys(map(canonical_name, names)))


@contextmanager
def _cluster(address: str | None, methods: list[str]) -> Iterator[Any]:
    """A client of the Dask scheduler at this address, whose workers have the software that we have."""
    if address is None:
        yield None
        return
    from almton_comparators.experiments.runner import installed
    from almton_core.errors import import_extra

    try:
        distributed = import_extra("distributed", "dask")
    except ImportError as error:
        raise UsageError(error) from None
    try:
        # A Client given a malformed address hangs as it closes.
        distributed.comm.get_address_host_port(address, strict=True)
    except (ValueError, NotImplementedError) as error:
        raise UsageError(
            f"--scheduler takes an address like tcp://HOST:PORT, not {address!r}: {error}"
        ) from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"No Dask scheduler answers at {address!r}: {error}") from None
    with client:
        try:
            found = client.run(installed, methods)
        except Exception as error:
            raise UsageError(f"The workers need ALMTON and the chosen plugins. One said: {error}") from None
        if not found:
            print("The cluster has no workers yet. Waiting for one.", file=sys.stderr)
        for worker, versions in found.items():
            if versions != (here := installed(methods)):
                raise UsageError(
                    f"The worker {worker} has {versions}, and this machine has {here}. Install the same."
                )
        yield client
