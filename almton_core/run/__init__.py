"""The paper's Algorithm 1: the one loop, and its test of a trial point."""
