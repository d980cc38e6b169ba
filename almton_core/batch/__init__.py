"""Chunks of problems on threads, processes or a cluster, and the compiled loop for their minimizations."""
