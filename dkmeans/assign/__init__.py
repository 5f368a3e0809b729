"""The ways to give each row of a block its cluster. All agree with `Nearest.label`."""
