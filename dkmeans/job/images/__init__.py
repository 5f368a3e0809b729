"""Segmenting: from an image file to a palette and a repainted PNG."""
