"""The stored runs of an experiment, arranged for tables and plots."""

from collections.abc import Iterable

from almton_comparators.experiments.protocols import Experiment
from almton_comparators.experiments.records import Record


class Results:
    """Runs by method, each in the order of the protocol. The paper's methods come first."""

    def __init__(self, experiment: Experiment, records: Iterable[Record]) -> None:
        self.experiment = experiment
        position = {name: index for index, name in enumerate(experiment.cases)}
        found: dict[str, list[Record]] = {}
        for record in sorted(records, key=lambda record: position[record.case]):
            found.setdefault(record.method, []).append(record)
        order = dict.fromkeys([*experiment.methods, *sorted(found)])
        self.runs = {method: found[method] for method in order if method in found}

    def select(self, track: str | None = None, **factors: object) -> "Results":
        """The runs on one track whose factors have these values. A tuple allows each of its values."""
        allowed = {name: value if isinstance(value, tuple) else (value,) for name, value in factors.items()}
        names = {
            name
            for name, case in self.experiment.cases.items()
            if track in (None, case.track) and all(case.factors.get(key) in allowed[key] for key in allowed)
        }
        records = (run for runs in self.runs.values() for run in runs if run.case in names)
        return Results(self.experiment, records)

    def shared(self) -> "Results":
        """The runs on those cases that every method has run."""
        cases = [{run.case for run in runs} for runs in self.runs.values()]
        names = set.intersection(*cases) if cases else set()
        return Results(
            self.experiment, (run for runs in self.runs.values() for run in runs if run.case in names)
        )
