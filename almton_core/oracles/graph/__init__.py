"""Derivatives of a graph of array operations, run by NumPy, BLAS and LAPACK with nothing to compile."""
