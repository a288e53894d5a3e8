"""Reading the camera's dark level from an image's empty background.

In ``log(image)``, shading shows in proportion to ``1 − dark / image``. So if a background of level
``b`` shows the share ``r`` of the shading that a specimen of level ``s`` shows, then
``dark = (1 − r) / (1 / b − r / s)``. A background without shading is the dark level itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import mean, median, ratio, spread

_LEAST_SHARE = 0.08  # Of the image, that a background covers.
_FLAT = 0.01  # Light would vary by more than this share over tiles that need repair.
_LIT = 0.75  # A background that shows this share of the shading tells of no dark level.


@dataclass(frozen=True)
class Background:
    """The cells of a reduced plane that lie in a wide area far darker than the rest."""

    means: Values
    empty: Values
    limit: float
    """What is brighter than this is specimen."""

    @classmethod
    def of(cls, means: Values) -> "Background | None":
        """The background in the means of some cells, if there is one."""
        known = means[np.isfinite(means)]
        if len(known) < 400:
            return None
        low, high = np.percentile(known, [3, 97])
        if not 0 < 1.5 * low < high:
            return None
        limit = low + min(0.15 * (high - low), 1.5 * low)
        empty = ndimage.minimum_filter(means < limit, 9)
        return cls(means, empty, limit) if empty.sum() > _LEAST_SHARE * len(known) else None

    @property
    def level(self) -> float:
        """Its usual value."""
        return float(median(self.means[self.empty]))

    @property
    def is_flat(self) -> bool:
        """Whether it varies by little more than its noise, and so has no light of its own."""
        noise = spread(np.diff(np.where(self.empty, self.means, np.nan)))
        smooth = ndimage.uniform_filter(np.nan_to_num(self.means), 7)[self.empty]
        return bool(spread(smooth - self.level) < _FLAT * self.level + noise / 6)

    def roughness(self, repaired: Values) -> float:
        """How much it varies over a few cells, in a repair of the means."""
        values = np.where(self.empty, repaired, np.nan)
        return float(sum(mean(np.abs(each[8:] - each[:-8])) for each in (values, values.T)))

    def lighting(self, dark: float) -> Lighting:
        """The gain above a dark level, to be measured in the specimen alone."""
        return Lighting(dark=dark, least=self.limit - dark)

    def dark(self, shading: Values) -> float:
        """The dark level that the specimen's `shading` on the cells implies; 0 if none shows."""
        levels = np.log(np.where(self.means > 0, self.means, np.nan))
        bright = ndimage.minimum_filter(self.means > self.limit, 3)
        dim, lit = (_strength(levels, shading, part) for part in (self.empty, bright))
        share = max(float(ratio(dim, lit, 1.0)), 0)
        if share > _LIT or not bright.any():
            return 0.0
        return (1 - share) / (1 / self.level - share / float(median(self.means[bright])))


def _strength(levels: Values, shading: Values, part: Values) -> float:
    """The multiple of the shading that a part shows, from differences over a few cells."""
    pairs = np.array([np.where(part, levels, np.nan), shading])
    steps = np.hstack(
        [(a[:, 4:] - a[:, :-4]).reshape(2, -1) for a in (pairs, pairs.swapaxes(1, 2))]
    )
    seen, pattern = steps[:, ~np.isnan(steps).any(0)]
    amount = 0.0
    for _ in range(4):
        squares = (seen - amount * pattern) ** 2
        weights = ratio(pattern, squares + 4 * median(squares) + 1e-12)
        amount = float(ratio(weights @ seen, weights @ pattern))
    return amount
