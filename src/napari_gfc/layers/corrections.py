"""A correction as a layer: an image with one more axis, which holds the gain and the offset."""

from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_gfc.arrays import checks
from napari_gfc.catalogue.operation import AS_CORRECTION
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers import functions
from napari_gfc.recipes.format import KEY


def may_be_correction(layer: Layer) -> bool:
    """Whether a layer has the form of a correction."""
    is_stack = isinstance(layer, Image) and layer.ndim > 2
    return is_stack and layer.level_shapes[0][0] == 2 and layer.dtype == np.float32


def is_correction(layer: Layer) -> bool:
    """Whether its recipe also says that it is one."""
    recipe = layer.metadata.get(KEY)
    parameters = recipe.get("parameters") if isinstance(recipe, dict) else None
    is_declared = isinstance(parameters, dict) and parameters.get(AS_CORRECTION.name)
    return bool(is_declared and may_be_correction(layer))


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
