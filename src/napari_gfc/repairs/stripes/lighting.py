"""Telling whether stripes multiply or add, and above what dark level.

In counts, a stripe's slope is ``p · (image − dark)`` for a gain, and ``p`` for an offset, where
``p`` changes slowly along it. So each model predicts a block's slope from the blocks above and
below it. The one that fits leaves the least, as the mean log of the local variance.
"""

import numpy as np
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import ratio
from napari_gfc.repairs.stripes.blocks import Blocks

# The blocks that predict one. Its nearest neighbours are left out: they share the specimen.
_NEIGHBOURS = np.array([1.0, 1, 1, 1, 1, 0, 0, 0, 1, 1, 1, 1, 1])
_SHARES = 0.3, 0.5, 0.7, 0.85, 0.95, 1.0  # Of the darkest blocks' value: dark levels to try.
_DARK_MARGIN, _OFFSET_MARGIN = 0.02, 0.05  # By how much each must lower the log variance.
_SIGNED = 0.1  # If this share of the blocks has no light, a gain must prove itself.
_AROUND = 9  # Columns of the local variance.


def lightings_of(
    channels: list[Blocks], model: str, dark: float | None
) -> tuple[list[Lighting], list[float | None]]:
    """Each channel's lighting and its dark level, if it has one, from its blocks in counts."""
    darks = [_dark(each) if dark is None and model != "offset" else dark for each in channels]
    gains = [Lighting(dark=each or 0.0) for each in darks]
    if model == "auto":
        verdicts = [_offset_advantage(*pair) for pair in zip(channels, gains, strict=True)]
        model = "offset" if np.mean(verdicts) > 0 else "gain"
    if model == "offset":
        return [Lighting(gain=False)] * len(channels), [None] * len(channels)
    return gains, darks


def _dark(blocks: Blocks) -> float | None:
    seen = blocks.values[blocks.weights > 0]
    darkest = float(np.percentile(seen, 1)) if seen.size else 0.0
    if darkest <= 0:
        return None
    misfits = {
        share * darkest: _misfit(blocks, Lighting(dark=share * darkest)) for share in _SHARES
    }
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[best] < _misfit(blocks, Lighting()) - _DARK_MARGIN else None


def _offset_advantage(blocks: Blocks, gain: Lighting) -> float:
    seen = blocks.values[blocks.weights > 0]
    if not seen.size:
        return 0.0
    margin = -_OFFSET_MARGIN if np.mean(seen < min(gain.dark, 0)) > _SIGNED else _OFFSET_MARGIN
    return _misfit(blocks, gain) - _misfit(blocks, Lighting(gain=False)) - margin


def _misfit(blocks: Blocks, lighting: Lighting) -> float:
    unit = float(np.abs(blocks.slopes).max()) or 1.0
    slopes, seen = blocks.slopes / unit, blocks.weights > 0
    scale: Values = np.ones(slopes.shape)
    if lighting.gain:
        scale = (blocks.values - lighting.dark).clip(0) / unit
    weighted = scale * blocks.weights / blocks.weights.max()
    top, bottom = (
        ndimage.correlate1d(weighted * each, _NEIGHBOURS, 0, mode="constant")
        for each in (slopes, scale)
    )
    squares = np.minimum((slopes - scale * ratio(top, bottom)) ** 2, 4.0)
    variances = ndimage.correlate1d(squares, np.ones(_AROUND), 1)
    return float(np.log(variances[seen] + 1e-3 * np.mean(slopes[seen] ** 2) + 1e-30).mean())
