"""What is read once from a whole image or stack: its range, its noise, and what kind it is."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_gfc.arrays.noise import Blocks, Noise
from napari_gfc.arrays.ranges import finite_range, robust_range

MAX_OUTLIER_SHARE = 1e-3
"""More samples than this beyond the fences are thin lines or specks, and no hot pixels."""

_BLOCKS = 4096
_BACKGROUND_PERCENTILE = 2

# What tells a microscope's picture from a photograph; docs/method.md has the error rates.
_BLACK_BACKGROUND, _DARK_BACKGROUND = 0.1, 0.25  # The median's height, as a share of the range.
_SOFT = 0.08  # Squared curvature over squared slope. Optics blur; photographs have about 0.2.
_MOSTLY_NOISE, _PARTLY_NOISE = 5, 10  # Median squared slope over that of the noise alone.
_CAMERA_WHITES = range(2**7), range(2**8, 2**15)  # Counts. A photograph fills its 8 or 16 bits.

_Measure = TypeVar("_Measure")


class Range(NamedTuple):
    """The values of black and white."""

    low: float
    high: float

    @property
    def span(self) -> float:
        """Its width; 1 if the image is flat."""
        return self.high - self.low if self.high > self.low else 1.0

    @property
    def fences(self) -> tuple[float, float]:
        """Values beyond these are outliers, such as hot pixels."""
        return self.low - self.span, self.high + self.span


@dataclass(frozen=True)
class Statistics:
    """Statistics of a sample of an image's planes. Each is worked out when it is first needed."""

    planes: list[NDArray[Any]]
    """Each is a contiguous ``(channels, rows, columns)``, with NaN for what is missing."""
    rgb: bool
    integers: bool
    single: bool
    """Whether the image is one plane of one channel."""

    @functools.cached_property
    def ranges(self) -> list[Range]:
        """Each channel's `robust_range`. Red, green and blue share theirs."""
        ends = np.array([[robust_range(channel) for channel in plane] for plane in self.planes])
        lows, highs = ends[..., 0].min(0), ends[..., 1].max(0)
        if self.rgb:
            lows[:], highs[:] = lows.min(), highs.max()
        pairs = zip(lows.tolist(), highs.tolist(), strict=True)
        return [Range(low, high) if math.isfinite(low) else Range(0, 0) for low, high in pairs]

    @property
    def whole_range(self) -> Range:
        """The range that holds those of all channels."""
        return Range(min(each.low for each in self.ranges), max(each.high for each in self.ranges))

    def without_outliers(self, low: float, high: float) -> Range:
        """The extremes `low` and `high`; but for one that is an outlier, the next that is none."""
        least, greatest = self.whole_range.fences
        if least <= low and high <= greatest:
            return Range(low, high)
        samples = np.concatenate([plane.ravel() for plane in self.planes])
        beyond = (samples < least) | (samples > greatest)
        if beyond.mean() > MAX_OUTLIER_SHARE:
            return Range(low, high)
        inner = finite_range(samples[~beyond])
        return Range(low if low >= least else inner[0], high if high <= greatest else inner[1])

    @functools.cached_property
    def _blocks(self) -> list[Blocks]:
        """For each channel; but green stands for all three colours."""
        return [
            Blocks.of([plane[channel] for plane in self.planes], _BLOCKS, each.low, each.span)
            for channel, each in enumerate(self.ranges)
            if channel == 1 or not self.rgb
        ]

    @functools.cached_property
    def noises(self) -> list[Noise]:
        """Each channel's, in fractions of its range."""
        return self._for_each_channel([Noise.of(blocks) for blocks in self._blocks])

    @functools.cached_property
    def backgrounds(self) -> list[float]:
        """The level of each channel's darkest areas, as a fraction of its range."""
        levels = [_percentile(blocks.mean, _BACKGROUND_PERCENTILE) for blocks in self._blocks]
        return self._for_each_channel(levels)

    def _for_each_channel(self, measured: list[_Measure]) -> list[_Measure]:
        return measured * 3 if self.rgb else measured

    @functools.cached_property
    def is_noisy(self) -> bool:
        """Whether a typical slope is mostly noise. Texture has far steeper slopes than that."""
        return any(_slope_over_noise(blocks) < _MOSTLY_NOISE for blocks in self._blocks)

    @functools.cached_property
    def is_microscopy(self) -> bool:
        """Whether this looks like a microscope's picture, and not like a photograph."""
        if self.rgb or not self.single:
            return not self.rgb
        (blocks,), (background,) = self._blocks, self.backgrounds
        if self.integers and any(int(self.ranges[0].high) in each for each in _CAMERA_WHITES):
            return True
        median = _percentile(blocks.mean, 50) - background
        excess = [(each - blocks.residual).sum() for each in (blocks.curvature, blocks.slope)]
        return bool(
            self.is_noisy
            or (median < _BLACK_BACKGROUND and _slope_over_noise(blocks) <= _PARTLY_NOISE)
            or (median < _DARK_BACKGROUND and excess[0] < _SOFT * excess[1])
        )


def _slope_over_noise(blocks: Blocks) -> float:
    """The ratio of their medians. An image that is mostly flat counts as partly noise."""
    slope, noise = _percentile(blocks.slope, 50), _percentile(blocks.residual, 50)
    return slope / noise if noise else math.inf if slope else _PARTLY_NOISE


def _percentile(values: NDArray[np.floating], percent: float) -> float:
    """The nearest value at or below; far quicker than ``np.percentile``. It is 0 of nothing."""
    index = int(len(values) * percent / 100)
    return float(np.partition(values, index)[index]) if len(values) else 0.0
