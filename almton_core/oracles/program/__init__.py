"""A traced graph as a flat list of operations on registers, which runs without the interpreter."""
