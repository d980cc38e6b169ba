"""ALMTON and its rivals behind one interface, with common counts and one fresh audit."""

from almton_comparators.methods.catalogue import find_method as find_method
from almton_comparators.methods.interface import Counted as Counted
from almton_comparators.methods.interface import Limits as Limits
from almton_comparators.methods.interface import Method as Method
from almton_comparators.methods.interface import Outcome as Outcome
from almton_comparators.methods.measurement import Audit as Audit
from almton_comparators.methods.measurement import Measurement as Measurement
from almton_comparators.methods.measurement import audit as audit
from almton_comparators.methods.measurement import measure as measure
from almton_comparators.methods.wrapped import Almton as Almton
from almton_comparators.methods.wrapped import SciPy as SciPy
