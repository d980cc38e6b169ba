"""The `almton` command."""

import argparse
import difflib
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from importlib.metadata import EntryPoint, entry_points

from almton_core import __version__
from almton_core.cli import minimize_command, plugins_command
from almton_core.cli.arguments import EXAMPLE
from almton_core.cli.console import Exit, InputError, Output, complain

COMMAND_GROUP = "almton.commands"
BUILT_IN: dict[str, Callable[[list[str]], int]] = {
    "minimize": minimize_command.main,
    "plugins": plugins_command.main,
}
# An entry point carries no description, and importing one to ask would make --help slow.
SUMMARIES = {
    "minimize": "minimize a formula, or a function in a Python file",
    "plugins": "list the derivative sources, strategies and backends",
    "reproduce": "run the paper's experiments",
    "benchmark": "compare ALMTON with other optimizers",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    if sys.stdout is None:
        complain("Standard output is closed, so there is nowhere to print the result.")
        return Exit.BAD_INPUT
    output = Output(sys.stdout)
    with warnings.catch_warnings(), redirect_stdout(output):
        warnings.showwarning = lambda message, *_, **__: complain(message, "warning")
        code = _guarded(list(sys.argv[1:] if argv is None else argv))
    output.flush()
    return int(max(code, Exit.BAD_INPUT) if output.failed else code)


def _guarded(argv: list[str]) -> int:
    """The command's exit code, however it ends."""
    try:
        return _dispatch(argv) or Exit.SUCCESS
    except SystemExit as exit:
        # How argparse ends, after --help or its own message.
        if isinstance(exit.code, int | None):
            return exit.code or 0
        complain(exit.code)
        return Exit.BAD_INPUT
    except InputError as error:
        complain(error)
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        complain("stopped by Ctrl-C.", "interrupted")
        return Exit.INTERRUPTED
    except Exception:
        traceback.print_exc()
        complain("This is a fault in ALMTON or a plugin. Please report it with the text above.")
        return Exit.INTERNAL_ERROR


def _dispatch(argv: list[str]) -> int:
    if argv and argv[0] in BUILT_IN:
        return BUILT_IN[argv[0]](argv[1:])
    others = {point.name: point for point in entry_points(group=COMMAND_GROUP) if point.name not in BUILT_IN}
    if argv and argv[0] in others:
        return _load(others[argv[0]])(argv[1:])
    if argv and not argv[0].startswith("-"):
        names = [*BUILT_IN, *sorted(others)]
        nearest = difflib.get_close_matches(argv[0], names, n=1)
        hint = f"Did you mean {nearest[0]}?" if nearest else 'For a formula: almton minimize "x^2" --x0 1.'
        raise InputError(f"Unknown command {argv[0]!r:.60}. The commands are {', '.join(names)}. {hint}")
    parser = _parser(others)
    parser.parse_args(argv)
    parser.print_help(sys.stderr)
    return Exit.BAD_INPUT


def _load(point: EntryPoint) -> Callable[[list[str]], int]:
    try:
        command: Callable[[list[str]], int] = point.load()
    except Exception as error:
        raise InputError(
            f"The command {point.name} of {_origin(point)} failed to load: {type(error).__name__}: {error}"
        ) from error
    return command


def _origin(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module


def _parser(others: dict[str, EntryPoint]) -> argparse.ArgumentParser:
    lines = [
        f"  {name:<12}{SUMMARIES.get(name) or 'from ' + _origin(others[name])}"
        for name in [*BUILT_IN, *sorted(others)]
    ]
    parser = argparse.ArgumentParser(
        prog="almton",
        usage="almton [--help] [--version] COMMAND ...",
        description="Smooth minimization by a third-order Newton method.\n\ncommands:\n" + "\n".join(lines),
        epilog=f"example:\n  {EXAMPLE}\n\n`almton COMMAND --help` describes a command.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"almton {__version__}")
    return parser
