"""Which planes of a stack are worked on together, and how they are laid out for that.

A batch of planes is handed to a procedure as one array of ``planes · channels`` channels, plane
after plane. Gradient and solve treat every channel alone, so they need not know of it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from napari_gfc.arrays.kinds import Array, broadcast

_CPU_SAMPLES = 2**19  # A batch's few float32 arrays then stay in cache.
_GPU_SAMPLES = 2**25  # This keeps any card busy, and leaves further batches to overlap with.
_UNKNOWN_GPU_SAMPLES = 2**23  # For a device that does not tell its free memory.
_GPU_BYTES_PER_SAMPLE = 40 * 4  # On a GPU every intermediate value is a whole array.


class Batch(NamedTuple):
    """Planes that follow each other along one axis of ``(*batch, channels, *solved)``."""

    first: tuple[int, ...]
    axis: int = 0
    planes: int = 1

    def singly(self) -> list["Batch"]:
        """A batch for each of the planes."""
        before, (start, *after) = self.first[: self.axis], self.first[self.axis :]
        return [Batch((*before, start + offset, *after)) for offset in range(self.planes)]

    def of(self, array: Array) -> Array:
        """A view of ``(channels, *solved)``, or for several planes ``(planes, channels, *solved)``.

        An axis of length 1 serves all planes.
        """
        index: list[int | slice] = [i % n for i, n in zip(self.first, array.shape, strict=False)]
        if self.planes == 1:
            return array[tuple(index)]
        start = self.first[self.axis] % array.shape[self.axis]
        index[self.axis] = slice(start, start + self.planes)
        part = array[tuple(index)]
        return broadcast(part, (self.planes, *part.shape[1:]))


def batches(shape: Sequence[int], axis: int, size: int) -> Iterator[Batch]:
    """Cover the batch axes, of this shape, with runs of up to `size` planes along `axis`."""
    if not shape:
        yield Batch(())
        return
    for others in np.ndindex(*shape[:axis], *shape[axis + 1 :]):
        for start in range(0, shape[axis], size):
            yield Batch(
                (*others[:axis], start, *others[axis:]), axis, min(size, shape[axis] - start)
            )


def batch_size(plane_shape: Sequence[int], device: torch.device) -> int:
    """How many such planes suit the CPU's cache, or a GPU's memory."""
    if device.type == "cpu":
        samples = _CPU_SAMPLES
    elif device.type == "cuda":
        free = torch.cuda.mem_get_info(device)[0]
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        samples = min((free + reusable) // _GPU_BYTES_PER_SAMPLE, _GPU_SAMPLES)
    else:
        samples = _UNKNOWN_GPU_SAMPLES
    return max(samples // math.prod(plane_shape), 1)
