"""Running a procedure on each plane or volume of a batch, now or lazily."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.boxes import Placed, whole_box
from napari_gfc.arrays.convert import to_tensor, write
from napari_gfc.arrays.devices import CPU, Device, choose_device, with_fallback
from napari_gfc.arrays.kinds import Array, Box, is_lazy, to_numpy
from napari_gfc.chunked.graphs import by_planes, by_tiles
from napari_gfc.chunked.tasks import fits_a_task

Progress = Callable[[int, int], object] | None

_COUNTS = {np.dtype(np.uint8): torch.uint8, np.dtype(np.uint16): torch.uint16}


@dataclass(frozen=True)
class Planewise:
    """A procedure, and how to feed it from arrays arranged as ``(*batch, channels, *solved)``.

    It is called as ``procedure(values, inside, *companions)`` with planes of one extent, and
    returns a plane. `inside` is the boolean mask or `None`; a companion is NaN where it does
    not reach. The planes are tensors, or dask arrays if they are too large for one task.

    With a mask and a `margin`, only the mask's box is worked on, with that many pixels round
    it and its corner on a multiple of `grid`; the rest of the output is left as it is.
    """

    procedure: Callable[..., Array]
    ndim: int
    working: torch.dtype
    device: Device = None
    margin: int | None = None
    grid: int = 1
    keeps_values: bool = True
    takes_counts: bool = False
    """Whether on the CPU `values` may stay uint8 or uint16, instead of becoming float32."""

    def into(
        self,
        out: Array,
        image: Array,
        mask: Placed | None = None,
        companions: Sequence[Placed] = (),
        progress: Progress = None,
    ) -> None:
        """Write the result of every plane, holding one at a time."""
        batch, shape = image.shape[: -self.ndim - 1], image.shape[-self.ndim :]
        device = choose_device(self.device, image, self.working)
        for done, index in enumerate(np.ndindex(batch)):
            if progress:
                progress(done, math.prod(batch))
            inside = mask and mask.plane(index)
            if inside and is_lazy(inside.values):
                inside = replace(inside, values=to_numpy(inside.values))
            if box := self.box(inside, shape):
                where = (*index, slice(None), *box)
                others = [each.plane(index).within(box) for each in companions]
                work = functools.partial(
                    self._run, image[where], inside and inside.within(box), others
                )
                result = with_fallback(work, device)
                write(out[where], result, image[where] if self.keeps_values else None)
                del result
        if progress:
            progress(math.prod(batch), math.prod(batch))

    def box(self, mask: Placed | None, shape: Sequence[int]) -> Box | None:
        """The part to work on, if there is any."""
        if mask is None or self.margin is None:
            return whole_box(shape)
        return mask.box(shape, self.margin, self.grid)

    def _run(
        self, values: Array, mask: Placed | None, companions: list[Placed], device: torch.device
    ) -> Tensor:
        def load(placed: Placed, dtype: torch.dtype, fill: float) -> Tensor:
            return to_tensor(placed.values, dtype, device, placed.margins(values.shape[1:]), fill)

        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(values, Tensor)):
            others = [load(each, self.working, math.nan) for each in companions]
            if not torch.is_grad_enabled():  # Detaching all would drop forward derivatives too.
                others = [each.detach() if each.requires_grad else each for each in others]
            inside = mask and load(mask, torch.bool, False)
            stays = self.takes_counts and device == CPU and self.working == torch.float32
            dtype = _COUNTS.get(values.dtype, self.working) if stays else self.working
            return self.procedure(to_tensor(values, dtype, device), inside, *others)

    def lazily(
        self,
        image: Array,
        dtype: Any,
        channels: int,
        mask: Placed | None = None,
        companions: Sequence[Placed] = (),
    ) -> Array:
        """The result for a dask array, with `channels` channels."""
        mask, others = mask and _as_lazy(mask), [_as_lazy(each) for each in companions]
        boxed = mask is not None and self.margin is not None  # Its solve needs the box at once.
        if boxed or fits_a_task(image, self.ndim + 1, self.working.itemsize):
            return by_planes(self, image, dtype, channels, mask, others)
        batch = image.shape[: -self.ndim - 1]
        planes = [
            by_tiles(self, image[i], dtype, mask and mask.plane(i), [p.plane(i) for p in others])
            for i in np.ndindex(batch)
        ]
        return da.stack(planes).reshape(*batch, *planes[0].shape)


def _as_lazy(placed: Placed) -> Placed:
    if is_lazy(placed.values):
        return placed
    return replace(placed, values=da.from_array(to_numpy(placed.values), name=False))
