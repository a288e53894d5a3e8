"""A correction as a layer: an image with one more axis, which holds the gain and the offset."""

from typing import Any

from napari.layers import Image

from napari_gfc.arrays import checks
from napari_gfc.catalogue.operation import AS_CORRECTION
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers import functions


def find_correction(image: Image, repair: str, **options: Any) -> Image:
    """Find what a repair would do to a layer, as a layer for `apply_correction`.

    Parameters
    ----------
    image : Image
        The layer to measure.
    repair : {"seams", "stripes", "flicker"}
        The fault, as `remove_seams`, `remove_stripes` or `deflicker` finds it.
    **options
        The arguments of that function.

    Returns
    -------
    Image
        A new layer with its recipe, not yet in a viewer. Its first axis holds the gain and the
        offset, and ``metadata["found"]`` describes it.
    """
    names = {each.repair: name for name, each in OPERATIONS.items() if each.repair}
    function = getattr(functions, names[checks.choice("repair", repair, names)])
    return function(image, **options, **{AS_CORRECTION.name: True})
