"""Jobs: a source, settings and a place to run, put together."""
