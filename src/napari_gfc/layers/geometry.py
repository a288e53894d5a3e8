"""Where layers stand in the world."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_gfc.requests.inputs import Matrix, aligned, mapped, translation


def to_world(layer: Layer) -> Matrix:
    """The homogeneous matrix from a layer's indices to the world, in the layer's units."""
    physical = translation(layer.translate)
    physical[:-1, :-1] = layer.rotate @ _shear_matrix(layer.shear, layer.ndim) * layer.scale
    return layer.affine.affine_matrix @ physical


def _shear_matrix(shear: Matrix, ndim: int) -> Matrix:
    """Napari gives either the matrix or its upper triangle."""
    if shear.ndim == 2:
        return shear
    matrix = np.eye(ndim)
    if shear.any():
        matrix[np.triu_indices(ndim, 1)] = shear
    return matrix


def unit_factors(units: Sequence[Any], wanted: Sequence[Any]) -> list[float]:
    """What converts each unit to the wanted one. As in napari, none if any cannot be."""
    pairs = list(zip(units, wanted, strict=True))
    if all(a == b for a, b in pairs) or not all(a.is_compatible_with(b) for a, b in pairs):
        return [1.0] * len(pairs)
    return [float((1 * a).to(b).magnitude) for a, b in pairs]


def between(main: Layer, other: Layer, motion: Matrix | None = None) -> Matrix:
    """From the main layer's indices to the other's, after that has moved by `motion`.

    A motion is a matrix of the world in the main layer's units, on its last axes.
    """
    if other.ndim > main.ndim:
        raise ValueError(
            f"{other.name!r} has {other.ndim} axes but {main.name!r} has {main.ndim}; "
            "it can have no more"
        )
    if other is main and motion is None:
        return np.eye(main.ndim + 1)
    world = to_world(main)
    if motion is not None:
        world[-len(motion) :] = np.linalg.solve(motion, world[-len(motion) :])
    factors = unit_factors(main.units[-other.ndim :], other.units)
    return np.linalg.solve(
        to_world(other), np.diag([*factors, 1]) @ aligned(other.ndim, main.ndim) @ world
    )


def spacing_of(layer: Layer, axes: Sequence[int]) -> list[float]:
    """The layer's scale on some axes, in the unit of the last of them."""
    units = [layer.units[axis] for axis in axes]
    factors = unit_factors(units, units[-1:] * len(units))
    return [abs(float(layer.scale[axis])) * f for axis, f in zip(axes, factors, strict=True)]


def axes_in_view(layer: Layer, dims: Any) -> list[int]:
    """The layer's axes in the viewer's order, so that those on screen come last."""
    lead = dims.ndim - layer.ndim
    return [axis - lead for axis in dims.order if axis >= lead]


def axes_to_solve(layer: Layer, dims: Any, volume: bool) -> list[int] | None:
    """The planes as they are on screen, or the volume behind them, counted from the end."""
    if volume and layer.ndim < 3:
        raise ValueError(f"{layer.name!r} is a single plane; choose “Plane by plane”.")
    count = layer.ndim + layer.rgb
    axes = [axis - count for axis in sorted(axes_in_view(layer, dims)[-2 - volume :])]
    return None if axes == [-2 - layer.rgb, -1 - layer.rgb] else axes


def plane_in_view(layer: Layer, dims: Any) -> dict[int, int]:
    """The index on screen, for each of the layer's axes that has a slider."""
    if not (sliders := axes_in_view(layer, dims)[: -dims.ndisplay]):
        return {}
    point = np.array(dims.point[-layer.ndim :])
    if dims.units:
        point *= unit_factors(dims.units[-layer.ndim :], layer.units)
    index = mapped(np.linalg.inv(to_world(layer)), point[None])[0]
    shape = layer.level_shapes[0]
    return {axis: int(np.clip(np.round(index[axis]), 0, shape[axis] - 1)) for axis in sliders}


def placement_of(
    layer: Layer, corner: Sequence[float] | None = None, ndim: int | None = None
) -> dict[str, Any]:
    """Keywords that lay a new layer over this one: from its index `corner`, on its last axes."""
    translate, shear = np.array(layer.translate), _shear_matrix(layer.shear, layer.ndim)
    if corner is not None:
        translate = translate + layer.rotate @ shear @ (layer.scale * np.asarray(corner))
    last = slice(-(ndim or layer.ndim), None)
    return {
        "scale": np.array(layer.scale[last]),
        "translate": translate[last],
        "rotate": np.array(layer.rotate[last, last]),
        "shear": np.array(shear[last, last]),
        "affine": np.array(layer.affine.affine_matrix[last.start - 1 :, last.start - 1 :]),
        "units": layer.units[last],
        "axis_labels": layer.axis_labels[last],
    }
