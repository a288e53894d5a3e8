"""The period with which a mosaic's shading, or its seams, repeat.

What repeats with the tiles has a comb of harmonics in its spectrum, along a ray that leans as the
seams do. A comb is scored by its teeth against the gaps between them, which one straight line
cannot raise. If every other line of tiles is moved by a share ``a`` of the period, its harmonic
``k`` turns by ``2π k a``, and is turned back before the two kinds of line are added.

The specimen hides low frequencies best, so the strongest comb may be every second or third tooth
of the true one. The teeth between its own tell: if they stand out too, the period is longer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.finder.lattice import MIN_PITCH, PITCH_TOLERANCE

_MIN_REPEATS = 2.7  # Periods along a side: three tiles, less their overlap with nothing.
_MIN_GIVEN_REPEATS = 1.8  # The same for two tiles, which do if the pitch is given.
_MIN_CELLS = 8  # In a period. Fewer hold too few harmonics.
_HARMONICS = np.arange(1, 9)
_WEIGHTS = np.where(_HARMONICS < 4, 1.5, 0.4)  # Smooth shading has little in its high harmonics.
_GAPS = 0.4, 0.5, 0.6  # Where the noise is read, from one harmonic to the next.
_NOISE_SAMPLES = 4  # About how many independent values those gaps hold.
_TOOTH_COST = 0.7  # In nats: the median surprise of a tooth in noise.
_MAX_SLOPE = 0.1  # Pixels across a seam for each along it: 5.7 degrees.
_SLOPE_COST = 20.0  # In nats for a slope of 1, since most seams are upright.
_BANDS = 48  # Along the seams: enough to tell slopes apart.
_PADDING = 6  # Samples of the spectrum for each wave along the side.
_STAGGERS = np.arange(3, 22) / 24  # In periods.
_MULTIPLES = 2, 3, 4, 5, 6  # Of the strongest period, that may be the true one.
_EXTRA_TOOTH_COST = 1.5  # In nats. It exceeds the mean surprise of noise, which is 1.
_MULTIPLE_COST = 3.0  # In nats. It is low: a multiple of the period repairs, a fraction does not.


@dataclass(frozen=True)
class Period:
    """Parallel seams, `pitch` pixels apart, that move by `slope` pixels for each along them."""

    score: float = 0.0
    """In nats: the log of one over the chance of such a comb."""
    pitch: float = math.inf
    slope: float = 0.0
    stagger: float = 0.0
    """The share of the pitch by which every other line of tiles is moved."""
    multiple: int = 1
    """How many periods of the strongest comb make the pitch."""


class Spectrum:
    """The combs along the first axis of a weighted gradient, whose cells measure `steps` pixels.

    If `odd` marks every other line of tiles, those are taken to be staggered. Frequencies are in
    waves for each cell.
    """

    def __init__(
        self, votes: Values, steps: Sequence[float], given: float | None, odd: Values | None = None
    ) -> None:
        length, width = votes.shape
        lowest, highest = _MIN_REPEATS, length / max(MIN_PITCH / steps[0], _MIN_CELLS)
        if given:
            repeats, factor = length * steps[0] / given, 1 + PITCH_TOLERANCE
            lowest, highest = max(repeats / factor, _MIN_GIVEN_REPEATS), repeats * factor
        self._steps, self._height = steps, math.ceil(width / _BANDS)
        self._frequencies = self._scores = np.zeros(0)
        self.best = Period()
        if not lowest < highest < length / 3 or not votes.any():
            return
        self._transform(np.array([votes] if odd is None else [votes * ~odd, votes * odd]))
        # Steps of a sixteenth of a wave keep the last harmonic on its peak.
        self._frequencies = np.arange(lowest, highest, 1 / 16) / length
        slopes = np.linspace(-1, 1, 41 if odd is None else 21)[:, None] * _MAX_SLOPE
        staggers = np.zeros(1) if odd is None else _STAGGERS
        teeth = self._surprises(self._frequencies, slopes, staggers, len(_HARMONICS))
        scores = np.tensordot(_WEIGHTS, teeth - _TOOTH_COST * (teeth > 0), 1)
        scores -= _SLOPE_COST * np.abs(slopes)
        self._scores = scores.max((0, 1))
        turn, lean, cycle = np.unravel_index(scores.argmax(), scores.shape)
        self.best = self._fundamental(
            float(scores.max()), self._frequencies[cycle], slopes[lean, 0], float(staggers[turn])
        )

    def score(self, pitch: float, tolerance: float) -> float:
        """That of the best comb whose period is within a share `tolerance` of a pitch."""
        if not math.isfinite(pitch):
            return 0.0
        near = np.abs(self._frequencies * pitch / self._steps[0] - 1) <= tolerance
        own = self.best.score if abs(pitch / self.best.pitch - 1) <= tolerance else 0.0
        return float(self._scores[near].max(initial=own))

    def _transform(self, parts: Values) -> None:
        starts = np.arange(0, parts.shape[2], self._height)
        bands = np.add.reduceat(parts.astype(np.float32), starts, 2).swapaxes(1, 2)
        # The outer tiles are wider than the others, and their rims would lengthen the period.
        bands *= signal.windows.tukey(parts.shape[1], 0.4).astype(np.float32)
        self._bands = bands / max(np.abs(bands).max(), np.float32(1e-30))
        self._shape = 4 * _BANDS, fft.next_fast_len(_PADDING * parts.shape[1], real=True)
        self._spectra = fft.rfft2(self._bands, self._shape)
        self._power = (self._spectra.real**2 + self._spectra.imag**2).sum(0) + 1e-30
        window = 7 * self._shape[0] // bands.shape[1], 9 * _PADDING
        logs = np.log(self._power + 1e-9 * self._power.mean())
        # The mean of an exponential variable is 1.78 times its geometric mean; of two, 1.31 times.
        self._noise = np.exp(ndimage.uniform_filter(logs, window, mode=("wrap", "mirror")))
        self._noise *= 1.78 if len(parts) == 1 else 1.31

    def _surprises(
        self, frequencies: Values, slopes: Values, staggers: Values, count: int
    ) -> Values:
        """``(harmonics, staggers, slopes, frequencies)``: minus the log of each tooth's chance."""
        rows, columns = self._shape
        down, across = -frequencies * slopes * self._height * rows, frequencies * columns

        def index(harmonic: float) -> Values:
            row, column = (np.rint(harmonic * each).astype(int) for each in (down, across))
            return row % rows * (columns // 2 + 1) + column.clip(0, columns // 2)

        gaps = [
            sum(self._power.take(index(k + gap)) for gap in _GAPS) / len(_GAPS)
            for k in range(count + 1)
        ]
        surprises = np.zeros((count, len(staggers), *down.shape), np.float32)
        for k in range(1, count + 1):
            noise = np.maximum((gaps[k - 1] + gaps[k]) / 2, self._noise.take(place := index(k)))
            turns = np.exp(2j * np.pi * k * np.outer(staggers, range(len(self._spectra))))
            parts = self._spectra.reshape(len(self._spectra), -1).take(place, 1)
            teeth = np.abs(np.tensordot(turns.astype(np.complex64), parts, 1)) ** 2
            surprises[k - 1] = np.log1p(teeth / (_NOISE_SAMPLES * noise)) * (k * frequencies < 0.5)
        return _NOISE_SAMPLES * surprises

    def _fundamental(self, score: float, frequency: float, slope: float, stagger: float) -> Period:
        """The period of a comb, or the multiple of it whose further teeth stand out most."""
        frequency, slope = self._refined(frequency, slope, stagger)
        gain, multiple = 0.0, 1
        for trial in _MULTIPLES:
            if stagger or frequency / trial < self._frequencies[0]:
                break
            count = max(len(_HARMONICS), 2 * trial)
            lower = np.array([frequency / trial])
            teeth = self._surprises(lower, np.array([[slope]]), np.zeros(1), count).ravel()
            further = teeth[np.arange(1, count + 1) % trial > 0] - _EXTRA_TOOTH_COST
            gain, multiple = max((gain, multiple), (float(further.sum()) - _MULTIPLE_COST, trial))
        across, along = self._steps
        pitch = across * multiple / frequency
        return Period(score + gain, pitch, slope * across / along, stagger, multiple)

    def _refined(self, frequency: float, slope: float, stagger: float) -> tuple[float, float]:
        """The frequency and slope nearby at which the harmonics have the most power."""
        bands = self._bands
        along, across = self._height * np.arange(bands.shape[1]), np.arange(bands.shape[2])
        # Both span a little more than a step of the coarse search.
        slopes = slope + np.linspace(-0.006, 0.006, 25)
        frequencies = frequency + np.linspace(-1, 1, 17) / 12 / len(across)
        harmonics = _HARMONICS[frequency * _HARMONICS < 0.5]
        turns = np.exp(2j * np.pi * stagger * np.outer(range(len(bands)), harmonics))
        waves = 2j * np.pi * np.outer(frequencies, harmonics)
        sums = np.tensordot(bands, np.exp(-across[:, None, None] * waves), 1)
        sums = (sums * turns[:, None, None]).sum(0)
        leans = np.exp(np.multiply.outer(np.outer(slopes, along), waves[len(waves) // 2]))
        power = (np.abs(np.einsum("bfk,sbk->fsk", sums, leans)) ** 2).sum(2)
        cycle, lean = np.unravel_index(power.argmax(), power.shape)
        return float(frequencies[cycle]), float(slopes[lean])
