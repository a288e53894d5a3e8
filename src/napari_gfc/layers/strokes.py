"""A stroke of the healing brush, or a move of the patch tool, as an edit of a small region."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image
from numpy.typing import NDArray

from napari_gfc.arrays.indexing import Box
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.calls import Edit, Outcome, Store, with_layer_defaults
from napari_gfc.layers.changes import levels_of
from napari_gfc.layers.reading import as_input
from napari_gfc.messages import Progress
from napari_gfc.recipes.recording import gets_checksum, is_unaltered, recipe_of, with_result
from napari_gfc.requests.inputs import Input, Matrix, translation
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import run_region, with_patch
from napari_gfc.retouching.fills import surroundings

_PATCH_MARGIN = 2  # Pixels round the area that a blend reads.


@dataclass(frozen=True)
class Area:
    """Pixels that were marked by hand: `inside` lies on `box` of the image, on the plane `axes`."""

    box: Box
    inside: NDArray[np.bool_]
    axes: tuple[int, int]

    def contains(self, point: Matrix) -> bool:
        """Whether a point of the plane is marked."""
        index = np.round(point).astype(int) - [self.box[axis].start for axis in self.axes]
        return bool(((index >= 0) & (index < self.inside.shape)).all() and self.inside[*index])


class Stroke(Edit):
    """An edit within an area. If it is `in_place`, it computes only the pixels around that."""

    def __init__(
        self, request: Request, layer: Image, area: Area, margin: int, *, in_place: bool
    ) -> None:
        shape, sides = request.main.shape, list(area.box)
        for axis in area.axes:
            side = sides[axis]
            sides[axis] = slice(max(side.start - margin, 0), min(side.stop + margin, shape[axis]))
        others = [axis for axis in range(layer.ndim) if axis not in area.axes]
        inside = np.expand_dims(area.inside, others).view(np.uint8)
        values = np.broadcast_to(inside, [side.stop - side.start for side in area.box])
        mask = Input("stroke", "labels", values, translation([-side.start for side in area.box]))
        layers, mask_role = dict.fromkeys(request.inputs, layer), request.operation.main_mask
        assert mask_role is not None
        request = replace(request, inputs={**request.inputs, mask_role: mask}, region=tuple(sides))
        if others and others[-1] > min(area.axes):
            request = request.with_parameters(axes=[a - request.main.data.ndim for a in area.axes])
        super().__init__(with_layer_defaults(request, layer), layers, layer)
        self._in_place = in_place and all(isinstance(e, np.ndarray) for e in levels_of(layer))

    @classmethod
    def healing(
        cls, layer: Image, area: Area, fill: str, *, in_place: bool, **options: float
    ) -> "Stroke":
        """Fill the area from its surroundings. The `options` are others of `heal`."""
        parameters = {"fill": fill, **_without_defaults("heal", options)}
        request = Request(OPERATIONS["heal"], {"image": as_input(layer)}, parameters)
        # Texture needs the widest margin, and the fill may later be changed to it in the history.
        margin = surroundings(np.pad(area.inside, 1), "texture")
        return cls(request, layer, area, margin, in_place=in_place)

    @classmethod
    def patching(
        cls, layer: Image, area: Area, shift: tuple[int, int], *, in_place: bool, amount: float = 1
    ) -> "Stroke":
        """Give the area the texture of the one that lies `shift` away."""
        move, image = np.zeros(layer.ndim), as_input(layer)
        move[list(area.axes)] = shift
        inputs = {"target": image, "source": replace(image, matrix=translation(move))}
        request = Request(
            OPERATIONS["blend"], inputs, _without_defaults("blend", {"amount": amount})
        )
        return cls(request, layer, area, _PATCH_MARGIN, in_place=in_place)

    def compute(
        self, device: Any = None, progress: Progress = None, store: Store = None
    ) -> Outcome:
        request = self.request
        if not self._in_place:
            return super().compute(device, progress, store)
        main = request.main
        # The recipe of a layer that may be changed is our own, but its pixels may have been
        # changed from the console since.
        recipe = recipe_of(request, trusted=not main.recipe or is_unaltered(main, main.recipe))
        pixels = run_region(request, device=device, progress=progress)
        result = main.data  # Without a checksum, only its shape and dtype are recorded.
        if gets_checksum(recipe, result):
            assert request.region is not None
            result = with_patch(result, request.region, pixels)
        return Outcome(self, pixels, with_result(recipe, result), request.region)


def _without_defaults(operation: str, options: Mapping[str, float]) -> dict[str, float]:
    """The options that a history, with its hundreds of strokes, has to name."""
    declared = OPERATIONS[operation].options
    return {name: value for name, value in options.items() if value != declared[name].default}
