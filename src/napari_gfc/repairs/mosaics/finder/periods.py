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
from scipy import fft, signal

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.finder.lattice import MIN_PITCH, PITCH_TOLERANCE
from napari_gfc.repairs.mosaics.sums import line_sums, product, running_mean

_MIN_REPEATS = 2.7  # Periods along a side: three tiles, less their overlap with nothing.
_MIN_GIVEN_REPEATS = 1.8  # The same for two tiles, which do if the pitch is given.
_MIN_CELLS = 8  # In a period. Fewer hold too few harmonics.
_HARMONICS = np.arange(1, 9)
_WEIGHTS = np.where(_HARMONICS < 4, 1.5, 0.4)  # Smooth shading has little in its high harmonics.
_GAPS = np.array([0.4, 0.5, 0.6])  # Where the noise is read, from one harmonic to the next.
_NOISE_SAMPLES = 4  # About how many independent values those gaps hold.
_TOOTH_COST = 0.7  # In nats: the median surprise of a tooth in noise.
_MAX_SLOPE = 0.1  # Pixels across a seam for each along it: 5.7 degrees.
_SLOPE_COST = 20.0  # In nats for a slope of 1, since most seams are upright.
_BANDS = 48  # Along the seams: enough to tell slopes apart.
_PADDING = 6  # Samples of the spectrum for each wave along the side.
_STAGGERS = np.arange(3, 22) / 24  # In periods.
_LIKELY_SLOPES = 3  # For each frequency, those at which all staggers are tried.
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
        self._transform([votes] if odd is None else [votes * ~odd, votes * odd])
        # Steps of a sixteenth of a wave keep the last harmonic on its peak.
        self._frequencies = np.arange(lowest, highest, 1 / 16) / length
        slopes = np.linspace(-1, 1, 41 if odd is None else 21)[:, None] * _MAX_SLOPE
        slopes, staggers = slopes.repeat(len(self._frequencies), 1), np.zeros(1)
        scores = self._combs(slopes, staggers)
        if odd is not None:
            # The power of the two kinds of line shows the slope, whatever their stagger is.
            likely = np.argsort(-scores[0], 0, stable=True)[:_LIKELY_SLOPES]
            slopes, staggers = np.take_along_axis(slopes, likely, 0), _STAGGERS
            scores = self._combs(slopes, staggers)
        self._scores = scores.max((0, 1))
        turn, lean, cycle = np.unravel_index(scores.argmax(), scores.shape)
        self.best = self._fundamental(
            float(scores.max()),
            self._frequencies[cycle],
            slopes[lean, cycle],
            float(staggers[turn]),
        )

    def score(self, pitch: float, tolerance: float) -> float:
        """That of the best comb whose period is within a share `tolerance` of a pitch."""
        if not math.isfinite(pitch):
            return 0.0
        near = np.abs(self._frequencies * pitch / self._steps[0] - 1) <= tolerance
        own = self.best.score if abs(pitch / self.best.pitch - 1) <= tolerance else 0.0
        return float(self._scores[near].max(initial=own))

    def _transform(self, parts: Sequence[Values]) -> None:
        length, width = parts[0].shape
        columns = np.arange(0, width, self._height)[:, None] + np.arange(self._height)
        bands = np.array([line_sums(part.T, columns, 0, length) for part in parts])
        # The outer tiles are wider than the others, and their rims would lengthen the period.
        bands *= signal.windows.tukey(length, 0.4).astype(np.float32)
        self._bands = bands / max(np.abs(bands).max(), np.float32(1e-30))
        self._shape = rows, padded = 4 * _BANDS, fft.next_fast_len(_PADDING * length, real=True)
        self._spectra = fft.fft(fft.rfft(self._bands, padded), rows, 1)
        self._power = (np.abs(self._spectra) ** 2).sum(0) + 1e-30
        logs = np.log(self._power + 1e-9 * self._power.mean())
        logs = running_mean(logs, 7 * rows // len(columns), 0, mode="wrap")
        # The mean of an exponential variable is 1.78 times its geometric mean; of two, 1.31 times.
        self._noise = np.exp(running_mean(logs, 9 * _PADDING, 1, mode="reflect"))
        self._noise *= 1.78 if len(parts) == 1 else 1.31

    def _combs(self, slopes: Values, staggers: Values) -> Values:
        """The scores ``(staggers, slopes, frequencies)``. `slopes` has the last two axes.

        Given a single stagger of 0, the parts' powers are added.
        """
        frequencies = self._frequencies
        scores = np.empty((len(staggers), len(slopes), len(frequencies)), np.float32)
        scores[:], costs = -_SLOPE_COST * np.abs(slopes), np.zeros(len(frequencies), np.float32)
        leans = self._leans(slopes)
        above = self._gap(0, frequencies, leans)
        for k, weight in zip(_HARMONICS.tolist(), _WEIGHTS.tolist(), strict=True):
            count = np.count_nonzero(k * frequencies < 0.5)
            frequencies, leans = frequencies[:count], leans[:, :count]
            below, above = above[:, :count], self._gap(k, frequencies, leans)
            teeth = self._teeth(k * frequencies, leans, (below + above) / 2, k * staggers)
            teeth *= weight * _NOISE_SAMPLES
            scores[..., :count] += teeth
            costs[:count] += weight * _TOOTH_COST
        return np.subtract(scores, costs, out=scores)

    def _leans(self, slopes: Values | float) -> Values:
        """The row of a spectrum in which seams of these slopes show, at a frequency of 1."""
        return np.asarray(-slopes * self._height * self._shape[0], np.float32)

    def _index(self, frequencies: Values, leans: Values) -> Values:
        """The flat index into a spectrum, which counts from its end if it is negative."""
        index, columns = frequencies.astype(np.float32) * leans, self._shape[1]
        np.rint(index, out=index)
        index *= columns // 2 + 1
        index += np.rint(frequencies * columns).clip(0, columns // 2).astype(np.float32)
        return index.astype(np.intp)

    def _gap(self, harmonic: Values | int, frequencies: Values, leans: Values) -> Values:
        """The mean power between a harmonic and the next."""
        between = (harmonic + _GAPS[:, None, None]) * frequencies
        return self._power.take(self._index(between, leans), mode="wrap").mean(0)

    def _teeth(self, frequencies: Values, leans: Values, gaps: Values, turns: Values) -> Values:
        """Minus the log of each tooth's chance, for each of the `_NOISE_SAMPLES` in its `gaps`.

        The first axis is that of `turns`: the cycles by which the second part is turned back.
        """
        index = self._index(frequencies, leans)
        scale = 1 / (_NOISE_SAMPLES * np.maximum(gaps, self._noise.take(index, mode="wrap")))
        teeth = (1 + self._power.take(index, mode="wrap") * scale)[None]
        if turns.any():
            # |a + b exp(iθ)|² = |a|² + |b|² + 2 Re(a* b) cos θ − 2 Im(a* b) sin θ
            a, b = (each.take(index, mode="wrap") for each in self._spectra)
            cross, angles = a.conj() * b * scale, 2 * np.pi * turns
            factors = np.c_[np.ones(len(turns)), 2 * np.cos(angles), -2 * np.sin(angles)]
            terms = np.reshape([teeth[0], cross.real, cross.imag], (3, -1))
            teeth = product(factors.astype(np.float32), terms).reshape(-1, *index.shape)
            np.abs(teeth, out=teeth)  # Where the parts cancel, rounding may leave less than 0.
            teeth += 1e-6
        return np.log(teeth, out=teeth)

    def _fundamental(self, score: float, frequency: float, slope: float, stagger: float) -> Period:
        """The period of a comb, or the multiple of it whose further teeth stand out most."""
        frequency, slope = self._refined(frequency, slope, stagger)
        gain, multiple, lean = 0.0, 1, self._leans(slope)
        for trial in _MULTIPLES:
            if stagger or frequency / trial < self._frequencies[0]:
                break
            harmonics = np.arange(1, max(len(_HARMONICS), 2 * trial) + 1)
            harmonics, lower = harmonics[harmonics % trial > 0], np.array(frequency / trial)
            gaps = (self._gap(harmonics - 1, lower, lean) + self._gap(harmonics, lower, lean)) / 2
            teeth = self._teeth(harmonics * lower, lean, gaps, np.zeros(1))
            further = _NOISE_SAMPLES * teeth * (harmonics * lower < 0.5) - _EXTRA_TOOTH_COST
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
        waves = 2 * np.pi * np.outer(frequencies, harmonics)
        angles = np.outer(across, waves).astype(np.float32)
        sums = product(bands, np.cos(angles)) - 1j * product(bands, np.sin(angles))
        sums = (sums.reshape(*bands.shape[:2], *waves.shape) * turns[:, None, None]).sum(0)
        leans = np.exp(1j * np.multiply.outer(waves[len(waves) // 2], np.outer(along, slopes)))
        power = (np.abs(sums.T @ leans) ** 2).sum(0)
        cycle, lean = np.unravel_index(power.argmax(), power.shape)
        return float(frequencies[cycle]), float(slopes[lean])
