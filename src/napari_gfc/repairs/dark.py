"""The empty background of an image, which may show the camera's dark level."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import median, spread

_MIN_CELLS = 400  # Fewer hold no wide area.
_MIN_CONTRAST = 1.5  # Of the bright parts to the darkest.
_MAX_RISE = 0.15  # Of the range of values: how far a background lies above the darkest part.
_MIN_WIDTH = 9  # In cells. A narrower dark area is a gap in the specimen.
_MIN_SHARE = 0.08  # Of the image, that a background covers.
_FLAT = 0.01  # Light would vary by more than this share over tiles that need repair.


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
        if len(known) < _MIN_CELLS:
            return None
        low, high = np.percentile(known, [3, 97])
        if not 0 < _MIN_CONTRAST * low < high:
            return None
        limit = low + min(_MAX_RISE * (high - low), _MIN_CONTRAST * low)
        empty = ndimage.minimum_filter(means < limit, _MIN_WIDTH)
        return cls(means, empty, limit) if empty.sum() > _MIN_SHARE * len(known) else None

    @functools.cached_property
    def level(self) -> float:
        """Its median."""
        return float(median(self.means[self.empty]))

    @functools.cached_property
    def noise(self) -> float:
        """The standard deviation of the difference between two neighbouring cells."""
        return float(np.nan_to_num(spread(np.diff(np.where(self.empty, self.means, np.nan)))))

    @functools.cached_property
    def is_flat(self) -> bool:
        """Whether it varies by little more than its noise, and so has no light of its own."""
        smooth = ndimage.uniform_filter(np.nan_to_num(self.means), 7)[self.empty]
        return bool(spread(smooth - self.level) < _FLAT * self.level + self.noise / 6)
