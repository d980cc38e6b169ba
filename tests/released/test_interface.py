"""No released name, parameter, hook, status or flag is lost or narrowed.

Each release's folder has a record of them. `python tests/released/test_interface.py` prints a new one.
"""

import argparse
import copy
import enum
import importlib
import inspect
import json
import pkgutil
import re
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import pytest

HERE = Path(__file__).parent
RECORDS = {path.parent.name: json.loads(path.read_text("utf-8")) for path in HERE.glob("*/interface.json")}
PACKAGES = [
    "almton_core",
    "almton_core.sdp",
    "almton_core.testing",
    "almton_strategies",
    "almton_backend_direct",
    "almton_backend_clarabel",
    "almton_backend_mosek",
    "almton_backend_picos",
]
# Users receive these, and never build them.
RECEIVED = ("TaylorModel", "MultistartResult", "KnownFunction", "BatchFitResult", "BatchResult")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def describe(name, thing):
    if not isinstance(thing, type):
        return {"parameters": parameters(thing) if inspect.isfunction(thing) else None}
    if issubclass(thing, enum.Enum):
        return {"values": {each.name: each.value for each in thing}}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("almton")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    members = {name: getattr(thing, name, None) for name in sorted(names) if not name.startswith("_")}
    return {
        "parameters": None if name in RECEIVED else parameters(thing),
        "bases": [base.__name__ for base in thing.__mro__[1:] if base not in ours or is_exported(base)],
        "required": sorted(getattr(thing, "__abstractmethods__", ())),
        "members": {name: parameters(each) if callable(each) else None for name, each in members.items()},
    }


def is_exported(thing):
    return any(thing.__name__ in importlib.import_module(package).__all__ for package in PACKAGES[:3])


def exports(package):
    module = importlib.import_module(package)
    return {name: describe(name, getattr(module, name)) for name in module.__all__}


def commands():
    """Each command, and the function that runs it."""
    from almton_comparators import benchmarks
    from almton_comparators.benchmarks.command import BENCHMARKS
    from almton_core.cli import main

    found = {"": lambda: main([])}
    for name in ("minimize", "plugins", "reproduce", "benchmark"):
        found[name] = lambda name=name: main([name])
    for module in pkgutil.iter_modules(benchmarks.__path__):
        if module.name in BENCHMARKS:
            path = f"{benchmarks.__name__}.{module.name}"
            found[f"benchmark {module.name}"] = lambda path=path: importlib.import_module(path).main([])
    return found


def flags(command):
    parsers = []

    def capture(parser, *_):
        parsers.append(parser)
        raise SystemExit

    with mock.patch.object(argparse.ArgumentParser, "parse_args", capture), pytest.raises(SystemExit):
        raise SystemExit(commands()[command]())
    return {
        name: {"nargs": action.nargs, "required": action.required, "choices": [*(action.choices or ())]}
        for action in parsers[0]._actions
        for name in action.option_strings or [action.dest]
    }


def registered():
    """The names under each hook, from this project's entry points."""
    found = {}
    for point in entry_points(group="almton"):
        for hook in ("almton_oracles", "almton_strategies", "almton_backends"):
            offer = getattr(point.load(), hook, list)
            found.setdefault(hook, {}).update({each.name: point.module for each in offer()})
    return found


def narrowed_parameters(old, new):
    """Why a call that fitted the old parameters may not fit the new ones, or mean something else."""
    if old is None:
        return
    now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new or ())}
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in [each[1] for each in now.values()]:
                yield f"*{name} is lost"
        elif name not in now:
            yield f"{name} is lost"
        elif kind in POSITIONAL and (now[name][0] != position or now[name][1] not in (kind, POSITIONAL[1])):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"the default of {name} has changed"
    known = [name for name, _, _ in old]
    for name, (_, kind, default) in now.items():
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} is newly required"


def narrowed_export(old, new):
    yield from narrowed_parameters(old.get("parameters"), new.get("parameters"))
    yield from (
        f"{name} has changed" for name, v in old.get("values", {}).items() if new["values"].get(name) != v
    )
    yield from (f"it is no {base}" for base in old.get("bases", ()) if base not in new["bases"])
    yield from (
        f"{name} must now be defined" for name in new.get("required", ()) if name not in old["required"]
    )
    for name, signature in old.get("members", {}).items():
        if name not in new["members"]:
            yield f"{name} is lost"
        else:
            yield from (f"{name}: {why}" for why in narrowed_parameters(signature, new["members"][name]))


def narrowed_flags(old, new):
    for name, flag in old.items():
        if name not in new:
            yield f"{name} is lost"
        elif new[name]["nargs"] != flag["nargs"]:
            yield f"{name} takes another number of values"
        elif new[name]["choices"] and not set(new[name]["choices"]) >= set(flag["choices"] or [None]):
            yield f"{name} has fewer choices"
    for name, flag in new.items():
        if flag["required"] and not old.get(name, {}).get("required"):
            yield f"{name} is newly required"


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.parametrize("release", RECORDS)
def test_exports(release, package):
    pytest.importorskip(package)
    old, new = RECORDS[release]["exports"][package], exports(package)
    assert [name for name in old if name not in new] == []
    assert [f"{name}: {why}" for name in old for why in narrowed_export(old[name], new[name])] == []


@pytest.mark.parametrize(("release", "command"), [(r, c) for r in RECORDS for c in RECORDS[r]["commands"]])
def test_flags(release, command):
    assert list(narrowed_flags(RECORDS[release]["commands"][command], flags(command))) == []


@pytest.mark.parametrize("release", RECORDS)
def test_hooks_and_plugin_names(release):
    now = registered()
    for hook, names in RECORDS[release]["plugins"].items():
        assert [name for name, module in names.items() if name not in now[hook] and find_spec(module)] == []


@pytest.mark.parametrize(
    "path",
    [
        "almton_core.result.Result",
        "almton_core.result.Status",
        "almton_core.result.History",
        "almton_core.result.Iteration",
        "almton_core.fit_result.FitResult",
        "almton_core.many_results.MultistartResult",
        "almton_core.many_results.Minimum",
        "almton_core.batch_results.BatchFitResult",
        "almton_core.batch_results.BatchResult",
        "almton_core.arrays.Array",
        "almton_core.arrays.Indices",
        "almton_core.sdp.SdpBackend",
        "almton_core.testing.check_backend",
        "almton_core.cli.main",
    ],
)
def test_paths_in_pickles_scripts_and_released_backends(path):
    module, _, name = path.rpartition(".")
    assert hasattr(importlib.import_module(module), name)


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a, b=1, c=2: 0, None),
        (lambda a, b=1: 0, "c is lost"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, z=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, b=5, *, c=2: 0, "the default of b has changed"),
        (lambda a, b=1, *, c=2, d: 0, "d is newly required"),
    ],
)
def test_a_narrowed_signature_is_noticed(later, complaint):
    found = narrowed_parameters(parameters(lambda a, b=1, *, c=2: 0), parameters(later))
    assert list(found) == ([complaint] if complaint else [])


def test_a_narrowed_class_or_command_is_noticed():
    record = RECORDS["0.1.0"]
    strategy, status = (record["exports"]["almton_core"][name] for name in ("Strategy", "Status"))
    later = copy.deepcopy(strategy)
    later["required"].append("finish")
    del later["members"]["eta"]
    assert list(narrowed_export(strategy, later)) == ["finish must now be defined", "eta is lost"]
    assert list(narrowed_export(status, {"values": status["values"] | {"FLAT": 70}})) == ["FLAT has changed"]
    options = record["commands"]["plugins"]
    assert list(narrowed_flags(options, {k: v for k, v in options.items() if k != "--json"})) == [
        "--json is lost"
    ]


def new_record():
    """Of a class's members, only those that the manual names are public."""
    manual = " ".join(page.read_text("utf-8") for page in (HERE.parents[1] / "docs").glob("*.md"))
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    found = {package: exports(package) for package in PACKAGES}
    for export in (each for package in found.values() for each in package.values() if "members" in each):
        export["members"] = {name: each for name, each in export["members"].items() if name in named}
    return {"exports": found, "plugins": registered(), "commands": {name: flags(name) for name in commands()}}


if __name__ == "__main__":
    # One line for each parameter.
    print(
        re.sub(
            r"\[[^\[\]{}]*\]", lambda row: json.dumps(json.loads(row[0])), json.dumps(new_record(), indent=1)
        )
    )
