"""Finding the installed plugins, and choosing among them."""
