"""Every edit again, on napari layers. Each returns a new layer that is not yet in a viewer.

Placement comes from where the layers stand in the world. A result lies exactly over its
input, and ``result.metadata["napari_gfc"]`` is its recipe. Nothing here needs Qt.
"""

from napari_gfc.layers.calls import replay
from napari_gfc.layers.twins import (
    blend,
    compress_gradient,
    deflicker,
    detect_edges,
    diffuse_curves,
    edit_gradient,
    find_tiles,
    heal,
    integrate_slopes,
    label_edges,
    merge_edges,
    remove_seams,
    scale_gradient,
    sharpen_edges,
    threshold_gradient,
)
from napari_gfc.recipes.format import as_python, load_recipe, save_recipe

__all__ = [
    "as_python",
    "blend",
    "compress_gradient",
    "deflicker",
    "detect_edges",
    "diffuse_curves",
    "edit_gradient",
    "find_tiles",
    "heal",
    "integrate_slopes",
    "label_edges",
    "load_recipe",
    "merge_edges",
    "remove_seams",
    "replay",
    "save_recipe",
    "scale_gradient",
    "sharpen_edges",
    "threshold_gradient",
]
