"""The change of level that brings each coarse plane of a stack into line with its neighbours."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from napari_gfc.mosaics.lighting import Lighting
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import mean, median, ratio, spread
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve

_BLANK = 0.1  # A plane with less than this share of its neighbours' contrast shows nothing.
_OUTLIER = 4.0  # In standard deviations: beyond this it is an event, not flicker.


@dataclass(frozen=True)
class Steadying:
    """Smoothing over `radius` planes each way, and across the cells by `equation`."""

    lighting: Lighting
    smoothing: float
    radius: int
    equation: Equation

    def changes(self, window: Values, own: int) -> Values:
        """The change of the plane `own` of ``(planes, ..., *cells)``: those within the radius."""
        out = np.empty_like(window[own])
        for index in np.ndindex(out.shape[: -len(self.equation.shape)]):
            out[index] = self._change(self.lighting.light(window[:, *index]), own)
        return out

    def _change(self, window: Values, own: int) -> Values | float:
        light = window.reshape(len(window), -1)
        contrast = mean(np.abs(light - mean(light, 1)[:, None]), 1)
        levels = self.lighting.level(light)
        if self.lighting.gain and (light < 0).any():
            # Cells below dark are noise, so those as little above it say nothing of the gain.
            levels[light < _OUTLIER * spread(light[light < 0])] = np.nan
        levels[contrast < _BLANK * median(contrast)] = np.nan
        if np.isnan(levels[own]).all():
            return 0.0
        wanted = self._smoothed(levels - levels[own], np.arange(len(window)) - own)
        return self._low_frequencies(wanted.reshape(self.equation.shape))

    def _smoothed(self, levels: Values, distance: Values) -> Values:
        """Each cell's value at distance 0, from a line fitted under a bell."""
        overall = median(levels, 1)
        pattern = levels - overall[:, None]
        usual = median(pattern, 0)
        limit = _OUTLIER * spread(pattern - usual, 0)
        levels = overall[:, None] + pattern.clip(usual - limit, usual + limit)

        # A flash or a dropout has no say. The floor keeps regular flicker from counting as one.
        apart = np.abs(overall - median(overall))
        floor = 0.2 if self.lighting.gain else 0.0
        limit = np.fmax(2 * _OUTLIER * spread(apart), floor)
        say = np.nan_to_num(1 - ratio(apart, limit).clip(max=1) ** 4) * (apart <= limit)
        bell = np.exp(-0.5 * (distance / self.smoothing) ** 2)
        bell -= math.exp(-0.5 * ((self.radius + 1) / self.smoothing) ** 2)
        weights = (bell * say)[:, None] * ~np.isnan(levels)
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
