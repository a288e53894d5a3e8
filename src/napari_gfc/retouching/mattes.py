"""Finding the matte of every plane, on the part of an image that is near a mask."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from napari_gfc.arrays.boxes import Placed, bounding_box
from napari_gfc.arrays.devices import CPU
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Array, broadcast, cropped, is_lazy, to_numpy
from napari_gfc.chunked.planewise import Planewise
from napari_gfc.chunked.tasks import fits_a_task
from napari_gfc.messages import Progress
from napari_gfc.retouching.fills import grown, matte_margin
from napari_gfc.retouching.matting import find_matte
from napari_gfc.retouching.segmentation import Marks

_INSIDE, _KEEP, _DROP = 1, 2, 4  # The bits in which a pixel's marks travel together.


@dataclass(frozen=True)
class Mattes:
    """How to find mattes, and what to make of them."""

    spacing: Sequence[float]
    on_no_object: Callable[[], None]
    """Called for each plane in whose mask no object is found."""
    find: Callable[[Tensor, Marks, Sequence[float]], Tensor] = find_matte
    finish: Callable[[Tensor, Tensor], Tensor] = lambda values, matte: matte
    """Makes a plane of the result from the image's plane and its matte."""
    channels: int = 1
    dtype: Any = None
    """Of the result. By default float32."""

    def of(
        self,
        colours: Array,
        mask: Array,
        keep: Array | None = None,
        drop: Array | None = None,
        progress: Progress = None,
    ) -> Placed:
        """The result for ``(*batch, channels, *solved)``, placed on it. Beyond its box, it is 0."""
        ndim, working = len(self.spacing), working_dtype(colours.dtype)
        box = _box_around([each for each in (mask, keep) if each is not None], ndim)
        given = zip((mask, keep, drop), (_INSIDE, _KEEP, _DROP), strict=True)
        bits: Any = sum(
            _flags(cropped(e, box)) * np.uint8(bit) for e, bit in given if e is not None
        )
        colours = cropped(colours, box)
        batch = np.broadcast_shapes(colours.shape[: -ndim - 1], np.shape(bits)[: -ndim - 1])
        colours = broadcast(colours, (*batch, *colours.shape[-ndim - 1 :]))
        origin, marks = tuple(side.start for side in box), [Placed(bits, (0,) * ndim)]
        planewise = Planewise(self._plane, ndim, working, CPU, keeps_values=False)
        if is_lazy(colours):
            if not fits_a_task(colours, ndim + 1, working.itemsize):
                raise TypeError(
                    "finding a matte needs the mask's surroundings in memory, and in this lazy "
                    f"array they have shape {colours.shape[-ndim:]}; load them with numpy.asarray"
                )
            lazy = planewise.lazily(colours, self.dtype or np.float32, self.channels, None, marks)
            return Placed(lazy, origin)
        shape = (*batch, self.channels, *colours.shape[-ndim:])
        out: NDArray[Any] | Tensor
        if isinstance(colours, Tensor):
            out = colours.new_empty(shape, dtype=self.dtype or torch.float32)
        else:
            out = np.empty(shape, self.dtype or np.float32)
        planewise.into(out, colours, None, marks, progress)
        return Placed(out, origin)

    def _plane(self, values: Tensor, _: None, bits: Tensor) -> Tensor:
        values, marks = values.detach(), _marks(bits[0].to(torch.uint8))
        if not marks.inside.any():
            return self.finish(values, torch.zeros_like(bits, dtype=torch.float32))
        matte = self.find(values, marks, self.spacing)
        if not matte.any():
            self.on_no_object()
        return self.finish(values, matte)


def _flags(mask: Array) -> Any:
    return mask != 0 if is_lazy(mask) else to_numpy(mask != 0)


def _box_around(masks: Sequence[Array], ndim: int) -> tuple[slice, ...]:
    """A box that holds all these masks, and the background that a matte reads around them."""
    boxes = [box for each in masks if (box := bounding_box(each, ndim))] or [(slice(0, 1),) * ndim]
    whole = [
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*boxes, strict=True)
    ]
    return grown(whole, matte_margin(whole))


def _marks(bits: Tensor) -> Marks:
    """One plane's marks, with their contradictions settled."""
    inside, keep, drop = ((bits & bit).bool() for bit in (_INSIDE, _KEEP, _DROP))
    if (both := keep & drop).any():
        warnings.warn(
            f"keep and drop both mark {int(both.sum())} pixels, which count as unmarked",
            stacklevel=2,
        )
        keep, drop = keep & ~both, drop & ~both
    if box := bounding_box(stray := keep & ~inside, bits.ndim):
        # The mask missed a part of the object. That part needs room to find its own outline.
        room = matte_margin([slice(0, n) for n in bits.shape]) // 2
        box = grown(box, room)
        inside[box] |= torch.from_numpy(ndimage.maximum_filter(stray[box].numpy(), 2 * room + 1))
    return Marks(inside, keep, drop)
