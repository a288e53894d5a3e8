"""The period with which a mosaic's shading, or its seams, repeat.

What repeats with the tiles has a comb of harmonics in its spectrum, along a ray that leans as the
seams do. A comb is scored by its teeth against the gaps between them, which one straight line
cannot raise. If every other line of tiles is moved by a share ``a`` of the period, its harmonic
``k`` turns by ``2π k a``, and is turned back before the two kinds of line are added.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from napari_gfc.chunked.pieces import Values

_LEAST_REPEATS, _LEAST_PIXELS, _LEAST_CELLS = 2.7, 24, 8
_HARMONICS = np.arange(1, 9)
_GAPS = 0.4, 0.5, 0.6  # Where the noise is read, from one harmonic to the next.
_MOST_SLOPE = 0.1
_BANDS, _PADDING = 48, 6
_STAGGERS = np.arange(3, 22) / 24


@dataclass(frozen=True)
class Period:
    """Parallel seams, `pitch` pixels apart, that move by `slope` pixels for each along them."""

    score: float = 0.0
    pitch: float = math.inf
    slope: float = 0.0
    stagger: float = 0.0
    """The share of the pitch by which every other line of tiles is moved."""


def best_period(
    votes: Values, steps: Sequence[float], given: float | None, odd: Values | None = None
) -> Period:
    """The best comb along the first axis of `votes`, whose cells measure `steps` pixels.

    If `odd` marks every other line of tiles, those are taken to be staggered.
    """
    length, width = votes.shape
    lowest, highest = _LEAST_REPEATS, length / max(_LEAST_PIXELS / steps[0], _LEAST_CELLS)
    if given:
        cycles = length * steps[0] / given
        lowest, highest = max(cycles / 1.02, 1.8), cycles * 1.02
    if not lowest < highest < length / 3 or not votes.any():
        return Period()
    height = math.ceil(width / _BANDS)
    parts = np.array([votes] if odd is None else [votes * ~odd, votes * odd], np.float32)
    bands = np.add.reduceat(parts, np.arange(0, width, height), 2).swapaxes(1, 2)
    # The outer tiles are wider than the others, and their rims would lengthen the period.
    bands *= signal.windows.tukey(length, 0.4).astype(np.float32)
    shape = 4 * _BANDS, fft.next_fast_len(_PADDING * length, real=True)
    spectra = fft.rfft2(bands / np.abs(bands).max(), shape)
    power = (np.abs(spectra) ** 2).sum(0)
    window = 7 * shape[0] // bands.shape[1], 9 * _PADDING
    logs = np.log(power + 1e-9 * power.mean())
    # The mean of an exponential variable is 1.78 times its geometric mean; of two, 1.31 times.
    around = np.exp(ndimage.uniform_filter(logs, window, mode=("wrap", "mirror")))
    around *= 1.78 if odd is None else 1.31

    # Steps of a sixteenth of a wave keep the last harmonic on its peak.
    frequencies = np.arange(lowest, highest, 1 / 16) / length
    slopes = np.linspace(-1, 1, 41 if odd is None else 21)[:, None] * _MOST_SLOPE
    staggers = np.zeros(1) if odd is None else _STAGGERS

    def at(table: Values, harmonic: float) -> Values:
        down = np.rint(-harmonic * frequencies * slopes * height * shape[0]).astype(int)
        across = np.rint(harmonic * frequencies * shape[1]).astype(int)
        return table[..., down % shape[0], across.clip(0, shape[1] // 2)]

    gaps = [sum(at(power, k + gap) for gap in _GAPS) / 3 for k in range(len(_HARMONICS) + 1)]
    scores = np.zeros((len(staggers), len(slopes), len(frequencies))) - 20 * np.abs(slopes)
    for k in _HARMONICS.tolist():
        noise = np.maximum((gaps[k - 1] + gaps[k]) / 2, at(around, k))
        turns = np.exp(2j * np.pi * k * np.outer(staggers, range(len(parts))))
        teeth = np.abs(np.tensordot(turns.astype(np.complex64), at(spectra, k), 1)) ** 2
        # The log of one over the chance of such a tooth, if the noise is known from four samples.
        surprise = 4 * np.log1p(teeth / noise / 4) - 0.7
        scores += surprise * (k * frequencies < 0.5) * (1.5 if k < 4 else 0.4)
    turn, lean, cycle = np.unravel_index(scores.argmax(), scores.shape)
    stagger = float(staggers[turn])
    frequency, slope = _refined(bands, height, frequencies[cycle], slopes[lean, 0], stagger)
    return Period(float(scores.max()), steps[0] / frequency, slope * steps[0] / steps[1], stagger)


def _refined(
    bands: Values, height: int, frequency: float, slope: float, stagger: float
) -> tuple[float, float]:
    """The frequency and slope nearby at which the harmonics have the most power."""
    along, across = height * np.arange(bands.shape[1]), np.arange(bands.shape[2])
    slopes = slope + np.linspace(-0.006, 0.006, 25)
    harmonics = _HARMONICS[frequency * _HARMONICS < 0.5]
    turns = np.exp(2j * np.pi * stagger * np.outer(range(len(bands)), harmonics))[:, None]
    best = -1.0, frequency, slope
    for trial in frequency + np.linspace(-1, 1, 17) / 12 / len(across):
        waves = 2j * np.pi * trial * harmonics
        sums = (bands @ np.exp(-np.outer(across, waves)) * turns).sum(0)
        leaning = (sums * np.exp(slopes[:, None, None] * np.outer(along, waves))).sum(1)
        power = (np.abs(leaning) ** 2).sum(1)
        best = max(best, (power.max(), float(trial), float(slopes[power.argmax()])))
    return best[1:]
