"""Image files to pixels and back, and the spaces in which colors are compared."""
