"""The `almton` command."""
