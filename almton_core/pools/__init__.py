"""Running one task on many items, on local processes or any executor. It knows nothing of f."""
