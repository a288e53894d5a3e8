"""An operation with its inputs and parameters."""

import functools
import math
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.indexing import Box
from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.parameters import StackAxis
from napari_gfc.requests.inputs import Input, Matrix, part_by_index
from napari_gfc.requests.masks import dilate, in_blocks, selection
from napari_gfc.requests.resampling import whole_pixel_shift

_LARGEST_MASK = 2**24  # Samples that a lazy image's mask may take in memory.
# Beyond these a placement's coordinates lose whole pixels, or it is as good as singular.
_MAX_MATRIX_ENTRY, _MAX_CONDITION_NUMBER = 1e12, 1e9


@dataclass(frozen=True)
class Request:
    """All that an edit needs. It refers to no layer, so any thread may run it."""

    operation: Operation
    inputs: Mapping[str, Input]
    parameters: Mapping[str, Any]
    region: Box | None = None
    """If given, the edit sees and changes only this box of the main input, as a brush does."""
    from_image: Mapping[str, Any] = field(default_factory=dict)
    """The parameters that were read from the main input, with the values read."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "operation", self.operation.given(self.parameters))

    @property
    def main(self) -> Input:
        """The input on whose grid the result lies."""
        return self.inputs[self.operation.main_role(self.inputs)]

    @property
    def mask(self) -> Input | None:
        """The mask that says where to edit, if one is given."""
        return self.inputs.get(self.operation.main_mask or "")

    @property
    def pasted(self) -> Input | None:
        """The image that is pasted into the main input, if the edit has one."""
        return self.inputs.get(self.operation.pasted or "")

    @property
    def whole(self) -> Box:
        return tuple(slice(0, length) for length in self.main.shape)

    @property
    def channel(self) -> int | None:
        """The axis that ``channel_axis`` names. It is `None` for an RGB image.

        A repair treats channels otherwise than planes, so by default it gets the file's.
        """
        axis = self.parameters.get("channel_axis")
        if axis is None and self.operation.repair:
            axis = self.main.channel_axis
        if axis is None or isinstance(axis, str) or self.main.rgb:
            return None
        return self._axis("channel_axis", axis)

    @property
    def solved(self) -> list[int]:
        """The axes to solve, counted from 0."""
        axes = self.parameters.get("axes")
        if axes is None:
            excluded = [self.channel, self.along]
            return [axis for axis in range(self.main.ndim) if axis not in excluded][-2:]
        entries = axes if isinstance(axes, Iterable) else [axes]
        solved = [self._axis("an entry of axes", axis) for axis in entries]
        if not solved or len(set(solved)) < len(solved):
            raise ValueError(f"axes is {axes!r}; there must be an axis to solve, and none twice")
        return solved

    @property
    def along(self) -> int | None:
        """The axis along which the edit compares planes, if it does."""
        for name in self.operation.of_kind(StackAxis):
            if (axis := self.parameters.get(name)) is not None:
                return self._axis(name, axis)
            others = [axis for axis in range(self.main.ndim) if axis != self.channel]
            solved = others[-2:] if self.parameters.get("axes") is None else self.solved
            return StackAxis.first(
                self.main.shape, [a for a in others if a not in solved] or others
            )
        return None

    def _axis(self, name: str, axis: Any) -> int:
        number, count = checks.whole(name, axis), self.main.data.ndim
        if not -count <= number < count or number % count >= self.main.ndim:
            raise ValueError(
                f"{name} is {number}, but {self.main.name!r} has shape {self.main.data.shape}"
                + (", whose last axis is colour" if self.main.rgb else "")
            )
        return number % count

    @property
    def local(self) -> bool:
        """Whether the pixels outside a mask stay as they are."""
        if self.mask is None and self.pasted is None:
            return False
        return not self.operation.has_effect("changes_outside_mask", self.parameters)

    def with_parameters(self, **parameters: Any) -> "Request":
        return replace(self, parameters={**self.parameters, **parameters})

    def with_read(self, **parameters: Any) -> "Request":
        """Set parameters that nobody chose, so that a batch reads them from each image again."""
        marked = replace(self, from_image={**self.from_image, **parameters})
        return marked.with_parameters(**parameters)

    def on_part(self, data: Any, matrix: Matrix) -> "Request":
        """The request on a crop or a level. `matrix` maps its indices to the main input's."""
        roles = self.operation.all_roles
        placed = ((role, each) for role, each in self.inputs.items() if not roles[role].by_index)
        inputs = {role: replace(each, matrix=each.matrix @ matrix) for role, each in placed}
        inputs[self.operation.required[0]] = part = replace(self.main, data=data)
        for role, given in self.inputs.items():
            if (declared := roles[role]).by_index:
                inputs[role] = part_by_index(declared, given, self.main, part, matrix)
        return Request(self.operation, inputs, self.parameters)

    def with_tagged_nodata(self) -> "Request":
        """Let ``nodata="auto"`` mean the main input's own tag, if it has one."""
        automatic, value = self.parameters.get("nodata", "auto") == "auto", self.main.nodata
        tagged = value is not None and math.isfinite(value)  # NaN is always missing.
        if automatic and tagged and self.operation.takes("nodata"):
            return self.with_read(nodata=value)
        return self

    def on_all_axes(self, found: Any) -> Any:
        """Repeat an edge map over the channels, or one plane of tiles over the whole stack."""
        axes = range(self.main.ndim)
        if found.ndim == len(axes):
            return found
        plane = found.ndim == len(self.solved)
        lost = [a for a in axes if (a not in self.solved if plane else a == self.channel)]
        return np.broadcast_to(np.expand_dims(found, lost), self.main.shape)

    def require_selection(self) -> None:
        """Refuse an empty mask. Functions accept one, but in a widget it is a mistake."""
        if (mask := self.mask) is None:
            return
        label = self.parameters.get("label")
        if mask.kind == "shapes":
            selects = len(mask.data) > 0
        else:
            selects = (mask.data == label if label else mask.data).any()
        if not selects:
            lack = f"has no label {label:g}" if label else "is empty"
            raise ValueError(f"mask {mask.name!r} {lack}; paint or draw on it first")

    def mask_on(self, box: Box, role: str | None = None) -> Any:
        """What a mask selects on a box of the main grid.

        By default that is the main mask, which has ``label`` and ``grow`` applied. Another may
        have a label of its own, as ``keep`` has ``keep_label``.
        """
        role = role or self.operation.main_mask
        assert role is not None
        mask, samples = self.inputs[role], math.prod(side.stop - side.start for side in box)
        own_label = {"label": self.parameters.get(f"{role}_label")}
        options = self.parameters if role == self.operation.main_mask else own_label
        read = functools.partial(self._mask_at_once, mask, options)
        needs_copy = mask.kind == "shapes" or options.get("grow") or not whole_pixel_shift(mask)
        if needs_copy and self.main.lazy and samples > _LARGEST_MASK:
            return in_blocks(read, box, mask.varies)
        return read(box)

    def _mask_at_once(self, mask: Input, options: Mapping[str, Any], box: Box) -> Any:
        solved, margin = self.solved, checks.number("grow", options.get("grow", 0), 0)
        # What lies just beyond the box can grow into it.
        rims = [min(int(margin), self.main.shape[a]) if a in solved else 0 for a in range(len(box))]
        wide = tuple(slice(s.start - rim, s.stop + rim) for s, rim in zip(box, rims, strict=True))
        inside = selection(mask, wide, options.get("label"))
        if not margin:
            return inside
        spacing = self.parameters.get("spacing")
        if not isinstance(spacing, Iterable):
            spacing = [1 if spacing is None else spacing] * len(solved)
        steps = checks.several("spacing", spacing, len(solved), "each solved axis")
        steps = [checks.positive("an entry of spacing", step) for step in steps]
        inside = dilate(inside, margin, solved, steps)
        sides = zip(rims, inside.shape, strict=True)
        return inside[tuple(slice(rim, n - rim) if n > 1 else slice(1) for rim, n in sides)]


def request_of(
    operation: Operation, inputs: Mapping[str, Input], parameters: Mapping[str, Any]
) -> Request:
    """Make a request. A parameter ``placement`` overrides where the inputs lie."""
    parameters = dict(parameters)
    placement = parameters.pop("placement", None) or {}
    others = inputs.keys() - operation.required[:1]
    if not isinstance(placement, Mapping) or not placement.keys() <= others:
        raise ValueError(f"placement is {reprlib.repr(placement)}; it must map inputs to matrices")
    return Request(operation, with_placement(inputs, placement), parameters)


def with_placement(inputs: Mapping[str, Input], placement: Mapping[str, Any]) -> dict[str, Input]:
    """The inputs, with the matrices that `placement` gives for some of them."""
    inputs = dict(inputs)
    for role, rows in placement.items():
        shape = inputs[role].matrix.shape
        try:
            matrix = np.array(rows, float).reshape(shape)
            is_valid = (
                np.abs(matrix).max() < _MAX_MATRIX_ENTRY
                and np.linalg.cond(matrix[:-1, -len(matrix) : -1]) < _MAX_CONDITION_NUMBER
            )
        except (TypeError, ValueError):
            is_valid = False
        if not is_valid:
            raise ValueError(
                f"the placement of {role} must be an invertible matrix of shape {shape}"
            )
        matrix[-1] = np.eye(shape[1])[-1]
        inputs[role] = replace(inputs[role], matrix=matrix)
    return inputs
