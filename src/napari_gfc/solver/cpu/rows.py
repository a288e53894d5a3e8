"""Looping over an array's rows a vector at a time, with masked lanes at their ends."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from napari_gfc.solver.cpu.jit.lanes import LANES, Value, lane_numbers, where
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.tracing import count, either


class Side(NamedTuple):
    """The offset of a neighbour: the samples from this row to its `row`, and its `column`."""

    row: Any = 0
    column: int = 0


HERE = Side()
_PREFETCH_DISTANCE = 1024  # Samples. A processor's own prefetching stops at the end of each page.


@dataclass(frozen=True)
class Window:
    """Lanes of a row from `start` on. `length` is the row's, or `None` away from its ends."""

    start: Value
    length: Value | None

    def read(self, row: Memory, side: Side = HERE, beyond: Any = 0) -> Value:
        """These lanes of a row, or their neighbours. Off the row's ends they are `beyond`."""
        return row.read(self.start + side.row + side.column, self.within(side.column), beyond)

    def stream(self, row: Memory) -> Value:
        """`read` with prefetching, for a loop that goes straight through memory."""
        row.prefetch(self.start + _PREFETCH_DISTANCE)
        return self.read(row)

    def write(self, row: Memory, lanes: Any) -> None:
        row.write(self.start, lanes, self.within())

    def within(self, shift: int = 0) -> Value | None:
        """Which lanes lie on the row; `None` if all do."""
        if self.length is None:
            return None
        columns = lane_numbers() + (self.start + shift)
        return (columns >= 0) & (columns < self.length)

    def only(self, lanes: Value) -> Value:
        """With zeros off the row's end."""
        return lanes if (within := self.within()) is None else where(within, lanes, 0)


def across(length: Value, start: Any = 0, stop: Any = None, reach: int = 0) -> Iterator[Window]:
    """Loop over a row, or a part of it, to read up to `reach` columns to either side.

    The body is traced twice: without any checks, and with them for the row's ends.
    """
    for first in count(start, length if stop is None else stop, LANES):
        for interior in either((first >= reach) & (first + (LANES + reach) <= length)):
            yield Window(first, None if interior else length)


def position(shape: Sequence[Value], row: Value) -> list[Value]:
    """The indices of a row on all axes but the last, from its flat number."""
    indices: list[Value] = []
    for length in reversed(shape[1:-1]):
        indices.insert(0, row % length)
        row //= length
    return [row, *indices] if len(shape) > 1 else []


def sides(shape: Sequence[Value], row: Value) -> list[tuple[Side, Side]]:
    """The two neighbours along each axis. At a border, a row is its own neighbour."""
    pairs, stride = [(Side(0, -1), Side(0, 1))], shape[-1]
    for index, length in zip(position(shape, row)[::-1], shape[-2::-1], strict=True):
        back, ahead = where(index > 0, -stride, 0), where(index < length - 1, stride, 0)
        pairs.insert(0, (Side(back), Side(ahead)))
        stride *= length
    return pairs
