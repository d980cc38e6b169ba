"""Writing an experiment's tables, CSV and plots from its stored runs."""

import csv
import sys
from dataclasses import fields
from pathlib import Path

from almton_comparators.experiments.protocols import Experiment
from almton_comparators.experiments.records import Record
from almton_comparators.experiments.results import Results
from almton_comparators.experiments.store import Store, StoreError
from almton_comparators.experiments.tables import markdown
from almton_core.errors import import_extra

DOTS_PER_INCH = 130


def report(store: Store, experiment: Experiment) -> None:
    """Print the tables, and write them, the CSV and the plots beside the store."""
    if not store.records:
        raise StoreError(f"{store.path} holds no runs yet. Run the experiment without --report-only.")
    results = Results(experiment, store.records.values())
    text = markdown(results, store.settings)
    written = [store.path.with_suffix(".md"), store.path.with_suffix(".csv")]
    written[0].write_text(text, encoding="utf-8")
    _write_csv(results, written[1])
    print(text, flush=True)
    try:
        import_extra("matplotlib", "plot")
    except ImportError as error:
        print(f"No plots were drawn. {error} Then repeat this command: no run is repeated.", file=sys.stderr)
    else:
        from almton_comparators.experiments.plots import figures

        for name, figure in figures(results):
            written.append(store.path.with_name(f"{store.path.stem}-{name}.png"))
            figure.savefig(written[-1], dpi=DOTS_PER_INCH)
    print(f"Wrote to {store.path.parent}: {', '.join(path.name for path in written)}", file=sys.stderr)


def _write_csv(results: Results, path: Path) -> None:
    """One row for each run, with the factors of its case as columns."""
    cases = results.experiment.cases
    factors = dict.fromkeys(name for case in cases.values() for name in case.factors)
    measured = [each.name for each in fields(Record) if each.name not in ("case", "x", "path")]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["case", "track", *factors, *measured])
        for runs in results.runs.values():
            for run in runs:
                case = cases[run.case]
                levels = (case.factors.get(name, "") for name in factors)
                writer.writerow([case.name, case.track, *levels, *(getattr(run, name) for name in measured)])
