"""Showing transparency."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SQUARES = 64  # Along the longer side, so that a draft and the full size look alike.
_GREYS = 0.55, 0.75  # As shares of the image's range.
_SAMPLES_PER_SIDE = 128  # Of the image, for its range.


def on_chequerboard(rgba: NDArray[Any], image: NDArray[Any]) -> NDArray[Any]:
    """Lay a plane that was cut out of `image` over grey squares. The result is opaque RGBA.

    Axes other than the plane's have length 1.
    """
    shape, is_float = rgba.shape, rgba.dtype.kind == "f"
    plane = rgba.reshape(next((n for n in shape[:-1] if n > 1), 1), -1, 4)
    opaque = 1 if is_float or rgba.dtype == bool else np.iinfo(rgba.dtype).max
    rows, columns = (np.arange(n) * _SQUARES // max(plane.shape[:2]) % 2 for n in plane.shape[:2])
    greys = np.ones((2, 4)) * opaque
    greys[:, :3] = _greys(image)[:, None]
    two_rows = greys.astype(rgba.dtype)[[columns, 1 - columns]]
    shown, alpha = two_rows[rows], plane[..., 3]
    mixed = ((alpha > 0) & (alpha < opaque)).nonzero()
    under, over = shown[mixed].astype(np.float32), plane[mixed].astype(np.float32)
    np.copyto(shown, plane, where=(alpha == opaque)[..., None])
    mixture = under + (over - under) * (over[:, 3:] / opaque)
    shown[..., :3][mixed] = mixture[:, :3] if is_float else mixture[:, :3].round()
    return shown.reshape(shape)


def _greys(image: NDArray[Any]) -> NDArray[np.float64]:
    if image.dtype == np.uint8:
        return 255 * np.array(_GREYS)
    some = image[tuple(slice(None, None, n // _SAMPLES_PER_SIDE + 1) for n in image.shape)]
    known = some[np.isfinite(some)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0, 1)
    return low + (high - low) * np.array(_GREYS)
