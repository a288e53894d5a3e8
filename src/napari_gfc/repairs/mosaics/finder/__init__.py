"""Finding the tiles of a mosaic: `detectors` propose them, and `ranking` scores and chooses."""
