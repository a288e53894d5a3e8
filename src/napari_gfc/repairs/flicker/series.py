"""Telling flicker from the specimen in a series of levels along the stack.

A specimen changes smoothly from plane to plane, and differently in each place. Flicker is the
same in all places, and its steps alternate. With ``s`` the second differences of a series,

    alternation = −s[t] · s[t + 1]

has the mean ``4 σ²`` for independent flicker of variance ``σ²``, and ``σ²`` for a random walk
with steps of that variance, such as a sawtooth's drops. For a smooth curve it is negative.

Flicker that is not independent, such as a beat or a sawtooth, is found in bands of time scales up
to `smoothing`. A band must be far stronger than the cells' own changes on that scale. Then it loses
as much power as the series' jumps would give it, or all if the series swings again and again.

Series are ``(planes, columns)``. Planes that are not `usable` hold interpolated values.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.flicker.steps import weighted_median
from napari_gfc.repairs.robust import median, ratio, spread, wiener

_FINEST = 0.6  # The least standard deviation of a smoothing, in planes.
_WIDER = 1.33  # Keeps the frequency at which a smoothing that is applied twice passes half.
_LASTING = 6.0  # Flicker is taken to keep its strength over about twice this many planes.
_SLACK = 3.0  # A measured power may be this many times the expected one by chance.
_AGREEMENT = 3.0  # A band that has this many times the cells' own power is not the specimen's.
_LEAST_TURNS, _SHORT = 4, 8  # Turns that make a swing; a stack shorter than this needs only one.
_JUMP = 4.0  # A jump is this many times the usual step, and the cells' scatter about it.
_FEW_STEPS = 12  # With fewer, the usual step is uncertain, and that margin grows in proportion.
_NEIGHBOURS = 4  # Steps on each side that say what is usual.
_LONGEST_DROPOUT = 6  # In planes.
_TRIMMED = 0.15  # The share of planes at each extreme.
_FREQUENCIES = np.linspace(0, np.pi, 257)[1:]


def radius_of(smoothing: float) -> int:
    """How many planes on each side are smoothed with a plane."""
    return math.ceil(3 * smoothing)


def smoothed(series: Values, usable: Values, smoothing: float) -> Values:
    """A local linear regression through the usable planes, which follows a fade to the ends."""
    radius = min(radius_of(smoothing), len(series))
    away = np.arange(-radius, radius + 1)
    bell = np.exp(-0.5 * (away / smoothing) ** 2)

    def moment(values: Values, power: int) -> Values:
        return ndimage.correlate1d(values, bell * away**power, 0, mode="constant")

    weights = usable[:, None].astype(float)
    total, first, second = (moment(weights, power) for power in range(3))
    second += 1e-9 * total  # One plane alone gives no slope.
    bottom, known = total * second - first**2, weights * series
    result = moment(known, 0) * ratio(second, bottom)
    result -= moment(known, 1) * ratio(first, bottom)
    np.copyto(result, series, where=bottom <= 0)
    return result


def bridged(series: Values, usable: Values) -> Values:
    """The series with lines across the planes that are not usable, and beyond the last ones."""
    known = np.flatnonzero(usable)
    if len(known) < 2:
        return np.broadcast_to(series[known[0]], series.shape)
    after = np.searchsorted(known, np.arange(len(series))).clip(1, len(known) - 1)
    low, high = known[after - 1], known[after]
    share = ((np.arange(len(series)) - low) / (high - low)).clip(-1, 2)[:, None]
    return np.where(usable[:, None], series, series[low] + share * (series[high] - series[low]))


def alternation(series: Values) -> Values:
    """At each four planes in a row, the mean over the columns; see above."""
    bends = np.diff(series, 2, axis=0)
    return -(bends[:-1] * bends[1:]).mean(1)


def roughness(series: Values) -> Values:
    """Like `alternation` for independent values, but never negative."""
    return (np.diff(series, 3, axis=0) ** 2).mean(1) / 5


def trimmed_mean(values: Values) -> float:
    """The mean without the extremes, so that it cannot rest on a few planes."""
    cut = round(_TRIMMED * len(values))
    return float(np.sort(values)[cut : len(values) - cut].mean())


def summed(steps: Values) -> Values:
    """The series that starts at 0 and has these steps ``(steps, *columns)``. NaN is no step."""
    series = np.zeros((len(steps) + 1, steps[0].size))
    np.nancumsum(steps.reshape(len(steps), -1), 0, out=series[1:])
    return series


def jumps_in(steps: Values, scatter: Values | float) -> Values:
    """By how much each step exceeds those round it, if that is far beyond the usual; else 0."""
    if len(steps) < 3:
        return np.zeros(len(steps))
    padded = np.pad(steps, _NEIGHBOURS, constant_values=np.nan)
    near = sliding_window_view(padded, 2 * _NEIGHBOURS + 1)
    usual = median(near, 1)
    excess = steps - usual
    limit = np.maximum(spread(near - usual[:, None], 1), np.abs(usual) / 2).clip(spread(excess))
    if len(steps) == 4:  # The two jumps of one dim plane would be half of all steps.
        limit = np.maximum(np.sort(np.abs(excess))[1], np.abs(usual) / 2)
    margin = _JUMP * max(_FEW_STEPS / len(steps), 1)
    return excess * (np.abs(excess) > margin * np.maximum(limit, scatter))


def dropouts(steps: Values, scatter: Values) -> Values:
    """Which planes lie in a short run that the level jumps into and out of, or at an end.

    `steps` lie between the planes, and `scatter` is that of the cells about each.
    """
    marked = np.zeros(len(steps) + 1, bool)
    excess = jumps_in(steps, scatter)
    jumps = np.flatnonzero(excess)
    longest = min(_LONGEST_DROPOUT, len(marked) // 3)
    paired = np.zeros(len(steps), bool)
    for number, first in enumerate(jumps):
        later = jumps[number : number + longest + 1]
        height = np.abs(np.cumsum(excess[later[later <= first + longest]]))
        back = np.flatnonzero(height < np.maximum.accumulate(height) / 3)
        if len(back) and not paired[first]:
            marked[first + 1 : later[back[0]] + 1] = paired[first : later[back[0]] + 1] = True
    for jump in jumps[~paired[jumps]]:
        if jump < longest:
            marked[: jump + 1] = True
        elif jump >= len(steps) - longest:
            marked[jump + 1 :] = True
    return marked if 2 * marked.sum() < len(marked) else np.zeros_like(marked)


@dataclass(frozen=True)
class Bands:
    """The time scales of a stack, and the power that its cells have of their own on each."""

    usable: Values
    scales: tuple[float, ...]
    own: Values
    """``(bands, planes)``"""

    @classmethod
    def of(cls, rest: Values, shares: Values, usable: Values, smoothing: float) -> "Bands":
        """From the series of what the fits leave of each cell, and the cells' shares of light."""
        count = max(math.floor(math.log2(smoothing / _FINEST)), 0) + 1
        bands = cls(usable, tuple(smoothing / 2**n for n in reversed(range(count))), rest)
        powers = (
            bands._nearby(band**2, scale)
            for band, scale in zip(bands._split(rest), bands.scales, strict=True)
        )
        return cls(usable, bands.scales, np.array([weighted_median(p, shares) for p in powers]))

    def quick(self, series: Values) -> Values:
        """All that is quicker than the smoothing."""
        return series - smoothed(series, self.usable, self.scales[-1])

    def shared(self, series: Values, jumps: Values) -> Values:
        """The part of a series that all cells share, and that swings or follows from `jumps`.

        The mean square over the columns must be in the units of the cells' levels.
        """
        strength = np.maximum(self._nearby(jumps**2, 0), self._nearby(jumps**2, _LASTING))
        swings = _swings(series[self.usable])
        *finer, coarsest = self.scales
        sharpened = (1 - (1 - _gaussian(_WIDER * scale)) ** 2 for scale in finer)
        kernels = [1, *sharpened, _gaussian(coarsest)]
        responses = [(finer - coarser) ** 2 for finer, coarser in itertools.pairwise(kernels)]
        found = np.zeros(series.shape)
        for band, scale, own, response in zip(
            self._split(series), self.scales, self.own, responses, strict=True
        ):
            power = self._nearby((band**2).mean(1), scale)
            walk = _SLACK * strength * np.mean(response / (2 * np.sin(_FREQUENCIES / 2)) ** 2)
            shared = wiener(power**2, (_AGREEMENT * own) ** 2) * (
                power if swings else np.minimum(power, walk)
            )
            found += band * ratio(shared, power).clip(max=1)[:, None] ** 2
        return found

    def _split(self, series: Values) -> Iterator[Values]:
        """The finer smoothings are applied to their own residuals too, so that a curve passes."""
        finer = series
        for scale in self.scales[:-1]:
            coarser = smoothed(series, self.usable, _WIDER * scale)
            coarser += smoothed(series - coarser, self.usable, _WIDER * scale)
            yield finer - coarser
            finer = coarser
        yield finer - smoothed(series, self.usable, self.scales[-1])

    def _nearby(self, values: Values, scale: float) -> Values:
        """The mean over enough planes to judge a band of this scale."""
        width = min(max(2 * scale, 3), len(values))
        weights = self.usable.reshape(-1, *[1] * (values.ndim - 1)).astype(float)
        return ratio(*(ndimage.gaussian_filter1d(v, width, 0) for v in (values * weights, weights)))


def _gaussian(scale: float) -> Values:
    return np.exp(-0.5 * (scale * _FREQUENCIES) ** 2)


def _swings(series: Values) -> bool:
    """Whether the column that varies most turns again and again, by a good part of its range."""
    steps = np.diff(series[:, series.var(0).argmax()])
    if not steps.any():
        return False
    signs = np.sign(steps[np.abs(steps) > np.percentile(np.abs(steps), 90) / 3])
    turns = int(np.count_nonzero(np.diff(signs)))
    return turns >= (1 if len(series) < _SHORT else _LEAST_TURNS)
