import os
import subprocess
import sys
from importlib.metadata import EntryPoint, version

import pytest

from almton_core import cli
from almton_core.cli import plugins_command
from almton_core.plugins.registry import Broken, Registered, Registry


def command(*argv, flags=(), **keywords):
    keywords = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **keywords}
    return subprocess.run([sys.executable, *flags, "-m", "almton_core", *argv], **keywords)


@pytest.mark.parametrize(
    ("argv", "expected"),
    [(["--help"], "reproduce"), (["--version"], version("almton-core")), (["minimize", "--help"], "--x0")],
)
def test_help_and_version_load_no_library_and_no_other_command(argv, expected):
    done = command(*argv, flags=["-X", "importtime"])
    assert done.returncode == 0
    assert expected in done.stdout
    imported = {line.split("|")[-1].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "almton_core" in imported
    assert not imported & {"casadi", "matplotlib", "almton_comparators"}


def test_a_closed_pipe_gives_one_message_and_keeps_the_result():
    reader, writer = os.pipe()
    os.close(reader)
    done = command("minimize", "(x-3)^2", "--x0", "0", "--verbose", stdout=writer)
    os.close(writer)
    assert done.returncode == 2
    assert done.stderr.count("Cannot write to standard output") == 1
    assert "x = 3" in done.stderr
    assert "BrokenPipeError" not in done.stderr


def test_names_that_the_terminal_cannot_show_are_escaped():
    done = command("minimize", "(α-3)^2", "--x0", "0", env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0
    assert r"\u03b1 = 3" in done.stdout


@pytest.mark.parametrize(
    ("argv", "advice"), [([], "usage"), (["minimise"], "Did you mean minimize"), (["--bad"], "--bad")]
)
def test_a_missing_or_unknown_command_is_bad_input(almton, argv, advice):
    code, out, err = almton(*argv)
    assert (code, out) == (2, "")
    assert advice in err


def test_commands_come_from_entry_points(almton, monkeypatch):
    targets = {"count": "builtins:len", "gone": "no_such_module:main", "buggy": "builtins:abs"}
    points = [EntryPoint(name, target, cli.COMMAND_GROUP) for name, target in targets.items()]
    monkeypatch.setattr(cli, "entry_points", lambda group: points)
    assert all(name in almton("--help").out for name in targets)
    assert almton("count", "--help", "-1", "a").code == 3
    code, _, err = almton("gone")
    assert code == 2
    assert "failed to load: ModuleNotFoundError" in err
    assert almton("buggy").code == 70


def test_plugins_lists_the_bundled_ones(almton):
    listed = {(p["kind"], p["name"]): p for p in almton("plugins", "--json").json["plugins"]}
    for key in (("derivatives", "supplied"), ("strategy", "valley"), ("backend", "direct")):
        assert (listed[key]["distribution"], listed[key]["usable"]) == ("almton-core", True)


def test_plugins_says_why_one_is_not_usable(almton, monkeypatch):
    class Unlicensed:
        unavailable_reason = staticmethod(lambda: "no licence")

    class Faulty:
        unavailable_reason = staticmethod(lambda: 1 / 0)

    found = Registry(broken=[Broken("torn", "their-package", "ImportError: no solver")])
    found.plugins["backend"] = {"paid": Registered(Unlicensed, "a"), "odd": Registered(Faulty, "b")}
    monkeypatch.setattr(plugins_command, "registry", lambda: found)
    code, out, _ = almton("plugins")
    text = " ".join(out.split())
    assert code == 0
    assert "paid a not usable: no licence" in text
    assert "odd b not usable: its check failed with ZeroDivisionError" in text
    assert "torn their-package not usable: ImportError: no solver" in text
    assert "clarabel almton-backend-clarabel not usable: not installed" in text


def test_workers_give_the_serial_answer_and_keep_their_prints_out_of_the_json(almton, tmp_path):
    (tmp_path / "wells.py").write_text(
        "def f(x):\n    print('evaluating', flush=True)\n    return (x[0] ** 2 - 1) ** 2 + x[0] / 4\n"
    )
    argv = ["minimize", "wells.py:f", "--box=-2:2", "--starts=4", "--json"]
    done = command(*argv, "--workers=2")
    assert done.returncode == 0
    assert "evaluating" in done.stderr
    assert done.stdout == almton(*argv).out
