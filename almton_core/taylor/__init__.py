"""The three plugin interfaces, and what passes through them."""
