"""Derivatives by CasADi, for the graphs on which it wins: sums of small elements, and scalar loops."""
