"""Reading the dark level from the way in which a stack's brightness changes.

A gain moves each cell in proportion to its light above the dark level. So of several dark levels,
the right one leaves the least unexplained once each step has its gain. What is left is measured
in counts, as the mean log of its local variance: a likelihood, if each part has a variance of its
own. An offset in place of the gain is judged in the same way.
"""

import math

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.flicker.blanks import blank_planes
from napari_gfc.repairs.flicker.steps import detail_of, local_mean, robust_fit
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import mean, spread

_MOST_PAIRS, _MOST_CELLS = 16, 600  # A sample is enough for one number.
_LEAST_CELLS, _QUANTILES = 16, 64
_DEGREE = 2  # Of the flicker that is allowed for.
_LEAST_CUBIC = 8  # Fewer planes are predicted by a line.
_SHARES = 0.4, 0.7, 0.9  # Of the darkest cells' level: the dark levels to try first.
_REFINEMENTS = 3
_SIGNIFICANT = 2.0  # Standard errors, over the pairs.
_DARK_MARGIN = 0.005  # By this much a dark level must lower the log variance,
_OFFSET_MARGIN = 0.4  # and by this much an offset.


def lightings_of(
    means: Values, model: str, dark: float | None, *, bleaching: bool
) -> tuple[list[Lighting], list[float | None]]:
    """Each channel's model and dark level, for ``(channels, series, planes, *cells)``.

    They are read from the series with the most contrast.
    """
    darks: list[float | None] = [dark] * len(means)
    offsets = [False] * len(means)
    if model == "offset" or (model == "gain" and dark is not None):
        return [Lighting(model == "gain", dark or 0.0)] * len(means), darks
    for number, channel in enumerate(means):
        flat = channel.reshape(len(channel), -1)
        series = channel[np.nan_to_num(mean(np.abs(flat - mean(flat, 1)[:, None]), 1)).argmax()]
        series = series[~blank_planes(series)]
        if len(series) < 2:
            continue
        pairs = Pairs.of_fading(series) if bleaching else Pairs.of_flicker(series)
        if dark is None:
            darks[number] = pairs.dark()
        offsets[number] = model == "auto" and pairs.are_offsets(Lighting(dark=darks[number] or 0.0))
    if all(offsets):
        return [Lighting(gain=False)] * len(means), [None] * len(means)
    return [Lighting(dark=each or 0.0) for each in darks], darks


class Pairs:
    """Planes ``(pairs, *cells)`` that differ in brightness by a polynomial of some `degree`."""

    def __init__(self, before: Values, after: Values, degree: int, means: Values) -> None:
        self._degree, self._means = degree, means
        differences = (after - before).reshape(len(after), math.prod(after.shape[1:]))
        # The best pairs differ much, and in the same direction everywhere.
        merit = np.abs(mean(np.sign(differences) * np.abs(differences) ** 0.25, 1))
        best = np.argsort(-np.nan_to_num(merit), kind="stable")[:_MOST_PAIRS]
        self._before, self._after = before[best], after[best]
        self._floor = 1e-4 * float(np.nan_to_num(mean(differences[best] ** 2)))
        enough = np.isfinite(differences[best]).sum() >= _LEAST_CELLS * len(best)
        self.tell = bool(self._floor > 0 and enough)

    @classmethod
    def of_flicker(cls, means: Values) -> "Pairs":
        """Each plane with what its neighbours predict, so that smooth changes do not show."""
        means = _sample(means)
        if len(means) < _LEAST_CUBIC:
            return cls((means[:-2] + means[2:]) / 2, means[1:-1], _DEGREE, means)
        cubic = (4 * (means[1:-3] + means[3:-1]) - means[:-4] - means[4:]) / 6
        return cls(cubic, means[2:-2], _DEGREE, means)

    @classmethod
    def of_fading(cls, means: Values) -> "Pairs":
        """The quantiles of planes that are far apart, which stay if the specimen moves."""
        means, lag = _sample(means), max(len(means) // 4, 1)
        quantiles = _quantiles(means, np.linspace(0.02, 0.98, min(means[0].size, _QUANTILES)))
        return cls(quantiles[:-lag], quantiles[lag:], 0, means)

    def misfit(self, lighting: Lighting) -> Values:
        """For each pair, the mean log variance of what this model leaves unexplained."""
        before, after = lighting.light(self._before), lighting.light(self._after)
        steps = lighting.level(after) - lighting.level(before)
        fitted, _ = robust_fit(steps, detail_of(steps, in_order=False), self._degree)
        # The distance from the line that the model draws through the two planes' values.
        if lighting.gain:
            gain = np.exp(fitted.clip(-20, 20))
            squares = (after - gain * before) ** 2 / (1 + gain**2)
        else:
            squares = (after - before - fitted) ** 2 / 2
        variances = local_mean(squares) + self._floor
        return np.nan_to_num(mean(np.log(variances).reshape(len(steps), -1), 1))

    def dark(self) -> float | None:
        """The dark level, or `None` if none explains the steps better than 0 does."""
        if not self.tell:
            return None
        darkest, dim = np.fmin.reduce(_quantiles(self._means, np.array([0.02, 0.2])))
        # Only noise lies below the dark level.
        bends = np.diff(np.where(self._means <= dim, self._means, np.nan), 2)
        dim = np.minimum(dim, darkest + np.nan_to_num(spread(bends)))
        levels = set(np.r_[0, darkest, dim, np.multiply(_SHARES, darkest)].clip(0).tolist())
        misfits = {level: self.misfit(Lighting(dark=level)) for level in levels}
        for _ in range(_REFINEMENTS):
            best = min(misfits, key=lambda level: misfits[level].mean())
            if not _is_better(misfits[best], misfits[0.0], _DARK_MARGIN):
                return None
            ordered = sorted(misfits)
            at = ordered.index(best)
            for level in {(best + other) / 2 for other in ordered[max(at - 1, 0) : at + 2]} - {
                best
            }:
                misfits[level] = self.misfit(Lighting(dark=level))
        return float(min(misfits, key=lambda level: misfits[level].mean()))

    def are_offsets(self, gain: Lighting) -> bool:
        """Whether offsets explain the steps far better than this gain does."""
        return self.tell and _is_better(
            self.misfit(Lighting(gain=False)), self.misfit(gain), _OFFSET_MARGIN
        )


def _sample(means: Values) -> Values:
    stride = math.ceil((means[0].size / _MOST_CELLS) ** (1 / (means.ndim - 1)))
    return means[:, *[slice(None, None, stride)] * (means.ndim - 1)].astype(float)


def _quantiles(means: Values, shares: Values) -> Values:
    """Of each plane's known cells, ``(planes, shares)``."""
    ordered = np.sort(means.reshape(len(means), -1))
    places = shares * (~np.isnan(ordered)).sum(1, keepdims=True)
    return np.take_along_axis(ordered, places.astype(int), 1)


def _is_better(misfits: Values, others: Values, margin: float) -> bool:
    gains = others - misfits
    return bool(gains.mean() > max(margin, _SIGNIFICANT * gains.std() / math.sqrt(len(gains))))
