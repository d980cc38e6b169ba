"""Derivatives by finite differences of the highest one that the user supplied."""
