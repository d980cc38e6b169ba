"""Checks and generators for plugin authors."""
