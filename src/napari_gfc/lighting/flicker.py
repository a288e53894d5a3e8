"""The change of level that brings each coarse plane of a stack into line with its neighbours."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.lighting.model import Lighting
from napari_gfc.lighting.robust import mean, median, ratio, spread
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve

_BLANK = 0.1  # A plane with less than this share of its neighbours' contrast shows nothing.
_OUTLIER = 4.0  # In standard deviations: beyond this it is an event, not flicker.
_BLOCK_SAMPLES = 2**15  # The work holds about ten float64 arrays of this size.
_ALL = slice(None)


@dataclass(frozen=True)
class Steadying:
    """Smoothing over `radius` planes each way, and across the cells by `equation`."""

    lighting: Lighting
    smoothing: float
    radius: int
    equation: Equation

    def changes(self, window: Sequence[Values], own: int) -> Values:
        """The change of the plane `own` among those within the radius, each ``(..., *cells)``."""
        out = np.empty_like(window[own])
        for index in np.ndindex(out.shape[: -len(self.equation.shape)]):
            out[index] = self._change([each[index].ravel() for each in window], own)
        return out

    def _change(self, window: list[Values], own: int) -> Values | float:
        """The same for one channel, a block at a time: a short reach has many cells."""
        planes, cells = len(window), len(window[0])
        least = self._least_light(window)
        contrast = _in_blocks(lambda part: self._contrast(window[part]), planes, cells)
        blank = contrast < _BLANK * median(contrast)

        def levels(rows: slice, columns: slice = _ALL) -> Values:
            light = self.lighting.light(np.array([each[columns] for each in window[rows]]))
            light[blank[rows, None] | (light < least)] = np.nan
            return self.lighting.level(light)

        own_levels = levels(slice(own, own + 1))
        if np.isnan(own_levels).all():
            return 0.0
        overall = _in_blocks(lambda part: median(levels(part) - own_levels, 1), planes, cells)
        distance = np.arange(planes) - own
        weights = self._weights(overall, distance)

        def smoothed(part: slice) -> Values:
            tamed = self._tamed(levels(_ALL, part) - own_levels[:, part], overall)
            return self._fitted(tamed, weights, distance)

        wanted = _in_blocks(smoothed, cells, planes)
        return self._low_frequencies(wanted.reshape(self.equation.shape))

    def _least_light(self, window: list[Values]) -> Values | float:
        """Cells below dark are noise, so those as little above it say nothing of the gain."""
        if not self.lighting.gain:
            return -math.inf
        below = np.concatenate([each[each < np.float64(self.lighting.dark)] for each in window])
        return _OUTLIER * spread(self.lighting.light(median(below))) if below.size else 0.0

    def _contrast(self, planes: list[Values]) -> Values:
        light = self.lighting.light(np.array(planes))
        return mean(np.abs(light - mean(light, 1)[:, None]), 1)

    def _weights(self, overall: Values, distance: Values) -> Values:
        """Each plane's say, by its overall level and a bell over its distance."""
        # A flash or a dropout has no say. The floor keeps regular flicker from counting as one.
        apart = np.abs(overall - median(overall))
        floor = 0.2 if self.lighting.gain else 0.0
        limit = np.fmax(2 * _OUTLIER * spread(apart), floor)
        say = np.nan_to_num(1 - ratio(apart, limit).clip(max=1) ** 4) * (apart <= limit)
        bell = np.exp(-0.5 * (distance / self.smoothing) ** 2)
        return say * (bell - math.exp(-0.5 * ((self.radius + 1) / self.smoothing) ** 2))

    @staticmethod
    def _tamed(levels: Values, overall: Values) -> Values:
        """The levels, without the events in which a cell strays from its plane."""
        pattern = levels - overall[:, None]
        usual = median(pattern, 0)
        limit = _OUTLIER * spread(pattern - usual, 0)
        return overall[:, None] + pattern.clip(usual - limit, usual + limit)

    @staticmethod
    def _fitted(levels: Values, weights: Values, distance: Values) -> Values:
        """Each cell's value at distance 0, from a line fitted through the planes."""
        weights = weights[:, None] * ~np.isnan(levels)
        weights = ratio(weights, weights.sum(0))
        centre = distance @ weights
        away = distance[:, None] - centre
        levels = np.nan_to_num(levels)
        slope = ratio((weights * away * levels).sum(0), (weights * away**2).sum(0) + 1e-9)
        return np.where(weights.any(0), (weights * levels).sum(0) - slope * centre, np.nan)

    def _low_frequencies(self, wanted: Values) -> Values | float:
        """Solve ``Δd − d / reach² = −wanted / reach²``, leaving out what only a spot asks for."""
        missing = np.isnan(wanted)
        if missing.all():
            return 0.0
        if missing.any():
            nearest = ndimage.distance_transform_edt(missing, None, False, True)
            wanted = wanted[tuple(nearest)]
        usual = ndimage.median_filter(wanted, 7, mode="nearest")
        limit = _OUTLIER * spread((wanted - usual)[~missing])
        wanted = wanted.clip(usual - limit, usual + limit)
        # The solve flattens a slope at the border; a second one gives most of that back.
        change = self._blurred(wanted)
        return change + self._blurred(wanted - change)

    def _blurred(self, values: Values) -> Values:
        level = values.mean()
        if not self.equation.pull:
            return np.full_like(values, level)
        source = torch.from_numpy((level - values) * self.equation.pull)
        return level + convolve(source[None], self.equation, centred=True)[0].numpy()


def _in_blocks(work: Callable[[slice], Values], count: int, size: int) -> Values:
    """Join the work on runs of `count` lines, each line of `size` samples."""
    step = max(_BLOCK_SAMPLES // size, 1)
    return np.concatenate([work(slice(start, start + step)) for start in range(0, count, step)])
