"""Seeding, refinement, Lloyd and statistics, written against a dataset of blocks."""
