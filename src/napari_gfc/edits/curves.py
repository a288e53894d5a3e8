"""Diffusion curves (Orzan et al., 2008): colours along paths spread into a picture."""

import math
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from napari_gfc.arrays import checks
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import as_array, to_numpy
from napari_gfc.catalogue.parameters import Number, Role
from napari_gfc.catalogue.tools import Tool
from napari_gfc.edits.heal import heal
from napari_gfc.pipeline.declaring import edit

_BAND_RADIUS = 1.5  # Pixels this near to a curve take its colours, so that none leak across it.
_SAMPLE_STEP = 0.25  # Pixels between the samples along a curve.

Array = NDArray[Any]


_CANVAS = Role(
    "Canvas",
    "The picture lies on this layer's grid.",
    canvas=True,
    layers=("image", "labels"),
    nothing="Of the size below",
    numbers=Number(name="size"),
)
_CURVES = Role(
    "Curves",
    "A path has its edge colour on the left and its face colour on the right. "
    "A closed shape has its face colour inside.",
    layers=("shapes",),
)


@edit(
    title="Diffusion curves",
    widget="curves:CurvesWidget",
    suffix="diffused",
    yields="picture",
    volumes=False,
    tools=(
        Tool(
            "Diffusion curves",
            "combine",
            "curves",
            "Draw curves, and let their colours spread into a picture.",
            rank=3,
        ),
    ),
)
def diffuse_curves(
    shape: Annotated[Sequence[int], _CANVAS],
    curves: Annotated[Iterable[tuple[ArrayLike, ArrayLike, ArrayLike]], _CURVES],
    *,
    device: Device = None,
) -> Array:
    """Paint a smooth picture from curves that have a colour on each side.

    Parameters
    ----------
    shape : (int, int)
        The picture's rows and columns.
    curves : iterable of (points, left, right)
        `points` is ``(n, 2)``, in (row, column); repeat the first point to close the curve.
        `left` and `right` are as seen on the screen when walking along it. Each is a number,
        a colour, or ``(n, channels)`` for a colour at each point.

    Returns
    -------
    numpy.ndarray
        float32 in the colours' units, with channels last unless all are numbers.

    References
    ----------
    .. [1] A. Orzan et al., "Diffusion Curves: A Vector Representation for Smooth-Shaded Images",
       SIGGRAPH 2008.

    Examples
    --------
    >>> diffuse_curves((1, 6), [([(9, 2.5), (-9, 2.5)], 0, 1)]).round(3)
    array([[0., 0., 0., 1., 1., 1.]], dtype=float32)
    """
    sides = checks.several("shape", shape, 2, "rows and for columns")
    size = [checks.whole("a side of shape", checks.positive("a side of shape", n)) for n in sides]
    parsed = [_read(f"curves[{index}]", curve) for index, curve in enumerate(curves)]
    counts = {colours.shape[1] for _, *both in parsed for colours in both}
    if len(counts - {1}) > 1:
        raise ValueError(f"curves have colours of {sorted(counts)} channels; they must agree")
    channels = max(counts, default=1)
    pieces = [piece for curve in parsed for piece in _samples(*curve, size, channels)]
    samples = np.concatenate([np.empty((0, 4 + 2 * channels)), *pieces])
    pixels, colours = _rasterize(samples, size)
    if not len(pixels):
        raise ValueError(f"no curve crosses the picture, of shape {tuple(size)}; at least one must")
    picture, unknown = np.zeros((*size, channels), np.float32), np.ones(size, bool)
    picture[*pixels.T], unknown[*pixels.T] = colours, False
    picture = heal(picture, unknown, channel_axis=-1, device=device)
    return picture[..., 0] if channels == 1 else picture


def _read(name: str, curve: Any) -> tuple[Array, Array, Array]:
    """Check a curve. Give its points, and its left and its right colour at each point."""
    entries = checks.several(name, curve, 3, "points, left and right")
    points, *sides = (to_numpy(as_array(name, entry)).astype(float) for entry in entries)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise ValueError(f"{name} has points of shape {points.shape}; it must be (n, 2), n >= 2")
    if not all(np.isfinite(each).all() for each in (points, *sides)):
        raise ValueError(f"{name} holds NaN or infinity; it must be finite")
    if any(side.ndim > 2 or (side.ndim == 2 and len(side) != len(points)) for side in sides):
        raise ValueError(f"{name} must have on each side one colour, or one for each point")
    left, right = (np.atleast_2d(side) + np.zeros((len(points), 1)) for side in sides)
    return points, left, right


def _samples(
    points: Array, left: Array, right: Array, size: list[int], channels: int
) -> Iterable[Array]:
    """Sample a curve near the picture, as rows of (position, direction, left and right colour)."""
    colours = np.hstack([np.broadcast_to(side, (len(points), channels)) for side in (left, right)])
    for i, segment in enumerate(np.diff(points, axis=0)):
        if (length := np.hypot(*segment)) == 0:
            continue
        # However far the segment runs, only the stretch beside the picture is sampled.
        nearest, radius = (
            (np.divide(size, 2) - points[i]) @ segment / length,
            math.hypot(*size) / 2 + _BAND_RADIUS,
        )
        along = np.arange(
            max(nearest - radius, 0) + _SAMPLE_STEP / 2, min(nearest + radius, length), _SAMPLE_STEP
        )
        t = along[:, None] / length
        mixed = colours[i] + t * (colours[i + 1] - colours[i])
        yield np.hstack([points[i] + t * segment, np.tile(segment / length, (len(t), 1)), mixed])


def _rasterize(samples: Array, size: list[int]) -> tuple[Array, Array]:
    """The pixels beside the curves, and their colours, mixed where a curve runs through them."""
    window = np.indices((3, 3)).reshape(2, -1).T - 1
    near = (np.unique(samples[:, :2].round(), axis=0)[:, None] + window).reshape(-1, 2)
    pixels = np.unique(near[((near >= 0) & (near < size)).all(1)], axis=0).astype(int)
    distance, index = KDTree(samples[:, :2]).query(pixels)
    pixels, nearest = pixels[distance <= _BAND_RADIUS], samples[index[distance <= _BAND_RADIUS]]
    offset, direction = pixels - nearest[:, :2], nearest[:, 2:4]
    leftwards = direction[:, 0] * offset[:, 1] - direction[:, 1] * offset[:, 0]
    left, right = np.split(nearest[:, 4:], 2, axis=1)
    return pixels, right + np.clip(0.5 + leftwards, 0, 1)[:, None] * (left - right)
