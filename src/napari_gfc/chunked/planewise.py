"""Running a procedure on each plane or volume of a batch, now or lazily."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.boxes import Placed, whole_box
from napari_gfc.arrays.convert import copy_as, to_tensor, write
from napari_gfc.arrays.devices import Device, choose_device, with_fallback
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array, Box, is_lazy, padded, to_numpy
from napari_gfc.chunked.tasks import chunk_limit, fits_a_task, map_tasks

Progress = Callable[[int, int], object] | None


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
            if not torch.is_grad_enabled():
                others = [each.detach() for each in others]
            inside = mask and load(mask, torch.bool, False)
            return self.procedure(to_tensor(values, self.working, device), inside, *others)

    def lazily(
        self,
        image: Array,
        dtype: Any,
        channels: int,
        mask: Placed | None = None,
        companions: Sequence[Placed] = (),
    ) -> Array:
        """The result for a dask array, with `channels` channels."""
        placed = [replace(p, values=_as_dask(p.values)) for p in [*companions, mask] if p]
        masked = mask is not None
        # A solve inside a mask needs its whole box at once.
        if (masked and self.margin is not None) or fits_a_task(
            image, self.ndim + 1, self.working.itemsize
        ):
            return self._by_blocks(image, dtype, channels, placed, masked)
        batch = image.shape[: -self.ndim - 1]
        planes = [
            self._split(image[i], [p.plane(i) for p in placed], masked, dtype)
            for i in np.ndindex(batch)
        ]
        return da.stack(planes).reshape(*batch, *planes[0].shape)

    def _by_blocks(
        self, image: Array, dtype: Any, channels: int, placed: list[Placed], masked: bool
    ) -> Array:
        """Each task gets whole planes."""
        lead = image.ndim - self.ndim - 1
        plane_bytes = math.prod(image.shape[lead:]) * self.working.itemsize
        batch_chunks = image.chunks[:lead]
        if math.prod(image.chunksize[:lead]) * plane_bytes > chunk_limit():
            batch_chunks = _thinned(batch_chunks, max(chunk_limit() // plane_bytes, 1))

        def whole_planes(array: Array) -> Array:
            sizes = [c if n > 1 else (1,) for c, n in zip(batch_chunks, array.shape, strict=False)]
            return array.rechunk((*sizes, *[-1] * (self.ndim + 1)))

        origins = [each.origin for each in placed]

        def task(block: Any, *others: Any, window: Any) -> Any:
            shape = (*block.shape[:lead], channels, *block.shape[lead + 1 :])
            out = copy_as(block, dtype) if masked else np.empty(shape, dtype)
            companions = list(itertools.starmap(Placed, zip(others, origins, strict=True)))
            self.into(out, block, companions.pop() if masked else None, companions)
            return out

        arrays = [whole_planes(array) for array in (image, *(each.values for each in placed))]
        chunks = (*batch_chunks, (channels,), *arrays[0].chunks[lead + 1 :])
        return map_tasks("planes", task, *arrays, chunks=chunks, dtype=dtype)

    def _split(self, original: Array, placed: list[Placed], masked: bool, dtype: Any) -> Array:
        """The procedure builds a graph over the tiles of one plane."""
        working, shape = numpy_dtype(self.working), original.shape[1:]
        original = original.rechunk(
            (-1, *["auto"] * self.ndim),
            block_size_limit=chunk_limit() // 8 * original.itemsize // working.itemsize,
        )

        def load(each: Placed, dtype: Any, fill: float) -> Array:
            values = padded(each.values.astype(dtype), each.margins(shape), fill)
            return values.rechunk((-1, *original.chunks[1:]))

        inside = load(placed.pop(), bool, False) if masked else None
        others = [load(each, working, math.nan) for each in placed]
        result = self.procedure(original.astype(working), inside, *others)

        def task(values: Any, before: Any = None, *, window: Any) -> Any:
            out = np.empty(values.shape, dtype)
            write(out, to_tensor(values, self.working), before)
            return out

        # Only wide values can have lost bits; for the others the input need not be held so long.
        wide = self.keeps_values and original.itemsize >= 8 and original.dtype != working
        result = result.rechunk((-1, *original.chunks[1:]))
        return map_tasks("store", task, result, *[original] * wide, dtype=dtype)


def _as_dask(array: Array) -> Array:
    if is_lazy(array):
        return array
    return da.from_array(to_numpy(array), name=False)


def _thinned(chunks: Any, planes: int) -> Any:
    """Split batch chunks so that none holds more than `planes` planes."""
    most = [*[1] * (len(chunks) - 1), planes]
    return tuple(
        tuple(min(limit, size - start) for size in sizes for start in range(0, size, limit))
        for sizes, limit in zip(chunks, most, strict=False)
    )
