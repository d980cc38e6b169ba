"""Many small problems as one batch: NumPy evaluates a block of lanes, and compiled rules step each."""
