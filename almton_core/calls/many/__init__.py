"""The public functions for many problems, and the jobs that they give to `batch/`."""
