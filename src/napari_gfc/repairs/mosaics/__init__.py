"""Stitched mosaics: where their tiles lie, and how each tile is lit."""
