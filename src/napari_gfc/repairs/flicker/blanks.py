"""Finding the planes of a stack that show nothing, as when the shutter stayed closed."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import mean, median

_BLANK = 0.1  # A plane with less than this share of the others' contrast shows nothing.
_NEIGHBOURS = 3  # Planes on each side.


def blank_planes(means: Values) -> Values:
    """For the cells' means ``(planes, *cells)``. A long run is blank if it ends suddenly."""
    flat = means.reshape(len(means), -1)
    contrast = mean(np.abs(flat - mean(flat, 1)[:, None]), 1)
    blank = np.isnan(contrast)
    shown = np.flatnonzero(~blank)
    if not len(shown):
        return blank
    contrast = contrast[shown]
    near = sliding_window_view(
        np.pad(contrast, _NEIGHBOURS, constant_values=np.nan), 2 * _NEIGHBOURS + 1
    )
    faint = contrast < _BLANK * median(near, 1)
    runs, _ = ndimage.label(contrast < _BLANK * np.percentile(contrast, 75))
    for (run,) in ndimage.find_objects(runs):
        rims = [(run.start - 1, run.start), (run.stop, run.stop - 1)]
        inside = [(outer, inner) for outer, inner in rims if 0 <= outer < len(contrast)]
        faint[run] |= all(contrast[inner] < _BLANK * contrast[outer] for outer, inner in inside)
    blank[shown[faint]] = True
    return blank
