"""Exact derivatives of NumPy code: recording what the function does to a stand-in for x."""
