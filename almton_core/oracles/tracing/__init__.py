"""Exact derivatives of NumPy code: a tape of array operations, differentiated by CasADi."""
