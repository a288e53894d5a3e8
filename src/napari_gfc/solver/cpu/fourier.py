"""Fourier transforms of 32 real lines at once, in a buffer that stays in cache.

An element of the buffer is one position on every line: sixteen lines are its real
parts and sixteen its imaginary parts. All steps are linear over the complex numbers
and add up to a real transform, so the two halves come out apart again.
"""

import math
from typing import Any

from numpy.typing import NDArray

from napari_gfc.solver.cpu.lanes import LANES, load, store, transpose
from napari_gfc.solver.cpu.runtime import compiled, inlined

BLOCK = 2 * LANES

_SIN_60 = math.sin(math.pi / 3)
_COS_72, _SIN_72 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS_144, _SIN_144 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)

Array = NDArray[Any]


@inlined
def _get(buffer: Array, at: int) -> Any:
    return load(buffer, at * BLOCK), load(buffer, at * BLOCK + LANES)


@inlined
def _put(buffer: Array, at: int, real: Any, imaginary: Any) -> None:
    store(buffer, at * BLOCK, real)
    store(buffer, at * BLOCK + LANES, imaginary)


@inlined
def _turn(buffer: Array, at: int, real: Any, imaginary: Any, root: complex) -> None:
    """Write an element, multiplied by a root of unity that is not −1."""
    if root.imag != 0:
        real, imaginary = (
            real * root.real - imaginary * root.imag,
            real * root.imag + imaginary * root.real,
        )
    _put(buffer, at, real, imaginary)


@compiled
def _fft(buffer: Array, passes: Array, roots: Array) -> None:
    """Transform in place by decimation in frequency. The result is in digit-reversed order."""
    for number in range(len(passes)):
        radix, span = passes[number, 0], passes[number, 1]
        gap, stride = span // radix, len(roots) // span
        for first in range(passes[number, 2], passes[number, 3], span):
            for position in range(gap):
                a, k = first + position, position * stride
                b, c, d, e = a + gap, a + 2 * gap, a + 3 * gap, a + 4 * gap
                (ar, ai), (br, bi) = _get(buffer, a), _get(buffer, b)
                if radix == 4:
                    (cr, ci), (dr, di) = _get(buffer, c), _get(buffer, d)
                    pr, pi, qr, qi = ar + cr, ai + ci, ar - cr, ai - ci
                    sr, si, tr, ti = br + dr, bi + di, br - dr, bi - di
                    _put(buffer, a, pr + sr, pi + si)
                    _turn(buffer, b, qr + ti, qi - tr, roots[k])
                    _turn(buffer, c, pr - sr, pi - si, roots[2 * k])
                    _turn(buffer, d, qr - ti, qi + tr, roots[3 * k])
                elif radix == 2:
                    _put(buffer, a, ar + br, ai + bi)
                    _turn(buffer, b, ar - br, ai - bi, roots[k])
                elif radix == 3:
                    cr, ci = _get(buffer, c)
                    sr, si, tr, ti = br + cr, bi + ci, (br - cr) * _SIN_60, (bi - ci) * _SIN_60
                    pr, pi = ar - sr * 0.5, ai - si * 0.5
                    _put(buffer, a, ar + sr, ai + si)
                    _turn(buffer, b, pr + ti, pi - tr, roots[k])
                    _turn(buffer, c, pr - ti, pi + tr, roots[2 * k])
                else:
                    (cr, ci), (dr, di), (er, ei) = _get(buffer, c), _get(buffer, d), _get(buffer, e)
                    sr, si, tr, ti = br + er, bi + ei, br - er, bi - ei
                    ur, ui, vr, vi = cr + dr, ci + di, cr - dr, ci - di
                    _put(buffer, a, ar + sr + ur, ai + si + ui)
                    pr, pi = ar + sr * _COS_72 + ur * _COS_144, ai + si * _COS_72 + ui * _COS_144
                    qr, qi = tr * _SIN_72 + vr * _SIN_144, ti * _SIN_72 + vi * _SIN_144
                    _turn(buffer, b, pr + qi, pi - qr, roots[k])
                    _turn(buffer, e, pr - qi, pi + qr, roots[4 * k])
                    pr, pi = ar + sr * _COS_144 + ur * _COS_72, ai + si * _COS_144 + ui * _COS_72
                    qr, qi = tr * _SIN_144 - vr * _SIN_72, ti * _SIN_144 - vi * _SIN_72
                    _turn(buffer, c, pr + qi, pi - qr, roots[2 * k])
                    _turn(buffer, d, pr - qi, pi + qr, roots[3 * k])


@compiled
def _mix(source: Array, target: Array, picks: Array, weights: Array, start: int, stop: int) -> None:
    """Make each element of `target` a weighted sum of two elements of `source`."""
    for row in range(start, stop):
        v, w = weights[row, 0], weights[row, 1]
        ar, ai = _get(source, picks[row, 0])
        real, imaginary = ar * v.real - ai * v.imag, ar * v.imag + ai * v.real
        if w.real != 0 or w.imag != 0:
            br, bi = _get(source, picks[row, 1])
            real, imaginary = (
                real + br * w.real - bi * w.imag,
                imaginary + br * w.imag + bi * w.real,
            )
        _put(target, row - start, real, imaginary)


@compiled
def _copy(source: Array, walk: Any, target: Array, path: Any, lines: int, length: int) -> None:
    """Copy up to sixteen lines. `walk` and `path` are (origin, line stride, position stride)."""
    (at, across, along), (to, to_across, to_along) = walk, path
    if lines < LANES or length < LANES:
        for line in range(lines):
            for i in range(length):
                target[to + line * to_across + i * to_along] = source[
                    at + line * across + i * along
                ]
    elif across == to_across:
        for i in range(length):
            store(target, to + i * to_along, load(source, at + i * along))
    else:
        for tile in range(0, length, LANES):
            i = min(tile, length - LANES)
            step, pitch = across * along, to_across * to_along  # One of each pair is 1.
            transpose(source, at + i * along, step, target, to + i * to_along, pitch)


@compiled
def transform_blocks(
    source: Array, target: Array, walk: Any, plan: Any, buffers: Any, start: int, stop: int
) -> None:
    """Run a `Plan` on blocks of lines, from one flat array to another or to the same.

    `walk` is (lines in a slab, length of a line, line stride, position stride).
    """
    lines, length, across, along = walk
    picks, weights, bounds, passes, roots = plan
    blocks = (lines + BLOCK - 1) // BLOCK
    for block in range(start, stop):
        first = block % blocks * BLOCK
        origin = block // blocks * lines * length + first * across
        count = min(BLOCK, lines - first)
        held, spare = buffers
        if count < BLOCK:
            for i in range(length * BLOCK):
                held[i] = 0
        for lane in range(0, count, LANES):
            outer, inner = (origin + lane * across, across, along), (lane, 1, BLOCK)
            _copy(source, outer, held, inner, min(LANES, count - lane), length)
        for stage in range(len(bounds) - 1):
            if stage:
                _fft(held, passes, roots)
            _mix(held, spare, picks, weights, bounds[stage], bounds[stage + 1])
            held, spare = spare, held
        for lane in range(0, count, LANES):
            outer, inner = (origin + lane * across, across, along), (lane, 1, BLOCK)
            _copy(held, inner, target, outer, min(LANES, count - lane), length)
