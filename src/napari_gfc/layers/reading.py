"""A layer as a request's input."""

import numbers
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from napari_gfc.catalogue.parameters import Role
from napari_gfc.layers.photographs import encoding_in, metadata_of
from napari_gfc.recipes.format import KEY
from napari_gfc.requests.inputs import TILES, Input, Matrix, Shape, in_memory

_LAYER_TYPES = {"image": Image, "labels": Labels, "shapes": Shapes}


def layer_types(role: Role) -> tuple[type[Layer], ...]:
    """The classes of layer that a role accepts."""
    return tuple(_LAYER_TYPES[kind] for kind in role.layers)


def check_type(role: Role, layer: Any) -> None:
    """Refuse anything but a layer of a class that the role accepts."""
    wanted = layer_types(role)
    if not isinstance(layer, wanted):
        found = (
            f"the {type(layer).__name__} layer {layer.name!r}"
            if isinstance(layer, Layer)
            else f"a {type(layer).__name__}"
        )
        names = " or ".join(kind.__name__ for kind in wanted)
        raise TypeError(f"{role.name} is {found}; it must be a layer of type {names}")


def pixels_of(layer: Image | Labels, level: int = 0) -> Any:
    """The layer's finest level, or another, as a NumPy or a dask array. Nothing is read."""
    data = layer.data[level] if layer.multiscale else layer.data
    if hasattr(data, "dims"):  # xarray
        data = data.chunk().data
    if hasattr(data, "dask") or not hasattr(data, "chunks"):
        return data if hasattr(data, "dask") else in_memory(data)
    import dask.array as da

    chunks = getattr(data, "shards", None) or data.chunks  # One task reads a whole shard.
    return da.from_array(data, chunks or "auto", name=False)


def as_input(layer: Layer, matrix: Matrix | None = None) -> Input:
    """What a request needs of a layer. Without `matrix`, it lies on its own grid."""
    matrix = np.eye(layer.ndim + 1) if matrix is None else matrix
    if isinstance(layer, Shapes):
        columns = layer.shape_type, layer.data, layer.edge_width, layer.edge_color, layer.face_color
        shapes = [
            Shape(kind, np.array(vertices, float), float(width), np.array(edge), np.array(face))
            for kind, vertices, width, edge, face in zip(*columns, strict=True)
        ]
        return Input(layer.name, "shapes", shapes, matrix)
    kind, rgb = ("labels", False) if isinstance(layer, Labels) else ("image", bool(layer.rgb))
    tag = layer.metadata.get("nodata")
    nodata = float(tag) if isinstance(tag, numbers.Real) and kind == "image" else None
    recipe, tiles = layer.metadata.get(KEY), layer.metadata.get(TILES)
    encoding = encoding_in(metadata_of(layer))
    return Input(
        layer.name, kind, pixels_of(layer), matrix, rgb, recipe, nodata, None, tiles, encoding
    )
