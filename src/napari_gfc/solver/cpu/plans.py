"""Cosine, sine and Hartley transforms, written as tables round a complex FFT.

Each is a mix, a discrete Fourier transform and another mix. In a mix, every output
is a weighted sum of at most two inputs.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

Array = NDArray[Any]

_CACHED = 192  # The elements that the first cache holds with ease.


class Plan(NamedTuple):
    """Mixes, one after the other in `picks` and `weights`, with an FFT between each two."""

    picks: Array
    weights: Array
    bounds: Array
    passes: Array
    roots: Array


class _Mix(NamedTuple):
    picks: Array
    weights: Array


def _mix(pick: Array, weight: Any = 1, other_pick: Any = 0, other_weight: Any = 0) -> _Mix:
    columns = np.broadcast_arrays(pick, other_pick, weight, other_weight)
    return _Mix(np.stack(columns[:2], 1), np.stack(columns[2:], 1).astype(complex))


def _cosine(n: int, inverse: bool) -> tuple[_Mix, _Mix]:
    """Makhoul (1980): even samples upwards, odd ones downwards, then a quarter-sample shift."""
    k = np.arange(n)
    order = np.concatenate([k[::2], k[1::2][::-1]])
    shift = np.exp(-0.5j * np.pi * k / n)
    if inverse:
        spectrum = _mix(k, shift.conj() / n, -k % n, -1j * shift.conj() / n * (k > 0))
        return spectrum, _mix(-np.argsort(order) % n)
    return _mix(order), _mix(k, shift / 2, -k % n, shift.conj() / 2)


def _sine(n: int, inverse: bool) -> tuple[_Mix, _Mix]:
    """The transform of the odd extension 0, x, 0, −reversed x."""
    k = np.arange(n)
    signs = np.r_[0, np.ones(n), 0, -np.ones(n)]
    return _mix(np.r_[0, k, 0, k[::-1]], signs), _mix(k + 1, 1j / (n + 1) if inverse else 0.5j)


def _hartley(n: int, inverse: bool) -> tuple[_Mix, _Mix]:
    k = np.arange(n)
    scale = 0.5 / n if inverse else 0.5
    return _mix(k), _mix(k, (1 + 1j) * scale, -k % n, (1 - 1j) * scale)


def _bluestein(before: _Mix, after: _Mix, size: int) -> list[_Mix]:
    """Write a transform of awkward length as a convolution with a chirp, of length `size`."""
    n, k = len(before.picks), np.arange(size)
    chirp = np.exp(-1j * np.pi * (k[:n] ** 2 % (2 * n)) / n)
    kernel = np.concatenate([chirp, np.zeros(size - 2 * n + 1), chirp[:0:-1]]).conj()
    padding = ((0, size - n), (0, 0))
    return [
        _Mix(np.pad(before.picks, padding), np.pad(before.weights * chirp[:, None], padding)),
        _mix(k, scipy.fft.fft(kernel) / size),
        _Mix(-after.picks % size, after.weights * chirp[after.picks]),
    ]


def _radices(size: int) -> list[int]:
    radices = []
    for radix in (4, 5, 3, 2):
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    return radices


def _passes(radices: list[int], start: int, stop: int) -> Iterator[tuple[int, int, int, int]]:
    """Each pass as (radix, span, start, stop), in an order that finishes a stretch in cache."""
    span = stop - start
    for done, radix in enumerate(radices, 1):
        yield radix, span, start, stop
        span //= radix
        if stop - start > _CACHED:
            for first in range(start, stop, span):
                yield from _passes(radices[done:], first, first + span)
            return


def make_plan(length: int, boundary: str, dtype: Any, *, inverse: bool) -> Plan:
    """Plan the transform that diagonalises a second difference with this boundary."""
    before, after = {"free": _cosine, "zero": _sine, "periodic": _hartley}[boundary](
        length, inverse
    )
    mixes, size = [before, after], len(before.picks)
    if scipy.fft.next_fast_len(size, real=True) != size:
        size = scipy.fft.next_fast_len(2 * size - 1, real=True)
        mixes = _bluestein(before, after, size)
    radices = _radices(size)
    slot = np.arange(size).reshape(radices).T.ravel()  # Where the FFT leaves each frequency.
    complex_dtype = np.result_type(dtype, np.complex64)
    return Plan(
        picks=np.concatenate([mixes[0].picks] + [slot[mix.picks] for mix in mixes[1:]]),
        weights=np.concatenate([mix.weights for mix in mixes]).astype(complex_dtype),
        bounds=np.cumsum([0] + [len(mix.picks) for mix in mixes]),
        passes=np.array(list(_passes(radices, 0, size)), np.intp).reshape(-1, 4),
        roots=np.exp(-2j * np.pi * np.arange(size) / size).astype(complex_dtype),
    )
