"""`almton benchmark NAME`: runs one benchmark in a new process that is held to one thread."""

import argparse
import os
import subprocess
import sys
from collections.abc import Collection

BENCHMARKS = {
    "grid": "time per run on the 4,500 starts of the paper's Experiment 1",
    "speed": "Rosenbrock, a banded problem and a logistic fit, all from f alone",
    "everyday": "objectives as people write them, from f alone, against SciPy's default",
    "arrays": "objectives made of matrix operations, from f alone, against SciPy's default",
    "tracing": "what a trace costs, made or failed, on methods of statsmodels and scikit-learn",
    "large": "up to a million variables, from f alone, against L-BFGS-B with gradients",
    "gradients": "the large CUTEst problems of sif2jax, with jac and hessp, against L-BFGS-B",
    "batch": "many small fits and starts, against a loop of SciPy, Ceres' TinySolver and Optimistix",
    "startup": "time for a new process to import and solve",
    "backends": "time per subproblem of each installed backend, and their agreement",
    "cutest": "reliability on the CUTEst problems of sif2jax",
    "bounded": "reliability on the bound-constrained CUTEst problems of sif2jax",
    "nist": "accuracy on NIST's nonlinear regression datasets",
    "fits": "curve_fit on common models in physical units, against SciPy's",
    "real-fits": "batches of fits on public data, against a loop of SciPy's curve_fit",
    "real-jobs": "raw tables, counts and shared parameters, on the same data",
    "intervals": "how often intervals cover the truth, and their time against lmfit",
    "libraries": "the calls that other libraries make of SciPy, repeated inside their own tests",
    "verdicts": "whether success is true, on generated functions whose truth is known",
}
# GALAHAD's default linear solver needs these before it loads.
GALAHAD_ENVIRONMENT = {"OMP_CANCELLATION": "TRUE", "OMP_PROC_BIND": "TRUE"}
# Libraries read these once, when they load, which for NumPy was before this command began.
ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"),
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    # sif2jax builds its data when it is imported.
    "JAX_ENABLE_X64": "1",
    **GALAHAD_ENVIRONMENT,
}


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="almton benchmark",
        description="benchmarks:\n" + "\n".join(f"  {name:<11}{text}" for name, text in BENCHMARKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=BENCHMARKS, metavar="NAME")
    parser.add_argument("options", nargs=argparse.REMAINDER, help="see `almton benchmark NAME --help`")
    arguments = parser.parse_args(argv)
    command = [sys.executable, "-m", __spec__.parent or "", arguments.name, *arguments.options]
    return subprocess.run(command, env=os.environ | ENVIRONMENT, check=False).returncode


def parser_for(name: str, *, only: bool = False) -> argparse.ArgumentParser:
    """The options that every benchmark has, and `--only` for one whose problems have names."""
    parser = argparse.ArgumentParser(prog=f"almton benchmark {name}", description=BENCHMARKS[name])
    parser.add_argument("--quick", action="store_true", help="a small subset, to see that it runs")
    if only:
        parser.add_argument("--only", metavar="NAME,...", help="run just these problems")
    return parser


def chosen(
    parser: argparse.ArgumentParser,
    arguments: argparse.Namespace,
    names: Collection[str],
    quick: Collection[str],
) -> list[str]:
    """The names of the problems to run, by `--only` or else `--quick`."""
    if arguments.only is None:
        return list(quick if arguments.quick else names)
    wanted = list(dict.fromkeys(name.strip() for name in arguments.only.split(",")))
    if unknown := [name for name in wanted if name not in names]:
        parser.error(f"There is no problem {unknown[0]!r}. Choose from: {', '.join(names)}.")
    return wanted
