"""The channels of an image, which napari shows as one layer each, added to each other."""

from collections.abc import Sequence

import numpy as np
from napari.layers import Image, Layer

from napari_gfc.layers.geometry import to_world
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.requests.inputs import Matrix

_COVERING = ("translucent", "translucent_no_depth", "opaque")


def channels_among(layer: Layer, layers: Sequence[Layer]) -> list[Layer]:
    """The layers that are channels of the same image as this one, itself included.

    They are grey, lie on one grid and come from one file. All but the lowest are additive.
    """
    if not isinstance(layer, Image) or layer.rgb or layer not in layers:
        return [layer]
    channels: list[Layer] = []
    place = to_world(layer)
    for other in layers:
        if other is layer or _is_alike(layer, place, other):
            if other.blending in _COVERING:  # It is the first channel of another image.
                if layer in channels:
                    break
                channels = []
            channels.append(other)
    return channels


def is_translucent(layer: Layer) -> bool:
    """Whether what lies under a layer shows in it."""
    return layer.blending not in _COVERING or layer.opacity < 1


def _is_alike(layer: Image, place: Matrix, other: Layer) -> bool:
    return (
        isinstance(other, Image)
        and not other.rgb
        and TEMPORARY not in other.metadata
        and np.array_equal(other.level_shapes[0], layer.level_shapes[0])
        and np.allclose(to_world(other), place)
        and len({layer.source.path, other.source.path} - {None}) < 2
    )
