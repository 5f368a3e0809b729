"""Each thing that a user can ask for, as a short script from a source of rows to a result."""
