"""Linear algebra for the hot paths of the bundled plugins. Importing its modules loads Numba."""
