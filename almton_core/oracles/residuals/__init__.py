"""Derivatives of half a sum of squares, from the vector of residuals."""
