"""`almton benchmark NAME`: runs one benchmark in a new process that is held to one thread."""

import argparse
import os
import subprocess
import sys

BENCHMARKS = {
    "grid": "time per run on the 4,500 starts of the paper's Experiment 1",
    "speed": "Rosenbrock, a banded problem and a logistic fit, all from f alone",
    "startup": "time for a new process to import and solve",
    "backends": "time per subproblem of each installed backend, and their agreement",
    "cutest": "reliability on the CUTEst problems of sif2jax",
    "nist": "accuracy on NIST's nonlinear regression datasets",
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
        description="benchmarks:\n" + "\n".join(f"  {name:<10}{text}" for name, text in BENCHMARKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=BENCHMARKS, metavar="NAME")
    parser.add_argument("options", nargs=argparse.REMAINDER, help="see `almton benchmark NAME --help`")
    arguments = parser.parse_args(argv)
    command = [sys.executable, "-m", __spec__.parent or "", arguments.name, *arguments.options]
    return subprocess.run(command, env=os.environ | ENVIRONMENT, check=False).returncode


def parser_for(name: str) -> argparse.ArgumentParser:
    """The options that every benchmark has."""
    parser = argparse.ArgumentParser(prog=f"almton benchmark {name}", description=BENCHMARKS[name])
    parser.add_argument("--quick", action="store_true", help="a small subset, to see that it runs")
    return parser
