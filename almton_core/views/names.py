"""The order of variables that have names."""

import re


def natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that ignores case and puts x2 before x10."""
    # Runs of digits compare by length and then as text, so that no length of them is too long to convert.
    parts = re.split("([0-9]+)", name.casefold())
    key = [(len(part.lstrip("0")), part.lstrip("0")) if part.isdigit() else (0, part) for part in parts]
    return key, name
