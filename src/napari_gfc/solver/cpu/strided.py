"""Planes as they lie in the caller's memory: cropped, and maybe with interleaved channels."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import LANES, Value, lane_numbers, shuffle
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.rows import Window, across


class Rows(NamedTuple):
    """A plane whose rows hold `channels` side by side, in pixels that are `step` apart."""

    shape: tuple[int, ...]
    numbers: HostArray
    """The shape, and the strides of all axes but the last. One array is quickest to pass."""
    channels: int
    step: int

    def describe(self, plane: HostArray) -> tuple[Any, ...]:
        """What a loop needs to make a `Strided`: the first sample, and the `numbers`."""
        return plane[(slice(1),) * plane.ndim], self.numbers


def rows_of(plane: HostArray) -> Rows | None:
    """Read the layout of ``(channels, *solved)``, if it is planar, RGB or RGBA."""
    return _rows(plane.shape, plane.strides, plane.itemsize)


@functools.lru_cache(64)
def _rows(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> Rows | None:
    if any(stride < 0 or stride % itemsize for stride in strides):
        return None
    *outer, step = (stride // itemsize for stride in strides)
    if step == 1 or shape[-1] == 1:
        return Rows(shape, np.array([*shape, *outer], np.int64), 1, 1)
    if shape[0] == 3 and strides[0] == itemsize and step in (3, 4):
        shape = 1, *shape[1:]
        return Rows(shape, np.array([*shape, *outer], np.int64), 3, step)
    return None


class Strided(NamedTuple):
    """A `Rows` plane in a traced loop. A read gives all samples of a window's pixels."""

    first: Memory
    shape: tuple[Value, ...]
    strides: tuple[Value, ...]
    channels: int
    step: int

    @classmethod
    def of(cls, described: Any, channels: int = 1, step: int = 1) -> "Strided":
        first, table = described
        ndim = len(first.shape)
        numbers = tuple(table[i] for i in range(2 * ndim - 1))
        shape, strides = numbers[:ndim], numbers[ndim:]
        last = sum((n - 1) * stride for n, stride in zip(shape, (*strides, step), strict=True))
        return cls(first.spanning(last + channels), shape, strides, channels, step)

    @property
    def holds_integers(self) -> bool:
        return self.first.floats is not self.first.element

    def row(self, indices: Sequence[Any]) -> Memory:
        """The row that has these indices on all axes but the last."""
        return self.first + sum(i * n for i, n in zip(indices, self.strides, strict=True))

    def windows(self, reach: int = 0) -> Iterator[Window]:
        """`across` a row. Its last pixel may lack a fourth sample."""
        return across(self.shape[-1], reach=reach + self.step - self.channels)

    def read(self, row: Memory, window: Window, shift: int = 0, beyond: Any = 0) -> Value:
        """A window's pixels, or those `shift` further on. Off the row's ends they are `beyond`."""
        place, only = (window.start + shift) * self.step, self._existing(window, shift)
        return row.read(place, only, beyond, count=self.step * LANES)

    def write(self, row: Memory, window: Window, samples: Value) -> None:
        place, only = window.start * self.step, self._existing(window, 0)
        row.write(place, samples, only, count=self.step * LANES)

    def repeated(self, lanes: Value) -> Value:
        """Repeat each pixel's lane for each of its samples."""
        return shuffle(lanes, [i // self.step for i in range(self.step * LANES)])

    def split(self, samples: Value) -> list[Value]:
        """The lanes of each channel."""
        width = self.step * LANES
        return [shuffle(samples, range(own, width, self.step)) for own in range(self.channels)]

    def _existing(self, window: Window, shift: int) -> Value | None:
        """Which samples are colours on the row; `None` if all samples may be touched."""
        if (within := window.within(shift)) is None:
            return None
        return self.repeated(within) & (lane_numbers(self.step * LANES) % self.step < self.channels)
