"""Compiled code: NumPy in, NumPy out."""
