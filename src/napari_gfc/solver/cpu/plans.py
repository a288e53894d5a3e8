"""Cosine, sine and Hartley transforms, written as tables of steps that work in place.

Each is a discrete Fourier transform with a mix before or after it. A mix makes ``x[k]`` a
weighted sum of ``x[k]`` and ``x[−k]``. Nothing is ever put in order: the planner keeps track
of where each value lies.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import LANES

BLOCK = 2 * LANES
"""The lines that are transformed at once. A *slot* of the buffer holds one sample of each."""

MIX = 0
"""Stands for a mix, where a step would have its radix."""

RADICES = range(10, 1, -1)
"""The sizes of unrolled butterflies. Larger ones are far from fitting in the registers."""

PRIMES = 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61
"""The sizes of butterflies that are products with a matrix."""

PAIRS = 3
"""How many rows of that matrix are taken at a time. Each gives a pair of frequencies."""

_SLOTS_IN_L1 = 6144 // BLOCK  # With room to spare.
_ALIASING_STRIDE = 256 // BLOCK  # Slots a multiple of this apart share few of that cache's sets.


class Plan(NamedTuple):
    """What `fourier` runs. Slots are given by where they start in the buffer."""

    input_slots: HostArray
    """The slot of each sample, and a spare one for the lanes beyond the last."""
    output_slots: HostArray
    zero_slots: HostArray
    """The slots that start at zero."""
    steps: HostArray
    """Each is a radix or `MIX`, the range of `groups` that it works on, and where a prime's matrix
    is among the `weights`."""
    groups: HostArray
    """Each is a first slot, the gap to its next, and where its `weights` are, or −1."""
    weights: HostArray
    """Complex numbers, as pairs of floats."""

    @property
    def buffer_length(self) -> int:
        """How many numbers the buffer must hold."""
        return int(self.input_slots[-1]) + BLOCK


class _Transform(NamedTuple):
    """Samples go to `input_slots` among `size` zeros. A mix has weights for x[k] and x[−k]."""

    size: int
    input_slots: HostArray
    before: tuple[Any, Any] | None
    after: tuple[Any, Any] | None
    output_slots: HostArray


def _cosine(n: int, inverse: bool) -> _Transform:
    """Makhoul (1980): even samples upwards, odd ones downwards, then a quarter-sample shift."""
    k = np.arange(n)
    folded, shift = np.where(k % 2, n - 1 - k // 2, k // 2), np.exp(-0.5j * np.pi * k / n)
    if inverse:
        spectrum = shift.conj() / n, np.where(k > 0, -1j * shift.conj() / n, 0)
        return _Transform(n, k, spectrum, None, -folded % n)
    return _Transform(n, folded, None, (shift / 2, shift.conj() / 2), k)


def _sine(n: int, inverse: bool) -> _Transform:
    """The transform of the odd extension 0, x, 0, −reversed x."""
    k, scale = np.arange(1, n + 1), 1j / (n + 1) if inverse else 0.5j
    return _Transform(2 * n + 2, k, (scale, -scale), None, k)


def _hartley(n: int, inverse: bool) -> _Transform:
    k, scale = np.arange(n), 0.5 / n if inverse else 0.5
    return _Transform(n, k, None, ((1 + 1j) * scale, (1 - 1j) * scale), k)


def is_fast_length(length: int) -> bool:
    """Whether a Fourier transform of this length has only small factors."""
    return math.prod(_radices(length)) == length


def cost(length: int) -> float:
    """The work of a transform of this length, in passes over one slot."""
    if is_fast_length(length):
        return length * sum(map(_pass_cost, _radices(length)))
    size = _chirp_size(length)
    return 2 * (cost(size) + size)


def _pass_cost(radix: int) -> float:
    """A product with a matrix takes longer as the matrix grows."""
    return 1 + radix / 10 if radix in PRIMES else 1


def _chirp_size(length: int) -> int:
    return scipy.fft.next_fast_len(2 * length - 1, real=True)


@functools.cache
def _radices(size: int) -> tuple[int, ...]:
    """The fewest passes, and of those the most even. Too large a prime factor is left out."""
    if prime := next((prime for prime in PRIMES if size % prime == 0), None):
        return *_radices(size // prime), prime
    options = [(radix, *_radices(size // radix)) for radix in RADICES if size % radix == 0]
    return min(options, key=lambda passes: (len(passes), sum(passes)), default=())


def _staggered(radices: Sequence[int]) -> HostArray:
    """Slots in order, with a gap wherever a butterfly's would all fall in one set of the cache."""
    slots = np.zeros(1, int)
    for radix in reversed(radices):
        stride = slots[-1] + 1
        if stride % _ALIASING_STRIDE == 0:
            stride += 1
        slots = np.add.outer(np.arange(radix) * stride, slots).ravel()
    return slots


class _Planner:
    """Collects steps. Its methods take the slot of each value, and give that of each result."""

    def __init__(self) -> None:
        self.end, self.used = 0, [np.zeros(0, int)]
        self.steps: list[tuple[int, int, int, int]] = []
        self.groups, self.weights = [np.zeros((0, 3), int)], [np.zeros(1, complex)]

    def transform(self, wanted: _Transform) -> tuple[HostArray, HostArray]:
        """Take new slots for a transform. Returns its input and output slots."""
        n, before, after = wanted.size, wanted.before, wanted.after
        size = n if is_fast_length(n) else _chirp_size(n)
        first = self.end + _staggered(_radices(size))
        self.end = first[-1] + 1
        self.used.append(first)
        if size == n:
            last = self._mix(self._fft(self._mix(first, before), _radices(n)), after)
            return first[wanted.input_slots], last[wanted.output_slots]
        # Bluestein: a transform of any other length is a convolution with a chirp.
        k, before, after = np.arange(n), before or (1, 0), after or (1, 0)
        chirp = np.exp(-1j * np.pi * (k**2 % (2 * n)) / n)
        kernel = np.concatenate([chirp, np.zeros(size - 2 * n + 1), chirp[:0:-1]]).conj()
        self._mix(first[:n], (before[0] * chirp, before[1] * chirp))
        spectrum = self._mix(self._fft(first, _radices(size)), (scipy.fft.fft(kernel) / size, 0))
        last = self._fft(spectrum, _radices(size)[::-1])[-k]
        self._mix(last, (after[0] * chirp, after[1] * chirp[-k]))
        return first[wanted.input_slots], last[wanted.output_slots]

    def _mix(self, slots: HostArray, weights: tuple[Any, Any] | None) -> HostArray:
        if weights is not None:
            own, other = (np.broadcast_to(each, slots.shape) for each in weights)
            k = np.arange(len(slots) // 2 + 1)
            k = k[np.argsort(slots[k])]
            matrices = np.stack([own[k], other[k], other[-k], own[-k]], 1)
            start = self._add_groups(slots[k], slots[-k] - slots[k], matrices, True)
            self.steps.append((MIX, start, start + len(k), 0))
        return slots

    def _fft(self, slots: HostArray, radices: Sequence[int]) -> HostArray:
        """Decimation in frequency. It leaves the frequencies with their digits reversed."""
        span, passes = len(slots), []
        for radix in radices:
            gap = span // radix
            members = np.arange(len(slots)).reshape(-1, radix, gap)[:, 0].ravel()
            members = members[np.argsort(slots[members])]
            twiddles = np.exp(-2j * np.pi / span * np.outer(members % gap, range(radix)))
            start = self._add_groups(
                slots[members], slots[gap] - slots[0], twiddles, members % gap > 0
            )
            passes.append(
                (radix, start, radix * int((slots < slots[gap]).sum()), self._matrix(radix))
            )
            span = gap
        # Passes over short stretches finish each stretch while it is in the L1 cache.
        for short, run in itertools.groupby(passes, lambda each: each[2] <= _SLOTS_IN_L1):
            together = list(run)
            stretch = max(each[2] for each in together) if short else len(slots)
            for first, (radix, start, _, matrix) in itertools.product(
                range(0, len(slots), stretch), together
            ):
                self.steps.append(
                    (radix, start + first // radix, start + (first + stretch) // radix, matrix)
                )
        return slots[np.arange(len(slots)).reshape(radices).T.ravel()]

    def _matrix(self, radix: int) -> int:
        """Keep a quarter of a prime's Fourier matrix, as ``(runs of rows, columns, PAIRS)``."""
        start, half = sum(map(len, self.weights)), np.arange(1, radix // 2 + 1)
        if radix in PRIMES:
            rows = 1 + np.arange(len(half) + -len(half) % PAIRS).reshape(-1, 1, PAIRS)
            self.weights.append(np.exp(2j * np.pi / radix * (rows * half[:, None] % radix)).ravel())
        return start

    def _add_groups(self, first: HostArray, gap: Any, weights: HostArray, weighted: Any) -> int:
        own = sum(map(len, self.weights)) + np.arange(len(weights)) * weights.shape[1]
        columns = np.broadcast_arrays(first * BLOCK, gap * BLOCK, np.where(weighted, own, -1))
        self.groups.append(np.stack(columns, 1))
        self.weights.append(weights.ravel())
        return sum(map(len, self.groups[:-1]))


def make_plan(lengths: Sequence[int], boundary: str, dtype: Any, *, inverse: bool) -> Plan:
    """Plan the transform that diagonalises a second difference, on each part of a line."""
    kind, planner = {"free": _cosine, "zero": _sine, "periodic": _hartley}[boundary], _Planner()
    parts = [planner.transform(kind(length, inverse)) for length in lengths]
    input_slots, output_slots = (
        np.concatenate([*ends, [planner.end] * LANES]) for ends in zip(*parts, strict=True)
    )
    return Plan(
        input_slots=input_slots * BLOCK,
        output_slots=output_slots * BLOCK,
        zero_slots=np.setdiff1d(np.concatenate(planner.used), input_slots) * BLOCK,
        steps=np.array(planner.steps, np.int64).reshape(-1, 4),
        groups=np.concatenate(planner.groups),
        weights=np.concatenate(planner.weights).view(float).astype(dtype),
    )
