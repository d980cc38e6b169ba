"""Rival methods, test problems, the experiments of the paper, and benchmarks."""
