"""The options of `almton minimize`."""

import argparse
import math
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from almton_core.cli.console import InputError
from almton_core.cli.expression import FUNCTIONS
from almton_core.cli.tokens import PLAIN

EXAMPLE = 'almton minimize "(1-x)^2 + 100*(y-x^2)^2" --x0=-1.2,1'
DEFAULT_STARTS = 20
# Every run's result is kept in memory.
MOST_STARTS = 100_000
EPILOG = f"""examples:
  {EXAMPLE}
  almton minimize "rate - 2ln(rate)" --x0 rate=5 --json
  almton minimize "(x^2+y-11)^2 + (x+y^2-7)^2" --box -5:5 --plot minima.png
  almton minimize "(x+1)^2 + (y-2)^2" --x0 1,1 --bounds x=0:
  almton minimize model.py:loss --x0 1,0,0

A formula has numbers, variables, pi, e, + - * /, ^ or **, products such as 2x, and the functions
{{functions}}.

exit codes: 0 converged, 1 did not converge, 2 bad input or unwritable output, 130 interrupted"""
OPTION = re.compile(r"-h|--[a-z][a-z0-9-]*(=.*)?", re.DOTALL)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `almton minimize --help`.")


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser, valued = _parser()
    named, positional = _separate(argv, valued)
    options = parser.parse_args([*named, "--", *positional[:1]] if positional else named)
    if len(positional) > 1:
        raise InputError(
            f"Unexpected {positional[1]!r:.40} after the objective {positional[0]!r:.40}. Put a formula in "
            "quotes, and join the values of an option with commas, as in --x0 -1.2,1."
        )
    if options.box is None:
        for name in ("starts", "seed", "workers"):
            if getattr(options, name) is not None:
                raise InputError(f"--{name} needs --box, the ranges from which starts are drawn.")
    options.starts = options.starts or DEFAULT_STARTS
    options.seed, options.workers = options.seed or 0, options.workers or 1
    if options.verbose and options.workers > 1:
        raise InputError("With --workers, the tables of --verbose would be mixed up. Leave one of them out.")
    return options


def _separate(argv: list[str], valued: set[str]) -> tuple[list[str], list[str]]:
    """Options, each joined to its value, and the rest. argparse takes -1.2,1 and -x^2 for options."""
    named: list[str] = []
    positional: list[str] = []
    for index, word in enumerate(argv):
        if word == "--":
            return named, positional + argv[index + 1 :]
        if OPTION.fullmatch(word):
            named.append(word)
        elif named and named[-1] in valued:
            named[-1] += f"={word}"
        else:
            positional.append(word)
    return named, positional


def _whole(least: int, most: float = math.inf) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (re.fullmatch("[0-9]{1,30}", text) and least <= int(text) <= most):
            upper = "up" if math.isinf(most) else f"to {most}"
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {least} {upper}, not {text!r:.40}"
            )
        return int(text)

    return read


def _non_negative(text: str) -> float:
    try:
        value = float(text.translate(PLAIN))
    except ValueError:
        value = math.nan
    if not 0.0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number, zero or more, not {text!r:.40}")
    return value


def _parser() -> tuple[argparse.ArgumentParser, set[str]]:
    """The parser, and its options that take a value."""
    parser = _Parser(
        prog="almton minimize",
        usage="almton minimize OBJECTIVE (--x0 POINT | --box RANGES) [options]",
        description="Find a local minimizer of a formula, or of a function in a Python file.",
        epilog=EPILOG.format(functions=textwrap.fill(", ".join(FUNCTIONS), 96)),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("objective", metavar="OBJECTIVE", help="a formula in quotes, or file.py:function")
    start, method, output = (
        parser.add_argument_group(title).add_argument for title in ("start", "method", "output")
    )
    actions = [
        start("--x0", metavar="POINT", help="-1.2,1 in alphabetical order of the variables, or x=-1.2,y=1"),
        start(
            "--box", metavar="RANGES", help="draw many starts from -5:5, -5:5,0:1 or x=-5:5,y=0:1; not bounds"
        ),
        start("--bounds", metavar="RANGES", help="keep the variables within 0:1, 0:,:5 or x=0:,y=-1:1"),
        start(
            "--starts", metavar="N", type=_whole(1, MOST_STARTS), help=f"how many (default {DEFAULT_STARTS})"
        ),
        start("--seed", metavar="N", type=_whole(0), help="the seed for drawing them (default 0)"),
        start("--workers", metavar="N", type=_whole(1), help="processes to run them on (default 1)"),
        method("--strategy", metavar="NAME", help="default valley; `almton plugins` lists the names"),
        method("--backend", metavar="NAME", help="default direct"),
        method("--derivatives", metavar="NAME", help="default auto"),
        method(
            "--gtol",
            metavar="TOL",
            type=_non_negative,
            help="stop at this gradient norm (default: full accuracy)",
        ),
        method("--maxiter", metavar="N", type=_whole(0), help="the most iterations of a run (default 1000)"),
        method("--maxtime", metavar="SECONDS", type=_non_negative, help="the most time for a run"),
        output("--plot", metavar="FILE", type=Path, help="save a picture, such as run.png or run.pdf"),
    ]
    output("--json", action="store_true", help="print the result as JSON")
    output("--verbose", action="store_true", help="show each iteration as it happens")
    return parser, {action.option_strings[0] for action in actions}
