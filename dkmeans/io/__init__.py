"""Files to and from blocks of rows."""
