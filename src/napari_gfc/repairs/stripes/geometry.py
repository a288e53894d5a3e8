"""Straightening a plane, so that its stripes run down the columns, and back.

Stripes may lean, and those of a light sheet fan out. With ``x`` and ``y`` counted from the plane's
centre, the stripe ``u`` lies at ``x = u + (slope + fan · u) · y``.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_gfc.arrays.kinds import SameT
from napari_gfc.chunked.pieces import Values

_LEAST_BLOCK, _MOST_BLOCKS = 16, 128
_TAPS = np.arange(-2, 4)
_PHASES = 32  # Fractions of a pixel for which the taps of a fan are tabled.


class Direction(NamedTuple):
    """How stripes run through a plane."""

    angle: float
    """At its centre, in degrees anticlockwise from the rows."""
    fan: float = 0.0
    """By how much their slope changes from one line of pixels to the next."""

    @classmethod
    def of(cls, turned: bool, slope: float, fan: float) -> "Direction":
        """From the slope in the `upright` plane."""
        lean = math.degrees(math.atan(slope))
        return cls(0 - lean if turned else 90 + lean, fan)

    @property
    def turned(self) -> bool:
        """Whether the stripes run more along the rows than down the columns."""
        return abs((self.angle + 90) % 180 - 90) < 45

    def upright(self, plane: SameT) -> SameT:
        """``(channels, rows, columns)`` with the stripes running down it; or back again."""
        return plane.swapaxes(1, 2) if self.turned else plane  # type: ignore[return-value]

    def through(self, shape: tuple[int, ...]) -> "Geometry":
        """The geometry of an `upright` plane of this shape."""
        slope = math.tan(math.radians(-self.angle if self.turned else self.angle - 90))
        return Geometry((shape[-2], shape[-1]), round(slope, 9), self.fan)

    def differs_from(self, other: "Direction", degrees: float) -> bool:
        """Whether the two angles are further apart than this."""
        return abs((self.angle - other.angle + 90) % 180 - 90) > degrees


@dataclass(frozen=True)
class Geometry:
    """Stripes that run down a plane of `shape`, moving `slope` columns in each row."""

    shape: tuple[int, int]
    slope: float
    fan: float = 0.0

    @property
    def block(self) -> int:
        """The number of rows that are averaged first."""
        return max(_LEAST_BLOCK, math.ceil(self.shape[0] / _MOST_BLOCKS))

    @property
    def width(self) -> int:
        """The number of columns of the straightened plane."""
        if not self.fan:
            return self.shape[1] + math.ceil(abs(self.slope) * (self.shape[0] - 1))
        rows, columns = (np.array(self.shape) - 1) / 2
        return 2 * math.ceil((columns + abs(self.slope) * rows) / (1 - abs(self.fan) * rows)) + 1

    def straightened(self, rows: slice, values: Values) -> Values:
        """Some whole rows with a column for each stripe, and NaN beyond the plane."""
        if self.fan:
            y, u = self._centred(rows, self.width)
            return _sampled(values, u + (self.slope + self.fan * u) * y, extend=False)
        if self.slope:
            return _shifted(values, self._shifts(rows), self.width, extend=False)
        return values

    def rendered(self, rows: slice, profiles: Values) -> Values:
        """Some whole rows of the plane, from ``(blocks, width)``; or one row, if all are alike."""
        if len(profiles) > 1:
            out = self._between_blocks(rows, profiles)
        elif self.slope or self.fan:
            out = np.broadcast_to(profiles, (rows.stop - rows.start, self.width))
        else:
            out = profiles
        if self.fan:
            y, x = self._centred(rows, self.shape[1])
            return _sampled(out, (x - self.slope * y) / (1 + self.fan * y), extend=True)
        return _shifted(out, -self._shifts(rows), self.shape[1], extend=True) if self.slope else out

    def _between_blocks(self, rows: slice, profiles: Values) -> Values:
        place = (np.arange(rows.start, rows.stop) + 0.5) / self.block - 0.5
        share, block = np.modf(place.clip(0, len(profiles) - 1))
        first, repeats = int(block[0]), np.bincount((block - block[0]).astype(int))
        near = profiles[np.arange(first, first + len(repeats) + 1).clip(max=len(profiles) - 1)]
        out = np.diff(near, axis=0).repeat(repeats, 0)
        out *= share.astype(out.dtype)[:, None]
        out += near[:-1].repeat(repeats, 0)
        return out

    def _shifts(self, rows: slice) -> Values:
        """How far each row moves to the right when the plane is sheared."""
        start = self.shape[0] - 1 if self.slope > 0 else 0
        return self.slope * (start - np.arange(rows.start, rows.stop))

    def _centred(self, rows: slice, columns: int) -> tuple[Values, Values]:
        y = np.arange(rows.start, rows.stop) - (self.shape[0] - 1) / 2
        return y[:, None], np.arange(columns) - (columns - 1) / 2


def _lanczos(fractions: Values) -> Values:
    distance = fractions[:, None] - _TAPS
    taps = np.sinc(distance) * np.sinc(distance / 3)
    return (taps / taps.sum(1, keepdims=True)).astype(np.float32)


def _padded(values: Values, before: int, after: int, *, extend: bool) -> Values:
    if extend:
        return np.pad(values, [(0, 0), (before, after)], "edge")
    return np.pad(values, [(0, 0), (before, after)], constant_values=np.nan)


def _shifted(values: Values, shifts: Values, width: int, *, extend: bool) -> Values:
    """Each row moved to the right by its own fraction of a pixel, cut to `width`."""
    whole = np.floor(-shifts).astype(int)
    before, after = max(-whole.min(), 0) + 2, max(whole.max() + width + 3 - values.shape[1], 0)
    windows = sliding_window_view(_padded(values, before, after, extend=extend), width + 5, 1)
    rows = windows[np.arange(len(values)), whole + before - 2]
    return np.einsum(
        "yxk,yk->yx", sliding_window_view(rows, len(_TAPS), 1), _lanczos(-shifts - whole)
    )


def _sampled(values: Values, places: Values, *, extend: bool) -> Values:
    """Each row at its own places, which are counted from its middle."""
    length, margin = values.shape[1], len(_TAPS)
    padded = _padded(values, margin, margin, extend=extend)
    steps = np.rint((places + (length - 1) / 2).clip(-3, length + 2) * _PHASES).astype(np.intp)
    whole, phase = np.divmod(steps, _PHASES)
    whole += margin + padded.shape[1] * np.arange(len(values))[:, None]
    out = np.zeros(places.shape, values.dtype)
    for tap, weights in zip(_TAPS, _lanczos(np.arange(_PHASES) / _PHASES).T, strict=True):
        out += padded.take(whole + tap) * weights.take(phase)
    return out
