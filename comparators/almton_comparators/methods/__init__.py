"""ALMTON and its rivals behind one interface, with common counts and one fresh audit."""

from almton_comparators.methods.catalogue import find_method
from almton_comparators.methods.interface import Counted, Limits, Method, Outcome
from almton_comparators.methods.measurement import Audit, Measurement, audit, measure
from almton_comparators.methods.wrapped import Almton, SciPy

__all__ = [
    "Almton",
    "Audit",
    "Counted",
    "Limits",
    "Measurement",
    "Method",
    "Outcome",
    "SciPy",
    "audit",
    "find_method",
    "measure",
]
