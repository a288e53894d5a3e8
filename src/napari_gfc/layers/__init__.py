"""Every edit again, on napari layers. Each returns a new layer that is not yet in a viewer.

Placement comes from where the layers stand in the world. A result lies exactly over its
input, and ``result.metadata["napari_gfc"]`` is its recipe. Nothing here needs Qt.
"""

from napari_gfc.layers import functions
from napari_gfc.layers.corrections import find_correction
from napari_gfc.layers.functions import *  # noqa: F403
from napari_gfc.layers.replaying import recorded_layer, replay
from napari_gfc.recipes.describing import as_methods, as_python
from napari_gfc.recipes.format import load_recipe, save_recipe

__all__ = [
    "as_methods",
    "as_python",
    "find_correction",
    "load_recipe",
    "recorded_layer",
    "replay",
    "save_recipe",
]
__all__ += functions.__all__
__all__.sort()
