"""A layer as a request's input."""

from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from napari_gfc.catalogue.parameters import Role
from napari_gfc.requests.inputs import Input, Matrix, Shape

_LAYER_TYPES = {"image": Image, "labels": Labels, "shapes": Shapes}
_ELLIPSE = np.linspace(0, 2 * np.pi, 96, endpoint=False)[:, None]


def layer_types(role: Role) -> tuple[type[Layer], ...]:
    """The classes of layer that can play a role."""
    return tuple(_LAYER_TYPES[kind] for kind in role.layers)


def check_type(role: Role, layer: Any) -> None:
    """Refuse what cannot play this role."""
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
        return data if hasattr(data, "dask") else np.asarray(data)
    import dask.array as da

    return da.from_array(data, data.chunks or "auto", name=False)


def as_input(layer: Layer, matrix: Matrix) -> Input:
    """What a request needs of a layer."""
    if isinstance(layer, Shapes):
        columns = layer.shape_type, layer.data, layer.edge_width, layer.edge_color, layer.face_color
        return Input(
            layer.name, "shapes", [_shape(*row) for row in zip(*columns, strict=True)], matrix
        )
    if isinstance(layer, Labels):
        return Input(layer.name, "labels", pixels_of(layer), matrix)
    return Input(layer.name, "image", pixels_of(layer), matrix, bool(layer.rgb))


def _shape(kind: str, vertices: Any, width: float, edge: Any, face: Any) -> Shape:
    points = np.array(vertices, float)
    if kind == "ellipse":  # Its vertices are the corners of its box.
        first, second = (points[1] - points[0]) / 2, (points[3] - points[0]) / 2
        points = points.mean(0) + np.cos(_ELLIPSE) * first + np.sin(_ELLIPSE) * second
    return Shape(points, kind not in ("line", "path"), float(width), np.array(edge), np.array(face))
