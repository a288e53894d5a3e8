"""Where layers stand in the world."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_gfc.arrays.indexing import Box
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
    """The factor from each unit to the wanted one. As in napari, all are 1 if any is unrelated."""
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
    """The axes of the plane or volume on screen, counted from the end. `None` for the last two."""
    if volume and layer.ndim < 3:
        raise ValueError(f"{layer.name!r} is a single plane; choose “Plane by plane”.")
    count, solved = layer.ndim + 1 if layer.rgb else layer.ndim, 3 if volume else 2
    axes = sorted(axes_in_view(layer, dims)[-solved:])
    is_default = axes == [layer.ndim - 2, layer.ndim - 1]
    return None if is_default else [axis - count for axis in axes]


def plane_in_view(layer: Layer, dims: Any) -> dict[int, int]:
    """The index on screen, for each of the layer's axes that has a slider."""
    if not (sliders := axes_in_view(layer, dims)[: -dims.ndisplay]):
        return {}
    index, shape = _index_of(layer, dims.point, dims), layer.level_shapes[0]
    return {axis: int(np.clip(np.round(index[axis]), 0, shape[axis] - 1)) for axis in sliders}


def _index_of(layer: Layer, position: Sequence[float] | Matrix, dims: Any) -> Matrix:
    point = np.array(position[-layer.ndim :], float)
    if dims.units:
        point *= unit_factors(dims.units[-layer.ndim :], layer.units)
    return mapped(np.linalg.inv(to_world(layer)), point[None])[0]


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


def with_first_axis(placement: dict[str, Any], stretch: Matrix) -> dict[str, Any]:
    """The keywords of `placement_of` with a new first axis, for pixels `stretch` times as long."""

    def embedded(matrix: Matrix) -> Matrix:
        larger = np.eye(len(matrix) + 1)
        larger[1:, 1:] = matrix
        return larger

    scale, turn = placement["scale"], placement["rotate"] @ placement["shear"]
    return {
        **{name: embedded(placement[name]) for name in ("rotate", "shear", "affine")},
        "scale": np.r_[1, scale * stretch],
        "translate": np.r_[0, placement["translate"] + turn @ (scale * (stretch - 1) / 2)],
        "units": (None, *placement["units"]),
        "axis_labels": ("gain, offset", *placement["axis_labels"]),
    }


def axis_name(layer: Layer, axis: int, dims: Any) -> str:
    """The layer's or the viewer's label for an axis, or "axis N" if both are just numbers."""
    labels = layer.axis_labels[axis], dims.axis_labels[axis - layer.ndim]
    named = (label for label in labels if not re.fullmatch(r"(axis )?-?\d*", label))
    return next(named, f"axis {labels[1].removeprefix('axis ')}")


@dataclass(frozen=True)
class PlaneOnScreen:
    """The plane of a layer that a 2-D view shows."""

    layer: Layer
    axes: tuple[int, int]
    at: dict[int, int]
    """The index on each of the other axes."""

    @classmethod
    def of(cls, layer: Layer, dims: Any) -> "PlaneOnScreen":
        shown = sorted(axis - dims.ndim + layer.ndim for axis in dims.displayed)
        if len(shown) != 2 or shown[0] < 0:
            raise ValueError(f"Show a plane of {layer.name!r} in the 2-D view first.")
        return cls(layer, (shown[0], shown[1]), plane_in_view(layer, dims))

    @property
    def shape(self) -> list[int]:
        return [int(self.layer.level_shapes[0][axis]) for axis in self.axes]

    @property
    def scale(self) -> Matrix:
        """The size of a pixel in the world, along each axis of the plane."""
        return np.linalg.norm(to_world(self.layer)[:-1, list(self.axes)], axis=0)

    def index_of(self, position: Sequence[float] | Matrix, dims: Any) -> Matrix:
        """The indices in the plane of a point of the world."""
        return _index_of(self.layer, position, dims)[list(self.axes)]

    def with_planes(self, point: Sequence[float] | Matrix) -> list[float]:
        """A point of the plane, on all the layer's axes."""
        known = self.at | dict(zip(self.axes, point, strict=True))
        return [known[axis] for axis in range(self.layer.ndim)]

    def box(self, sides: Box) -> Box:
        """A box of the plane, on all the layer's axes."""
        known = {axis: slice(index, index + 1) for axis, index in self.at.items()}
        known |= dict(zip(self.axes, sides, strict=True))
        return tuple(known[axis] for axis in range(self.layer.ndim))
