"""The change of level that brings each coarse plane of a stack into line with its neighbours.

After Kazhdan et al. [1]. With ``u`` a plane's levels and ``s`` the stack smoothed along its axis,
the change ``d`` minimises ``|∇d|² + (u + d − s)² / reach²``, so ``Δd − d / reach² = (u − s) /
reach²``. It has no fine detail, and is solved on coarse cells.

``s`` is a local linear regression through each cell's levels, which follows a steady fade to the
ends of the stack. Where the stack as a whole fades along a curve, that curve is taken out first.
`without_events` then removes from ``s − u`` what the specimen did itself.

To undo bleaching, the smoothed plane is also brought to the light of the first.

.. [1] Kazhdan et al., "Gradient-domain processing for large EM image stacks", arXiv:1310.0041.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.flicker.events import OUTLIER, filled, without_events
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import mean, median, ratio, spread, wiener
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve

_BLANK = 0.1  # A plane with less than this share of its neighbours' contrast shows nothing.
_BLOCK_SAMPLES = 2**15  # The work holds about ten float64 arrays of this size.
_DECAY_TIMES = 2.0, 3.0, 4.5, 7.0, 12.0  # In planes. A quicker decay could be one bright plane.
_LEAST_DECAY_PLANES = 6
_SLIGHT = 0.04  # A smaller relative change is not worth telling from flicker.
_ALIKE = 0.5, 0.8  # The correlation of two planes' detail, from moved to still.
_SPOT = 7  # Cells. What is narrower than half of this is an isolated spot.
_ALL = slice(None)


@dataclass(frozen=True)
class Steadying:
    """Smoothing over `radius` planes each way, and across the cells by `equation`.

    A window is a sequence of neighbouring planes of cells, each ``(..., *cells)``.
    """

    lighting: Lighting
    smoothing: float
    radius: int
    equation: Equation
    keep_events: bool

    def changes(self, window: Sequence[Values], own: int, first: Values | None = None) -> Values:
        """The change of the plane `own`. Given `first`, it also undoes bleaching."""
        out = np.empty_like(window[own])
        for index, planes in self._channels(window):
            out[index] = self._change(planes, own, None if first is None else first[index])
        return out

    def first(self, window: Sequence[Values]) -> Values:
        """The light of the first plane that is not blank: steadied, but with its own mean."""
        out = np.empty_like(window[0])
        for index, planes in self._channels(window):
            own = int(self._blank(planes).argmin())
            light = self.lighting.light(planes[own]).reshape(self.equation.shape)
            steady = self.lighting.scaled(light, self._change(planes, own, None))
            out[index] = self.lighting.scaled(steady, self._mean_step(steady, light))
        return out

    def _channels(self, window: Sequence[Values]) -> list[tuple[tuple[int, ...], list[Values]]]:
        indices = np.ndindex(window[0].shape[: -len(self.equation.shape)])
        return [(index, [plane[index].ravel() for plane in window]) for index in indices]

    def _change(self, window: list[Values], own: int, first: Values | None) -> Values | float:
        """The change for one channel. It works in blocks, because a short reach has many cells."""
        planes, cells = len(window), len(window[0])
        least, blank = self._least_light(window), self._blank(window)

        def light(rows: slice, columns: slice = _ALL) -> Values:
            values = self.lighting.light(np.array([each[columns] for each in window[rows]]))
            return np.where(blank[rows, None], np.nan, values)

        def levels(rows: slice, columns: slice = _ALL) -> Values:
            values = light(rows, columns)
            return self.lighting.level(np.where(values < least, np.nan, values))

        own_light, own_levels = light(slice(own, own + 1)), levels(slice(own, own + 1))
        if np.isnan(own_levels).all():
            return 0.0
        # Each plane's level against this one's: in the typical cell, and of all its light.
        overall = _in_blocks(lambda part: median(levels(part) - own_levels, 1), planes, cells)
        total = _in_blocks(lambda part: self._mean_step(own_light, light(part), 1), planes, cells)
        distance = np.arange(planes) - own
        slight = _SLIGHT * (1.0 if self.lighting.gain else float(mean(np.abs(own_light))))
        # The two can fade along different curves, as a background does beside bright cells.
        decays = [_decay(each, distance, slight) for each in (overall, total) if self.keep_events]
        share = max((share for _, share in decays), default=0.0)
        curves = np.array([curve for curve, share in decays if share])

        def straightened(series: Values) -> Values:
            return series - share * _trend(series, curves, distance) if share else series

        overall = straightened(overall[:, None])[:, 0]
        weights = self._weights(overall, distance)

        def smoothed(series: Values) -> Values:
            """Each column's smoothed level, and how far it usually strays from its plane."""
            pattern = straightened(series) - overall[:, None]
            usual = median(pattern, 0)
            strays = spread(pattern - usual, 0)
            pattern = pattern.clip(usual - OUTLIER * strays, usual + OUTLIER * strays)
            return np.c_[_line_at_zero(overall[:, None] + pattern, weights, distance), strays]

        wanted, strays = _in_blocks(
            lambda part: smoothed(levels(_ALL, part) - own_levels[:, part]), cells, planes
        ).T.reshape(2, *self.equation.shape)
        if np.isnan(wanted).all():
            return 0.0
        own_light, events = own_light.reshape(wanted.shape), np.zeros(wanted.shape, bool)
        if self.keep_events:
            # Shot noise is relatively smaller in bright cells, so events show sooner there.
            noise = np.sqrt(ratio(np.abs(median(own_light)), own_light, 1.0).clip(0.05, 1))
            wanted, events = without_events(
                wanted, noise if self.lighting.gain else 1.0, np.fmax(slight, 2.5 * strays)
            )
        change = self._low_frequencies(wanted)
        if first is None:
            return change
        fading = self._mean_step(own_light, first) - smoothed(total[:, None])[0, 0]
        steady = self.lighting.scaled(own_light, change)
        return change + np.nan_to_num(fading) + self._uneven_fading(steady, first, events)

    def _least_light(self, window: list[Values]) -> Values | float:
        """Cells below dark are noise, so those as little above it say nothing of the gain."""
        if not self.lighting.gain:
            return -math.inf
        below = np.concatenate([each[each < np.float64(self.lighting.dark)] for each in window])
        return OUTLIER * spread(self.lighting.light(median(below))) if below.size else 0.0

    def _blank(self, window: list[Values]) -> Values:
        """Which planes show nothing."""

        def contrast(part: slice) -> Values:
            light = self.lighting.light(np.array(window[part]))
            return mean(np.abs(light - mean(light, 1)[:, None]), 1)

        contrasts = _in_blocks(contrast, len(window), len(window[0]))
        return ~(contrasts >= _BLANK * median(contrasts))

    def _mean_step(self, before: Values, after: Values, axis: int | None = None) -> Values:
        """The step in level between two mean lights, over the cells that both have."""
        pair = before + 0 * after, after + 0 * before
        low, high = (self.lighting.level(mean(each, axis)) for each in pair)
        return high - low

    def _weights(self, overall: Values, distance: Values) -> Values:
        """Each plane's weight, by its overall level and a Gaussian of its distance."""
        # A flash or a dropout gets none. The floor keeps regular flicker from counting as one.
        apart = np.abs(overall - median(overall))
        floor = 0.2 if self.lighting.gain else 0.0
        limit = np.fmax(2 * OUTLIER * spread(apart), floor)
        robust = np.nan_to_num(1 - ratio(apart, limit).clip(max=1) ** 4) * (apart <= limit)
        bell = np.exp(-0.5 * (distance / self.smoothing) ** 2)
        return robust * (bell - math.exp(-0.5 * ((self.radius + 1) / self.smoothing) ** 2))

    def _low_frequencies(self, wanted: Values) -> Values:
        """Solve ``Δd − d / reach² = −wanted / reach²``, leaving out isolated spots."""
        known, wanted = ~np.isnan(wanted), filled(wanted)
        usual = _running_median(wanted)
        limit = OUTLIER * spread((wanted - usual)[known])
        wanted = wanted.clip(usual - limit, usual + limit)
        # The solve flattens a slope at the border; a second one gives most of that back.
        change = self._blurred(wanted)
        return change + self._blurred(wanted - change)

    def _uneven_fading(self, light: Values, first: Values, events: Values) -> Values | float:
        """The change that gives each part its share of the first plane's light, keeping the sum.

        Where the specimen has moved, this would print its first position into the plane. So it
        needs the two planes to show the same pattern, or to differ by far more than that pattern.
        """
        light = self.lighting.scaled(light, np.nan_to_num(self._mean_step(light, first)))
        now, then = self.lighting.level(light), self.lighting.level(first)
        wanted, change = then - now, np.zeros(light.shape)
        weights = np.where(np.isnan(wanted) | events, 0, first if self.lighting.gain else 1.0)
        if not weights.any():
            return 0.0
        density = self._blurred(weights) + 0.01 * weights.mean()
        for _ in range(6):
            change += self._blurred(weights * np.nan_to_num(wanted - change)) / density
        a, b = (np.nan_to_num(ndimage.laplace(each + 0 * wanted)).ravel() for each in (now, then))
        alike = np.interp(ratio(a @ b, np.sqrt((a @ a) * (b @ b))), _ALIKE, (0, 1))
        change *= max(alike, wiener(mean(wanted**2), 5 * mean((then - mean(then)) ** 2)))
        return change + self._mean_step(self.lighting.scaled(light, change), light)

    def _blurred(self, values: Values) -> Values:
        level = values.mean()
        if not self.equation.pull:
            return np.full_like(values, level)
        source = torch.from_numpy((level - values) * self.equation.pull)
        return level + convolve(source[None], self.equation, centred=True)[0].numpy()


def _decay(series: Values, distance: Values, least: float) -> tuple[Values, float]:
    """The exponential that best explains how a series bends, and its credibility in 0..1."""
    known = ~np.isnan(series)
    if known.sum() < _LEAST_DECAY_PLANES:
        return distance, 0.0
    from_ends = np.abs(distance - distance[known][[0, -1], None])
    curves = np.concatenate([np.exp(-from_ends / time) for time in _DECAY_TIMES])
    # What a line leaves of the series, and of each curve.
    line = np.linalg.qr(np.vander(distance[known], 2))[0]
    rest, bends = (each - each @ line @ line.T for each in (series[known], curves[:, known]))
    explained = (bends @ rest) ** 2 / (bends**2).sum(1)
    # An F test. Chance explains a few degrees of freedom's worth.
    noise = (rest @ rest - explained.max()) / (known.sum() - 3)
    share = wiener(explained.max() ** 2, (15 * noise + least**2) ** 2)
    return curves[explained.argmax()], float(share)


def _trend(series: Values, curves: Values, distance: Values) -> Values:
    """The least-squares fit of a line and `curves` to each column, less its value at distance 0."""
    design = np.vstack([np.ones(len(distance)), distance, curves - curves[:, distance == 0]]).T
    normal = np.tensordot(~np.isnan(series), design[:, :, None] * design[:, None], (0, 0))
    right = np.nan_to_num(series).T @ design
    terms = np.linalg.solve(normal + 1e-6 * np.eye(design.shape[1]), right[..., None])[..., 0]
    return design[:, 1:] @ terms[:, 1:].T * (normal[:, 0, 0] >= _LEAST_DECAY_PLANES)


def _line_at_zero(levels: Values, weights: Values, distance: Values) -> Values:
    """Each cell's value at distance 0, from a line fitted through the planes."""
    weights = weights[:, None] * ~np.isnan(levels)
    weights = ratio(weights, weights.sum(0))
    centre = distance @ weights
    away = distance[:, None] - centre
    levels = np.nan_to_num(levels)
    slope = ratio((weights * away * levels).sum(0), (weights * away**2).sum(0) + 1e-9)
    return np.where(weights.any(0), (weights * levels).sum(0) - slope * centre, np.nan)


def _running_median(values: Values) -> Values:
    """``ndimage.median_filter``, which takes several times as long as NumPy's sort."""
    size = (_SPOT,) * values.ndim
    windows = sliding_window_view(np.pad(values, _SPOT // 2, "edge"), size)

    def of_rows(rows: slice) -> Values:
        return median(windows[rows].reshape(-1, math.prod(size)), 1)

    return _in_blocks(of_rows, len(windows), windows[0].size).reshape(values.shape)


def _in_blocks(work: Callable[[slice], Values], count: int, size: int) -> Values:
    """Join the work on runs of `count` lines, each line of `size` samples."""
    step = max(_BLOCK_SAMPLES // size, 1)
    return np.concatenate([work(slice(start, start + step)) for start in range(0, count, step)])
