"""Vectors, matrices, tensors and compiled kernels. It knows nothing of f."""
