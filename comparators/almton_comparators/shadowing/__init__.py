"""Repeating the calls that other libraries make of SciPy's minimizers, for `almton benchmark libraries`."""
