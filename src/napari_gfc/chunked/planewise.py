"""Running a procedure on each plane or volume of a batch, at once or lazily."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.boxes import Patch, Placed, separate_boxes
from napari_gfc.arrays.convert import copy_as, has_plain_rows, to_tensor, write
from napari_gfc.arrays.devices import CPU, Device, choose_device, exclusive, with_fallback
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.indexing import Box, whole_box
from napari_gfc.arrays.kinds import Array, Work, broadcast, cropped, is_lazy, padded, to_numpy
from napari_gfc.arrays.transfers import is_asynchronous, start_download
from napari_gfc.chunked.batches import Batch, batch_size, batches
from napari_gfc.chunked.tasks import TASK_DEVICE, chunk_limit, fits_a_task, map_tasks, piece_limit
from napari_gfc.messages import Progress

# A masked solve launches many kernels, so a GPU needs this many times the samples to be faster.
_MASKED_GPU_FACTOR = 4
_COUNTS = {np.dtype(np.uint8): torch.uint8, np.dtype(np.uint16): torch.uint16}


@dataclass(frozen=True)
class Planewise:
    """A procedure, and how to feed it from arrays arranged as ``(*batch, channels, *solved)``.

    It is called as ``procedure(values, inside, *companions)`` with planes of one extent, and
    returns a plane. `inside` is the boolean mask or `None`. Companions are the other inputs,
    such as an edge map: each is padded with NaN to the plane's size, unless it is a `Patch`. The
    planes are tensors, or dask arrays if they are too large for one task.

    With a mask and a `margin`, only the mask's box is worked on, with that many pixels round
    it and its corner on a multiple of `grid`; the rest of the output is left as it is.
    """

    procedure: Callable[..., Work]
    ndim: int
    working: torch.dtype
    device: Device = None
    margin: int | None = None
    grid: int = 1
    keeps_values: bool = True
    """Whether the result is the image, edited, so that unchanged pixels keep their exact bits."""
    takes_counts: bool = False
    """Whether on the CPU `values` and patches may stay uint8 or uint16, not become float32."""
    takes_views: bool = False
    """Whether such integers may be strided views of the caller's memory, instead of copies."""
    apart: bool = False
    """Whether parts of the mask that are far apart may be worked on in separate calls."""
    can_batch: Callable[[Array], bool] | None = None
    """If given, it says whether these planes may go together; see `chunked.batches`. The procedure
    is then told their number, as the keyword ``planes``."""

    def into(
        self,
        out: NDArray[Any] | Tensor,
        image: Array,
        mask: Placed | None = None,
        companions: Sequence[Placed] = (),
        progress: Progress = None,
    ) -> None:
        """Write the result of every plane, holding one batch at a time."""
        total, done = math.prod(image.shape[: -self.ndim - 1]), 0
        unwritten: Callable[[], None] | None = None
        if progress:
            progress(0, total)
        for batch, chosen in self._batches(image, mask):
            inside = mask and _loaded(mask.plane(batch.first))
            for box in self._boxes(inside, image.shape[-self.ndim :]):
                others = [
                    _loaded(replace(e, values=batch.of(e.values)).within(box)) for e in companions
                ]
                part, target = (cropped(batch.of(each), box) for each in (image, out))
                device = chosen or self._device(image, math.prod(part.shape), inside)
                work = functools.partial(self._run, part, inside and inside.within(box), others)
                with exclusive(device, out):
                    storing = self._storing(target, with_fallback(work, device), part)
                    if unwritten:  # The last result is stored while the device works on this one.
                        unwritten()
                    unwritten = storing if is_asynchronous(device) else storing()
                    del storing
            for _ in range(batch.planes):
                done += 1
                if progress:
                    progress(done, total)
        if unwritten:
            unwritten()

    def _batches(
        self, image: Array, mask: Placed | None
    ) -> Iterator[tuple[Batch, torch.device | None]]:
        """Each batch, with its device if that was chosen for the whole stack."""
        stack, plane = image.shape[: -self.ndim - 1], image.shape[-self.ndim - 1 :]
        axis, size, device = max(len(stack) - 1, 0), 1, None
        # Planes are alike along an axis on which the mask does not change.
        alike = [
            a for a, n in enumerate(stack) if n > 1 and (not mask or mask.values.shape[a] == 1)
        ]
        if self.can_batch and alike:
            mask = mask and replace(mask, values=mask.values[(0,) * len(stack)])
            box = self.box(mask and _loaded(mask), plane[1:]) or whole_box(plane[1:])
            plane = (plane[0], *(side.stop - side.start for side in box))
            device = self._device(image, math.prod((*stack, *plane)), mask)
            # A masked solve iterates until all its channels are done. That saves the CPU no time.
            if device != CPU or mask is None or self.margin is None:
                axis, size = max(alike, key=stack.__getitem__), batch_size(plane, device)
        for batch in batches(stack, axis, size):
            if batch.planes == 1 or (self.can_batch and self.can_batch(batch.of(image))):
                yield batch, device
            else:
                yield from ((each, None) for each in batch.singly())

    def _device(self, image: Array, samples: int, mask: Placed | None) -> torch.device:
        work = samples / _MASKED_GPU_FACTOR if mask else samples
        return choose_device(self.device, image, self.working, work)

    def _storing(self, target: Any, result: Tensor, part: Array) -> Callable[[], None]:
        """Start to fetch a result. The function that is returned writes it into `target`."""
        fetched = (lambda: result) if isinstance(target, Tensor) else start_download(result)
        original = part if self.keeps_values else None
        if target.ndim == self.ndim + 1:
            return lambda: write(target, fetched(), original)

        def store() -> None:
            values = fetched().unflatten(0, (len(target), -1))
            # One write takes all planes of a single channel, or else all channels of a plane.
            rows: Any = [np.s_[:, 0]] if target.shape[1] == 1 else range(len(target))
            for row in rows:
                write(target[row], values[row], None if original is None else original[row])

        return store

    def box(self, mask: Placed | None, shape: Sequence[int]) -> Box | None:
        """The part to work on, if there is any."""
        if mask is None or self.margin is None:
            return whole_box(shape)
        return mask.box(shape, self.margin, self.grid)

    def _boxes(self, mask: Placed | None, shape: Sequence[int]) -> Iterable[Box]:
        if self.apart and mask and self.margin is not None and mask.extent == tuple(shape):
            return separate_boxes(mask.values[0], self.margin)
        return [box] if (box := self.box(mask, shape)) else []

    def _run(
        self, values: Array, mask: Placed | None, companions: list[Placed], device: torch.device
    ) -> Tensor:
        shape = values.shape[-self.ndim :]
        tracking = isinstance(values, Tensor) and torch.is_grad_enabled()
        batched = {"planes": len(values)} if values.ndim > self.ndim + 1 else {}
        keeps_integers = self.takes_counts and device == CPU and self.working == torch.float32

        def joined(array: Array) -> Array:
            return array.reshape(math.prod(array.shape[:2]), *array.shape[2:]) if batched else array

        def pixels(array: Array) -> Tensor:
            if batched:  # A source of one channel serves for all.
                array = joined(broadcast(array, (*values.shape[:2], *array.shape[2:])))
            if not (keeps_integers and array.dtype in _COUNTS):
                return to_tensor(array, self.working, device)
            if self.takes_views and has_plain_rows(array):
                return torch.from_numpy(array)
            return to_tensor(array, _COUNTS[array.dtype])

        def companion(placed: Placed) -> Tensor | Patch:
            array = placed.values
            if not tracking and isinstance(array, Tensor) and array.requires_grad:
                array = array.detach()  # Detaching all would drop forward derivatives too.
            if isinstance(placed, Patch):
                return Patch(pixels(array), placed.origin)
            return to_tensor(joined(array), self.working, device, placed.margins(shape), math.nan)

        with torch.set_grad_enabled(tracking):
            inside = mask and to_tensor(mask.values, torch.bool, device, mask.margins(shape))
            others = map(companion, companions)
            return cast(Tensor, self.procedure(pixels(values), inside, *others, **batched))

    def lazily(
        self,
        image: da.Array,
        dtype: Any,
        channels: int,
        mask: Placed | None = None,
        companions: Sequence[Placed] = (),
    ) -> da.Array:
        """The result for a dask array, with `channels` channels."""
        mask, others = mask and _as_lazy(mask), [_as_lazy(each) for each in companions]
        boxed = mask is not None and self.margin is not None  # Its solve needs the box at once.
        if boxed or fits_a_task(image, self.ndim + 1, self.working.itemsize):
            return self._by_planes(image, dtype, channels, mask, others)
        batch = image.shape[: -self.ndim - 1]
        planes = [
            self._by_tiles(image[i], dtype, mask and mask.plane(i), [p.plane(i) for p in others])
            for i in np.ndindex(batch)
        ]
        return da.stack(planes).reshape(*batch, *planes[0].shape)

    def _by_planes(
        self,
        image: da.Array,
        dtype: Any,
        channels: int,
        mask: Placed | None,
        companions: Sequence[Placed],
    ) -> da.Array:
        """Each task gets whole planes, and treats them as it would in memory."""
        lead = image.ndim - self.ndim - 1
        plane_bytes = math.prod(image.shape[lead:]) * self.working.itemsize
        batch_chunks = image.chunks[:lead]
        if math.prod(image.chunksize[:lead]) * plane_bytes > chunk_limit():
            batch_chunks = _split_batch(batch_chunks, max(chunk_limit() // plane_bytes, 1))

        def whole_planes(array: Array) -> da.Array:
            sizes = [c if n > 1 else (1,) for c, n in zip(batch_chunks, array.shape, strict=False)]
            return da.rechunk(array, (*sizes, *[-1] * (self.ndim + 1)))

        placed = [*companions, mask] if mask else companions
        places, masked = [(type(each), each.origin) for each in placed], mask is not None

        def task(block: Any, *blocks: Any, window: Any) -> Any:
            shape = (*block.shape[:lead], channels, *block.shape[lead + 1 :])
            out = copy_as(block, dtype) if masked else np.empty(shape, dtype)
            others = [kind(b, origin) for b, (kind, origin) in zip(blocks, places, strict=True)]
            self.into(out, block, others.pop() if masked else None, others)
            return out

        arrays = [whole_planes(array) for array in (image, *(each.values for each in placed))]
        chunks = (*batch_chunks, (channels,), *arrays[0].chunks[lead + 1 :])
        return map_tasks("planes", task, *arrays, chunks=chunks, dtype=dtype)

    def _by_tiles(
        self, plane: da.Array, dtype: Any, mask: Placed | None, companions: Sequence[Placed]
    ) -> da.Array:
        """The procedure gets dask arrays, and so builds a graph over the tiles of one plane."""
        working = numpy_dtype(self.working)
        limit = piece_limit() * plane.itemsize // working.itemsize
        plane = plane.rechunk((-1, *["auto"] * self.ndim), block_size_limit=limit)
        tiles = (-1, *plane.chunks[1:])

        def load(each: Placed, dtype: Any, fill: float) -> da.Array | Patch:
            values = da.asarray(each.values).astype(dtype)
            values = padded(values, each.margins(plane.shape[1:]), fill).rechunk(tiles)
            return Patch.covering(values) if isinstance(each, Patch) else values

        others = [load(each, working, math.nan) for each in companions]
        token = TASK_DEVICE.set(self.device)
        try:
            result = self.procedure(
                plane.astype(working), mask and load(mask, bool, False), *others
            )
        finally:
            TASK_DEVICE.reset(token)

        def task(values: Any, before: Any = None, *, window: Any) -> Any:
            out = np.empty(values.shape, dtype)
            write(out, to_tensor(values, self.working), before)
            return out

        # Only 64-bit values lose bits in the working dtype, so only they need the input again.
        loses_bits = self.keeps_values and plane.itemsize >= 8 and plane.dtype != working
        originals = [plane] if loses_bits else []
        return map_tasks("store", task, da.rechunk(result, tiles), *originals, dtype=dtype)


def _split_batch(chunks: Any, planes: int) -> Any:
    """Split batch chunks so that none holds more than `planes` planes."""
    limits = [*[1] * (len(chunks) - 1), planes]
    return tuple(
        tuple(min(limit, size - start) for size in sizes for start in range(0, size, limit))
        for sizes, limit in zip(chunks, limits, strict=False)
    )


def _loaded(placed: Placed) -> Placed:
    return replace(placed, values=to_numpy(placed.values)) if is_lazy(placed.values) else placed


def _as_lazy(placed: Placed) -> Placed:
    if is_lazy(placed.values):
        return placed
    return replace(placed, values=da.from_array(to_numpy(placed.values)))
