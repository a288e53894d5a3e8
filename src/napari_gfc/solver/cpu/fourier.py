"""Fourier transforms of a block of real lines at once, in a buffer that stays in cache.

A slot of the buffer is one position on every line: half the lines are its real parts and
the rest its imaginary parts. All steps are linear over the complex numbers and add up to a
real transform, so the two halves come out apart again. `plans` says what the steps are.
"""

import itertools
from typing import Any

import numpy as np

from napari_gfc.solver.cpu.butterflies import Complex, dft
from napari_gfc.solver.cpu.jit.lanes import DOUBLE, LANES, Value, lane_numbers, shuffle, smaller
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.tracing import count, either, traced, when
from napari_gfc.solver.cpu.plans import BLOCK, MIX, PAIRS, PRIMES, RADICES
from napari_gfc.solver.cpu.rows import across


@traced
def transform_blocks(
    plan: Any,
    source: Memory,
    target: Memory,
    buffers: Memory,
    share: Value,
    start: Value,
    stop: Value,
    *,
    rows: bool,
) -> None:
    """Run a `Plan` on blocks of lines, from one array to another or to the same.

    The lines are the rows of ``(slabs, lines, length)``, or the columns of
    ``(slabs, length, lines)``.
    """
    (input_slots, output_slots, zero_slots, *program), buffer = plan, buffers.row(share)
    lines, length = source.shape[1:] if rows else source.shape[:0:-1]
    blocks, copy = (lines + (BLOCK - 1)) // BLOCK, _copy_rows if rows else _copy_columns
    for block in count(start, stop):
        first = block % blocks * BLOCK
        origin = block // blocks * lines * length + first * (length if rows else 1)
        for slot in count(0, zero_slots.shape[0]):
            _store(buffer + zero_slots[slot], Complex(0, 0))
        copy(source + origin, lines - first, buffer, input_slots, inwards=True)
        coming = [target + origin, source + (origin + BLOCK * length)] if rows else []
        _run(buffer, _Prefetcher(coming, BLOCK * length), *program)
        copy(target + origin, lines - first, buffer, output_slots, inwards=False)


class _Prefetcher:
    """Brings the first `length` samples of some arrays into cache, while butterflies compute."""

    def __init__(self, arrays: list[Memory], length: Value) -> None:
        self._arrays, self._length, self._done = arrays, length, Variable(length * 0)

    def advance(self, slots: int) -> None:
        """Prefetch a quarter of what these slots hold, as a transform has about four passes."""
        if self._arrays:
            line = 8 if self._arrays[0].element == DOUBLE else 16  # Samples in a cache line.
            offsets = range(0, slots * BLOCK // 4, line)
            with when(self._done.value < self._length):
                for array, offset in itertools.product(self._arrays, offsets):
                    array.prefetch(self._done.value + offset)
                self._done.value += len(offsets) * line


def _load(slot: Memory) -> Complex:
    return Complex(slot.read(), slot.read(LANES))


def _store(slot: Memory, value: Complex) -> None:
    slot.write(0, value.real)
    slot.write(LANES, value.imag)


def _run(
    buffer: Memory, ahead: _Prefetcher, steps: Memory, groups: Memory, weights: Memory
) -> None:
    for step in count(0, steps.shape[0]):
        kind, start, stop, matrix = (steps[4 * step + i] for i in range(4))
        with when(kind >= PRIMES[0]):
            for group in count(start, stop):
                first, gap, own = (groups[3 * group + i] for i in range(3))
                _prime_butterfly(buffer + first, gap, kind, weights + 2 * matrix)
                with when(own >= 0):
                    for i in count(1, kind):
                        slot = buffer + (first + i * gap)
                        _store(slot, _load(slot) * _weight(weights + 2 * own, i))
        for radix in (MIX, *RADICES):
            with when(kind == radix):
                for group in count(start, stop):
                    first, gap, own = (groups[3 * group + i] for i in range(3))
                    slots = [buffer + (first + i * gap) for i in range(radix or 2)]
                    ahead.advance(len(slots))
                    if radix == MIX:
                        _mix(slots, weights + 2 * own)
                    else:
                        _butterfly(slots, weights + 2 * own, own >= 0)


def _weight(weights: Memory, index: Any) -> Complex:
    return Complex(weights[2 * index], weights[2 * index + 1])


def _mix(pair: list[Memory], matrix: Memory) -> None:
    first, second = map(_load, pair)
    for row, slot in enumerate(pair):
        _store(slot, first * _weight(matrix, 2 * row) + second * _weight(matrix, 2 * row + 1))


def _butterfly(slots: list[Memory], twiddles: Memory, has_twiddles: Value) -> None:
    values = dft([_load(slot) for slot in slots])
    for twiddled in either(has_twiddles):
        for i, (slot, value) in enumerate(zip(slots, values, strict=True)):
            _store(slot, value * _weight(twiddles, i) if twiddled and i else value)


def _prime_butterfly(first: Memory, gap: Value, prime: Value, matrix: Memory) -> None:
    """`butterflies.dft` for an odd prime, as a product with a matrix."""
    half, pairs = prime // 2, Memory.scratch(PRIMES[-1] * BLOCK, first.element)
    zeroth = _load(first)
    total = _Sum(zeroth)
    for j in count(0, half):
        low, high = _load(first + (j + 1) * gap), _load(first + (prime - 1 - j) * gap)
        _store(pairs + 2 * j * BLOCK, even := low + high)
        _store(pairs + (2 * j + 1) * BLOCK, low - high)
        total.add(even, 1)
    _store(first, total.value)
    for run in count(0, half, PAIRS):
        sums = [(_Sum(zeroth), _Sum(zeroth * 0.0)) for _ in range(PAIRS)]
        for j in count(0, half):
            even, odd = _load(pairs + 2 * j * BLOCK), _load(pairs + (2 * j + 1) * BLOCK)
            for k, (cosines, sines) in enumerate(sums):
                weight = _weight(matrix, run * half + j * PAIRS + k)
                cosines.add(even, weight.real)
                sines.add(odd, weight.imag)
        for k, (cosines, sines) in enumerate(sums, 1):
            with when(run + k <= half):
                _store(first + (run + k) * gap, cosines.value + sines.value.rotated(1, 4))
                _store(first + (prime - run - k) * gap, cosines.value - sines.value.rotated(1, 4))


class _Sum:
    """A running sum of complex lanes."""

    def __init__(self, first: Complex) -> None:
        self._real, self._imag = Variable(first.real), Variable(first.imag)

    @property
    def value(self) -> Complex:
        return Complex(self._real.value, self._imag.value)

    def add(self, lanes: Complex, factor: Any) -> None:
        self._real.value += lanes.real * factor
        self._imag.value += lanes.imag * factor


def _copy_rows(
    array: Memory, lines: Value, buffer: Memory, slots: Memory, *, inwards: bool
) -> None:
    """If there are too few rows to fill a block, the last one is repeated."""
    length = array.shape[2]
    for half in count(0, BLOCK, LANES):
        rows = [array + smaller(half + i, lines - 1) * length for i in range(LANES)]
        for window in across(length):
            places = [slots[window.start + i] + half for i in range(LANES)]
            if inwards:
                tile = transposed([window.read(row) for row in rows])
                for place, lanes in zip(places, tile, strict=True):
                    buffer.write(place, lanes)
            else:
                tile = transposed([buffer.read(place) for place in places])
                for row, lanes in zip(rows, tile, strict=True):
                    window.write(row, lanes)


def _copy_columns(
    array: Memory, lines: Value, buffer: Memory, slots: Memory, *, inwards: bool
) -> None:
    _, length, pitch = array.shape
    for full in either(lines >= BLOCK):
        for i in count(0, length):
            for half in (0, LANES):
                only = None if full else lane_numbers() + half < lines
                if inwards:
                    buffer.write(slots[i] + half, array.read(i * pitch + half, only))
                else:
                    array.write(i * pitch + half, buffer.read(slots[i] + half), only)


def transposed(tile: list[Value]) -> list[Value]:
    """Transpose each square of 4 × 4, and then the squares: few shuffles cross 128 bits."""
    tile = [row for i in range(0, LANES, 4) for row in _shuffled(tile[i : i + 4], 1)]
    columns = [_shuffled(tile[i::4], 4) for i in range(4)]
    return [column[i] for i in range(LANES // 4) for column in columns]


def _shuffled(rows: list[Value], width: int) -> list[Value]:
    """Transpose squares of cells that are `width` lanes wide, by perfect shuffles."""
    half, cells = len(rows) // 2, np.arange(2 * LANES).reshape(2, -1, 2, len(rows) // 2, width)
    orders = cells.transpose(2, 1, 3, 0, 4).reshape(2, LANES).tolist()
    for _ in range(half.bit_length()):
        rows = [shuffle(rows[i], order, rows[i + half]) for i in range(half) for order in orders]
    return rows
