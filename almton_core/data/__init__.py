"""Other libraries' containers as plain arrays with masks, axes and groups, and results as their tables.

A container is known by its type's package, so no library is imported that the caller has not.
"""
