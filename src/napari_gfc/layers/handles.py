"""Floating layers by which a pasted object is moved, scaled, turned and flipped.

A handle only says how far the object has moved. The blend reads the real source.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image, Layer

from napari_gfc.layers.geometry import between, placement_of, to_world, unit_factors
from napari_gfc.layers.placing import TEMPORARY, mask_request
from napari_gfc.layers.reading import as_input
from napari_gfc.requests.blending import is_matte, snapped
from napari_gfc.requests.inputs import Matrix, mapped, translation
from napari_gfc.requests.masks import crop_to_mask
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import changed_box

_NAME = "cut-out"
_CORNER_ZONE = 0.75  # A press beyond this share of the half side, on both axes, is at a corner.
_FITTED_SHARE = 0.8  # An object that is too large for its target is shrunk to this share of it.
_ALPHA_SAMPLES = 256  # Along each axis, to tell whether a layer has transparency.


class Pose(NamedTuple):
    """How an object lies on the last two axes, compared with its source."""

    scale: float
    angle: float
    """In degrees, clockwise on the screen."""


class Handle:
    """A layer for napari's transform tool, whose corners keep its proportions.

    `start` is the 2×2 matrix by which the object was transformed before it was picked up.
    """

    def __init__(self, layer: Image, start: Matrix | None = None) -> None:
        self.layer, self._home = layer, to_world(layer)
        self._start = np.eye(2) if start is None else start
        self._size = np.array(layer.level_shapes[0][: layer.ndim], float)

    @property
    def pose(self) -> Pose:
        linear = (to_world(self.layer) @ np.linalg.inv(self._home))[-3:-1, -3:-1] @ self._start
        down, right = linear[:, 0]  # Where the object's own "down" points.
        return Pose(math.sqrt(abs(np.linalg.det(linear))), math.degrees(math.atan2(-right, down)))

    def scale_to(self, scale: float) -> None:
        self._about_centre(np.eye(2) * scale / self.pose.scale)

    def turn_to(self, angle: float) -> None:
        turn = math.radians(angle - self.pose.angle)
        cos, sin = math.cos(turn), math.sin(turn)
        self._about_centre(np.array([[cos, sin], [-sin, cos]]))

    def flip(self) -> None:
        """Exchange left and right."""
        self._about_centre(np.diag([1.0, -1.0]))

    def keep_proportions(self, layer: Layer, event: Any) -> Iterator[None]:
        """A mouse callback to follow napari's, which stretches freely unless Shift is held."""
        before, centre, half = to_world(layer), (self._size - 1) / 2, self._size[-2:] / 2
        pressed = (layer.world_to_data(event.position) - centre)[-2:] / half
        opposite = centre.copy()
        opposite[-2:] -= np.sign(pressed) * half
        yield
        while event.type == "mouse_move" and abs(pressed).min() > _CORNER_ZONE:
            change = np.linalg.solve(before, to_world(layer))
            factors = np.diag(change)[-3:-1]
            if np.allclose(change[-3:-1, -3:-1], np.diag(factors)) and not np.isclose(*factors):
                fixed = centre if "Control" in event.modifiers else opposite
                scale = np.average(abs(factors), weights=half**2)  # Along the diagonal.
                self._move_to(before @ _about(fixed, np.diag(np.copysign(scale, factors))))
            yield

    def _about_centre(self, linear: Matrix) -> None:
        now = to_world(self.layer)
        self._move_to(_about(mapped(now, (self._size[None] - 1) / 2)[0], linear) @ now)

    def _move_to(self, world: Matrix) -> None:
        motion = world @ np.linalg.inv(to_world(self.layer))
        self.layer.affine = motion @ self.layer.affine.affine_matrix


def _about(point: Matrix, linear: Matrix) -> Matrix:
    """The homogeneous matrix that applies a 2×2 one to the last axes, and leaves a point fixed."""
    matrix = np.eye(len(point) + 1)
    matrix[-3:-1, -3:-1] = linear
    return translation(point) @ matrix @ translation(-point)


class CutOut(Handle):
    """A floating copy of what a mask, or the source's own transparency, selects."""

    def __init__(self, source: Image, mask: Layer | None, target: Image, **selection: Any) -> None:
        request = mask_request(source, mask, **selection)
        inside = np.ones((1,) * source.ndim) if mask is None else request.mask_on(request.whole)
        if has_transparency(source):
            inside = (inside != 0) & (request.main.data[..., 3] > 0)
        box, inside = crop_to_mask(request.whole, inside, range(source.ndim))
        if not inside.any():
            raise ValueError(f"the mask selects nothing of {source.name!r}; paint or draw first")
        layer = Image(
            _with_transparency(request.main.data[box], np.asarray(inside) != 0, source),
            name=_NAME,
            rgb=source.rgb,
            colormap=source.colormap,
            contrast_limits=source.contrast_limits,
            metadata={TEMPORARY: True},
            **placement_of(source, [side.start for side in box]),
        )
        super().__init__(layer)
        self.source = source
        self._bring_over(target, shrink=has_matte(source, mask))

    def placement(self, target: Image, mask: Layer | None) -> dict[str, Matrix]:
        """Where the source and the mask would stand, had they moved with the cut-out."""
        units = np.diag([*unit_factors(self.layer.units, target.units[-self.layer.ndim :]), 1])
        motion = units @ to_world(self.layer) @ np.linalg.inv(units @ self._home)
        layers = {"source": self.source, "mask": mask}
        return {
            role: between(target, each, motion) for role, each in layers.items() if each is not None
        }

    def _bring_over(self, target: Image, *, shrink: bool) -> None:
        """Put it in the target's middle if it lies beside that, or must `shrink` to fit."""
        ndim = self.layer.ndim
        to_own = between(target, self.layer)[:, -ndim - 1 :]
        size, centre = np.array(target.level_shapes[0][: target.ndim])[-ndim:], (self._size - 1) / 2
        to_target = np.linalg.inv(to_own)
        now = mapped(to_target, centre[None])[0]
        excess = (abs(to_target[:-1, :-1]) @ self._size / size)[-2:].max()
        shrink = shrink and excess > 1
        is_off = (now < -0.5) | (now > size - 0.5)
        is_off[-2:] |= shrink
        step = mapped(to_own, np.where(is_off, size // 2, now)[None])[0] - centre
        self.layer.translate = placement_of(self.layer, step.round())["translate"]
        if shrink:
            self.scale_to(_FITTED_SHARE / excess)


class PlacedObject(Handle):
    """A frame round what a step of a history has pasted on the layer `over`."""

    def __init__(self, request: Request, over: Layer) -> None:
        assert request.pasted is not None
        box = changed_box(request.with_parameters(extent="mask"))
        layer = Image(
            np.broadcast_to(np.uint8(0), [side.stop - side.start for side in box]),
            name=_NAME,
            rgb=False,
            contrast_limits=(0, 1),
            metadata={TEMPORARY: True},
            **placement_of(over, [side.start for side in box]),
        )
        super().__init__(layer, np.linalg.inv(request.pasted.matrix[-3:-1, -3:-1]))
        self._request, self._grid = request, to_world(over)

    def placement(self) -> dict[str, Any]:
        """The step's parameter ``placement``, had its inputs moved with the frame."""
        request, now = self._request, to_world(self.layer)
        back = np.linalg.solve(self._grid, self._home @ np.linalg.solve(now, self._grid))
        offset = np.zeros(request.main.ndim)  # It moves the inputs after they have been placed.
        offset[request.solved] = request.parameters.get("offset") or 0
        back = translation(-offset) @ back @ translation(offset)
        roles = request.inputs.keys() - request.operation.required[:1]
        moved = {role: request.inputs[role].matrix @ back for role in roles}
        if request.parameters.get("keep_colour"):
            moved = snapped(moved, moved["source"])
        return {role: matrix.tolist() for role, matrix in moved.items()}


def has_transparency(source: Image) -> bool:
    """Whether a layer is RGBA, and a sample of it is not all equally opaque."""
    data = as_input(source).data
    if not (source.rgb and data.shape[-1] == 4):
        return False
    some = tuple(slice(None, None, n // _ALPHA_SAMPLES + 1) for n in data.shape[:-1])
    return isinstance(data, np.ndarray) and bool(np.ptp(data[..., 3][some].astype(float)) > 0)


def has_matte(source: Image | None, mask: Layer | None) -> bool:
    """Whether the source's transparency or the mask says how opaque the object is."""
    if isinstance(mask, Image) and is_matte(as_input(mask)):
        return True
    return source is not None and has_transparency(source)


def _with_transparency(values: Any, inside: Any, source: Image) -> Any:
    if not source.rgb:
        return np.where(inside, values.astype(np.float32), np.float32("nan"))
    values = np.asarray(values)
    opaque = 255 if values.dtype == np.uint8 else source.contrast_limits[1]
    alpha = np.where(inside, values[..., 3] if values.shape[-1] == 4 else opaque, 0)
    alpha = np.broadcast_to(alpha, values.shape[:-1]).astype(values.dtype)
    return np.concatenate([values[..., :3], alpha[..., None]], -1)
