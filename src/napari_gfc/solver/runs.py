"""How `solver.matting` and its compiled twins lay out their pixels and stencils."""

import itertools

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

RUN = 16
"""The pixels of a row that are stored together."""
WINDOW = tuple(itertools.product((-1, 0, 1), repeat=2))
"""The offsets of a window's pixels from its centre, as rows and columns."""
STENCIL = tuple(itertools.product(range(-2, 3), repeat=2))
"""The offsets of the pixels that share a window with one pixel."""
CENTRE = STENCIL.index((0, 0))
