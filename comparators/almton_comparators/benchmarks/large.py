"""Many variables, from f alone, against L-BFGS-B with hand-written gradients."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

from tqdm import tqdm

from almton_comparators.benchmarks import large_runs
from almton_comparators.benchmarks.command import chosen, parser_for
from almton_comparators.benchmarks.comparison import as_low, listing, mean_and_worst
from almton_comparators.benchmarks.endings import ALMTON
from almton_comparators.benchmarks.large_runs import BY_SDP, MAXTIME, NO_CUBIC, PEER, REDUCTION, Runs
from almton_comparators.benchmarks.memory import in_new_process
from almton_comparators.markdown import table
from almton_comparators.problems.large import LARGE, SEVEN_KINDS

SDP_PROBLEM = "norm_penalty"
QUICK, QUICK_SHRINK = (SDP_PROBLEM,), 20
# Seconds of repeats for each method, and for a process, which has up to three runs.
BUDGET, PROCESS_SECONDS = 0.4, 3 * MAXTIME
GROWTH = 10
# A problem whose growth would pass this size grows up to its own, to keep within a few GiB.
LARGEST = 1_000_000


def _run(name: str, size: int, methods: tuple[str, ...], budget: float) -> Runs | str:
    return in_new_process(partial(large_runs.run, name, size, methods, budget), PROCESS_SECONDS)


def _ratio(runs: Runs | str, first: str, second: str) -> float:
    if isinstance(runs, str) or not {first, second} <= runs.solved:
        return math.nan
    return runs.endings[first].seconds / runs.endings[second].seconds


def _row(name: str, runs: Runs, alone: Runs | str) -> list[str]:
    ours, theirs, plain = (runs.endings[method] for method in (ALMTON, PEER, NO_CUBIC))
    return [
        name,
        f"{runs.n:,}",
        ours.how,
        f"{ours.fun:.7g} ({theirs.fun:.7g})",
        f"{ours.nit:,} ({theirs.nit:,})",
        f"{1e3 * ours.seconds:,.0f} ({1e3 * theirs.seconds:,.0f})",
        f"{_ratio(runs, ALMTON, PEER):.2f}",
        f"{ours.mib:.0f} ({math.nan if isinstance(alone, str) else alone.endings[PEER].mib:.0f})",
        f"{_ratio(runs, NO_CUBIC, ALMTON):.2f}, {plain.nit:,}",
    ]


def _losses(name: str, runs: Runs | str) -> Iterator[str]:
    if isinstance(runs, str):
        yield f"{name}: {runs}"
        return
    for method, ending in runs.endings.items():
        if method not in runs.solved:
            yield f"{name}, {method}: misses the test on the gradient; {ending.status} {ending.how}"
        elif not ending.success:
            yield f"{name}, {method}: passes the test on the gradient, but ends with {ending.status}"
    if ALMTON in runs.solved and not as_low(runs.endings[ALMTON].fun, runs.endings[PEER].fun):
        yield f"{name}: ends above {PEER}'s value"
    if (ratio := _ratio(runs, ALMTON, PEER)) > 1:
        yield f"{name}: {ratio:.2f} times {PEER}'s time"


def _solving(sizes: Mapping[str, int], budget: float) -> Iterator[str]:
    rows = [["Problem", "n", "by", "f", "iterations", "ms", f"time / {PEER}'s", "peak, MiB", NO_CUBIC]]
    found = {}
    for name, size in tqdm(sizes.items(), disable=None, unit="problem"):
        found[name] = runs = _run(name, size, (ALMTON, PEER, NO_CUBIC), budget)
        if not isinstance(runs, str):
            rows.append(_row(name, runs, _run(name, size, (PEER,), 0.0)))
    yield table(rows)
    yield f"\nTo {REDUCTION:g} of the first gradient, with {PEER}'s figures in brackets. Memory is resident,"
    yield f"with the libraries and data. Under {NO_CUBIC} are its time over ours, and its iterations.\n"
    ratios = {name: _ratio(runs, ALMTON, PEER) for name, runs in found.items()}
    seven = {name: ratio for name, ratio in ratios.items() if name in SEVEN_KINDS}
    plain = {name: _ratio(runs, NO_CUBIC, ALMTON) for name, runs in found.items()}
    yield table(
        [
            ["Time", "geometric mean"],
            [f"ours / {PEER}'s, but for the ill-conditioned ({len(seven)})", mean_and_worst(seven)],
            [f"ours / {PEER}'s, all ({len(ratios)})", mean_and_worst(ratios)],
            [f"{NO_CUBIC} / ours", mean_and_worst(plain)],
        ]
    )
    yield listing("Losses", (line for name, runs in found.items() for line in _losses(name, runs)))


def _growth(sizes: Mapping[str, int], budget: float) -> Iterator[str]:
    rows = [["Problem", "n", "H v, ms", "growth", "f's growth", "allocated, MiB", "growth", "peak, MiB"]]
    times, memory, failures = {}, {}, []
    for name, size in tqdm(sizes.items(), disable=None, unit="problem"):
        start = min(size, LARGEST // GROWTH)
        answer = in_new_process(partial(large_runs.costs, name, (start, GROWTH * start), budget), MAXTIME)
        if isinstance(answer, str):
            times[name] = memory[name] = math.nan
            failures.append(f"Not measured: {name}, {answer}")
            continue
        small, big = answer
        times[name], memory[name] = big.product / small.product, big.allocated / small.allocated
        rows.append(
            [
                name,
                f"{small.n:,} to {big.n:,}",
                f"{1e3 * small.product:.2f} to {1e3 * big.product:.2f}",
                f"{times[name]:.1f}",
                f"{big.value / small.value:.1f}",
                f"{small.allocated:.1f} to {big.allocated:.1f}",
                f"{memory[name]:.1f}",
                f"{small.resident:.0f} to {big.resident:.0f}",
            ]
        )
    yield table(rows)
    yield f"\nGeometric means: a product {mean_and_worst(times)}; memory {mean_and_worst(memory)}."
    yield "Allocated is the most that tracing and a product hold, without the libraries and the data."
    yield from failures


def _by_sdp(size: int) -> str:
    runs = _run(SDP_PROBLEM, size, (BY_SDP,), 0.0)
    if isinstance(runs, str):
        return f"{BY_SDP}: {runs}"
    ending = runs.endings[BY_SDP]
    return (
        f"{BY_SDP}, {SDP_PROBLEM} in {runs.n:,} variables: {ending.status} ({ending.how}), "
        f"{'solved' if runs.solved else 'not solved'} in {ending.nit} iterations and {ending.seconds:.2f} s."
    )


def main(argv: list[str]) -> int:
    parser = parser_for("large", only=True)
    arguments = parser.parse_args(argv)
    shrink, budget = (QUICK_SHRINK, 0.0) if arguments.quick else (1, BUDGET)
    sizes = {name: LARGE[name].size // shrink for name in chosen(parser, arguments, LARGE, QUICK)}
    print(*_solving(sizes, budget), sep="\n", flush=True)
    print(f"\nAt {GROWTH} times the size\n", *_growth(sizes, budget), sep="\n", flush=True)
    if SDP_PROBLEM in sizes:
        print(f"\n{_by_sdp(sizes[SDP_PROBLEM])}")
    return 0
