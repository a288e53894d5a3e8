"""The algorithms behind blending, healing, cutting out and integrating inside a mask."""
