"""Benchmarks against other minimizers. Each module has a `main` that `almton benchmark` calls."""
