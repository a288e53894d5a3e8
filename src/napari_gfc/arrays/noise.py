"""Measuring a camera's noise from blocks of 3×3 pixels.

The second difference along both axes, ``[1, −2, 1] ⊗ [1, −2, 1] / 6``, is blind to ramps and to
edges along an axis, and keeps the variance of white noise (Immerkær, 1996). Shot noise has a
variance that grows in step with the light, and read noise adds a constant (Foi et al., 2008). So
the blocks are binned by their mean, and a line is fitted to the variances of the bins.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]

_SIDE = 5  # Pixels that a block with a step of 2 spans.
_BINS = 12
_MIN_BLOCKS = 64  # Fewer do not tell noise from outlines.
_MIN_BIN, _FULL_BIN = (
    8,
    400,
)  # Blocks. None counts for more, or the background would decide.
_MIN_BACKGROUND = 0.05  # Of the fullest bin. Emptier ones below it are the rims of padding.
_MAX_FLAT_SHARE = 0.7  # Flat blocks are padding or saturation; but this many are a clean drawing.
_CLIP, _CLIPPED_MEAN = 2.5**2, 0.978  # Clipping normal squares here leaves this much of their mean.
_MAX_CORRELATION = 8.0  # About that of linear interpolation. More is fine texture.
_FILTERS = np.array([[1, 1, 1], [-1, 0, 1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


class Blocks(NamedTuple):
    """What is measured on each block. On white noise, all but `mean` average to its variance."""

    mean: Floats
    slope: Floats
    """The squared first difference."""
    curvature: Floats
    """The squared second difference along one axis."""
    residual: Floats
    """The squared second difference along both."""
    wide_residual: Floats
    """The same, between pixels that are two apart."""

    @classmethod
    def of(cls, planes: list[NDArray[Any]], count: int, low: float, span: float) -> "Blocks":
        """Measure about `count` blocks of these planes, in fractions of `span` above `low`."""
        each = max(count // len(planes), 1)
        gathered = np.concatenate([p.take(_positions(p.shape, each)) for p in planes], -1)
        pixels = np.subtract(gathered, low, dtype=np.result_type(gathered, np.float32))
        pixels = (pixels / span).clip(-1, 2).astype(np.float32, copy=False)
        if np.isnan(pixels.sum()):
            pixels = pixels[..., ~np.isnan(pixels.sum((0, 1)))]
        # Counting from the centre makes a flat block's differences exactly 0.
        near, far = _filters(*(n >= _SIDE for n in planes[0].shape)) @ (pixels - pixels[:, 4:5])
        slope, curvature = ((near[i] ** 2 + near[3 * i] ** 2) / 2 for i in (1, 2))
        return cls(pixels[0].mean(0), slope, curvature, near[8] ** 2, far[8] ** 2)


class Noise(NamedTuple):
    """The variance ``floor + gain · max(brightness − dark, 0)``, with black at 0 and white at 1."""

    floor: float = 0.0
    gain: float = 0.0
    dark: float = 0.0
    """It is above 0 if some pixels, such as padding, lie below the camera's offset."""
    correlation: float = 1.0
    """How many times greater it is at coarser scales, as after resampling or demosaicing."""

    @classmethod
    def of(cls, blocks: Blocks) -> "Noise":
        """Fit the line."""
        flat = blocks.slope + blocks.curvature + blocks.residual == 0
        if len(flat) < _MIN_BLOCKS or flat.mean() > _MAX_FLAT_SHARE:
            return cls()
        levels, residuals, wide = (
            each[~flat] for each in (blocks.mean.clip(0, 1), blocks.residual, blocks.wide_residual)
        )
        bins = np.minimum(np.sqrt(levels) * _BINS, _BINS - 1).astype(int)  # Finest in the dark.
        counts = np.bincount(bins)
        used = counts >= min(_MIN_BIN, counts.max())
        used[: np.argmax(counts >= _MIN_BACKGROUND * counts.max())] = False
        variances = _robust_means(residuals, bins)
        if not variances[used].any():
            return cls()
        line = _line(np.bincount(bins, levels)[used] / counts[used], variances[used], counts[used])
        # Texture passes for correlation, so it is read in the fullest bin, which is background.
        fullest = int(counts.argmax())
        ratio = _robust_means(wide, bins)[fullest] / (variances[fullest] or np.inf)
        return cls(*line, float(np.clip(ratio, 1, _MAX_CORRELATION)))

    def deviation(self, brightness: float) -> float:
        """The standard deviation at a brightness."""
        return (self.floor + self.gain * max(brightness - self.dark, 0)) ** 0.5


@functools.cache
def _filters(tall: bool, wide: bool) -> Floats:
    """Row ``3 i + j`` takes the ith difference down and the jth across; none along a thin side."""
    down, across = (_FILTERS if fits else _FILTERS[[0, 0, 0]] for fits in (tall, wide))
    return np.kron(down, across).astype(np.float32)


@functools.lru_cache(16)
def _positions(shape: tuple[int, ...], count: int) -> NDArray[np.intp]:
    """The flat indices of blocks with a step of 1 and of 2, as ``(2, 9, count)``.

    The centres form a golden-ratio lattice, which covers the plane evenly and follows no grid.
    """
    count = min(count, shape[0] * shape[1])
    numbers = np.arange(count) + 0.5
    fractions = numbers / count, numbers * (5**0.5 - 1) / 2 % 1
    offsets = (np.indices((3, 3)).reshape(2, 1, 9, 1) - 1) * np.array([1, 2])[:, None, None]
    rows, columns = (
        (fraction * (length - _SIDE + 1)).astype(np.intp) + _SIDE // 2 + offset
        if length >= _SIDE
        else (fraction * length).astype(np.intp) + 0 * offset
        for fraction, length, offset in zip(fractions, shape, offsets, strict=True)
    )
    return rows * shape[1] + columns


def _robust_means(squares: Floats, bins: NDArray[np.intp]) -> Floats:
    """Each bin's mean, with edges and hot pixels clipped. A median would fail on few counts."""
    counts = np.bincount(bins).clip(1)
    means = (np.bincount(bins, np.sqrt(squares)) / counts) ** 2 * np.pi / 2
    for _ in range(3):
        means = np.bincount(bins, np.minimum(squares, _CLIP * means[bins])) / counts / _CLIPPED_MEAN
    return means


def _line(
    levels: Floats, variances: Floats, counts: NDArray[np.intp]
) -> tuple[float, float, float]:
    """The `floor`, `gain` and `dark` with the least relative error."""
    weights = counts.clip(0, _FULL_BIN) / (variances / variances.max() + 1e-3) ** 2
    weights /= weights.sum()
    level, variance = weights @ levels, weights @ variances
    scatter = weights @ (levels - level) ** 2
    slope = max(weights @ ((levels - level) * variances) / scatter, 0) if len(levels) > 1 else 0
    intercept, floor = variance - slope * level, variances.min() / 2
    if intercept >= floor:
        return float(intercept), float(slope), 0.0
    return float(floor), float(slope), float((floor - intercept) / slope)
