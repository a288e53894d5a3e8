"""The algorithms behind healing, cutting out and integrating inside a mask."""
