"""Removing stripes: light-sheet shadows, FIB curtains and scan lines."""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Any

import dask.array as da
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.convert import copy_pixels
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, Work, is_lazy
from napari_gfc.catalogue.parameters import Number
from napari_gfc.chunked.pieces import Values, derived, surveyed
from napari_gfc.chunked.tasks import piece_limit
from napari_gfc.messages import report
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.pipeline.stacks import require_planes
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.stripes.direction import find_angle
from napari_gfc.repairs.stripes.estimate import Stripes
from napari_gfc.repairs.stripes.presence import striped_channels

_ANGLE = Number(
    "Angle",
    "In degrees, anticlockwise: 90 is down the columns, and 180 is along the rows.",
    low=-360,
    high=360,
    unset="automatic",
    decimals=2,
)


@edit(
    title="Remove stripes",
    command="stripes",
    suffix="destriped",
    ignores_fill=True,
    shows_correction=True,
    volumes=False,
    copies=3,
    global_solve=False,
)
def remove_stripes(
    job: Job,
    *,
    angle: Annotated[float | None, _ANGLE] = None,
    model: options.Model = "gain",
    dark: options.Dark = 0,
    reach: Annotated[float | None, Number("Reach", unset="automatic", rare=True)] = None,
    mask: options.Mask = None,
) -> Array:
    """Remove parallel stripes, such as light-sheet shadows, FIB curtains and scan lines.

    The gradient across the stripes is averaged along them, shrunk by its own noise, and
    integrated. How long, wide and strong they are is read from the image.

    Parameters
    ----------
    image : array
        A plane or a stack. Each plane and channel is repaired apart, so there must be two
        solved axes.
    angle : float, optional
        The stripes' direction in degrees, anticlockwise from the rows, on the grid of pixels.
        By default it is found in each plane, and a plane that shows none stays as it is.
    reach : float, optional
        Bands wider than about this many pixels are kept. By default it is a fourteenth of their
        length, which is also the most.

    Returns
    -------
    array
        The repaired image. To autograd, the correction is a constant.

    References
    ----------
    .. [1] B. Münch et al., "Stripe and ring artifact removal with combined wavelet-Fourier
       filtering", Optics Express 17, 2009. The usual method, which this is measured against.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> lines = random.normal(1000, 50, (256, 1)) + random.normal(0, 5, (256, 256))
    >>> bool(remove_stripes(lines).std() < lines.std() / 3)
    True
    """
    require_planes(job.layout)
    lighting, reach = Lighting.of(model, dark), None if reach is None else checks.reach_of(reach)
    rgb = job.layout.channels == 3 and job.layout.channel == job.image.ndim - 1
    judge = functools.partial(striped_channels, rgb=rgb) if angle is None else None
    found: list[float | None] = []

    def procedure(plane: Plane) -> Work:
        # A plane too large for one task is read now, because its angle shapes the graph.
        own = find_angle(plane.values) if angle is None else angle
        result = None if own is None else _destriped(plane, own, lighting, reach, judge)
        found.append(None if result is None else own)
        return plane.values if result is None else result

    result = job.run(procedure, job.place("mask", mask))
    if found and angle is None:
        report(_summary(found))
    return result


def _destriped(
    plane: Plane,
    angle: float,
    lighting: Lighting,
    reach: float | None,
    judge: Callable[[Values], list[bool]] | None,
) -> Work | None:
    """The plane without its stripes at this angle, or `None` if `judge` sees none."""
    arrays = [each for each in (plane.values, plane.inside) if each is not None]
    turned = abs((angle + 90) % 180 - 90) < 45  # Then rows and columns change places.
    if turned:
        arrays = [each.swapaxes(1, 2) for each in arrays]
    slope = math.tan(math.radians(-angle if turned else angle - 90))
    stripes = Stripes((arrays[0].shape[1], arrays[0].shape[2]), round(slope, 9))
    if is_lazy(arrays[0]):
        blocks = max(piece_limit() // (16 * len(arrays[0]) * stripes.block * stripes.width), 1)
        arrays = [da.rechunk(each, (-1, blocks * stripes.block, -1)) for each in arrays]

    def survey(box: Box, piece: Values, inside: Values | None = None) -> list[Values]:
        light = np.empty(piece.shape, piece.dtype)
        copy_pixels(piece, light)
        light -= lighting.dark
        if not (known := np.isfinite(light)).all() or inside is not None:
            light[~known if inside is None else ~(known & inside)] = np.nan
        return [stripes.blocks(box, channel) for channel in lighting.level(light)]

    def estimate(parts: list[list[Values]]) -> list[Values | None]:
        blocks: Values = np.concatenate(parts, 2)
        striped = judge(blocks[:, 0]) if judge else [True] * len(blocks)
        pairs = zip(blocks, striped, strict=True)
        return [stripes.estimate(channel, reach) if has else None for channel, has in pairs]

    def change(box: Box, _: Values, *rest: Any) -> Values:
        *inside, profiles = rest
        levels = np.array([stripes.levels(box, channel) for channel in profiles])
        return levels * inside[0] if inside else levels

    profiles = derived(arrays[0], estimate, surveyed(survey, *arrays, multiple=stripes.block))
    if not is_lazy(arrays[0]) and all(each is None for each in profiles):
        return None
    result = lighting.raised(change, *arrays, given=(profiles,))
    return result.swapaxes(1, 2) if turned else result


def _summary(found: list[float | None]) -> str:
    angles = sorted(angle for angle in found if angle is not None)
    if not angles:
        return "No stripes were found, so nothing changed. If there are some, give their angle."
    share = f" in {len(angles)} of {len(found)} planes" * (len(found) > 1)
    return f"Found stripes at {angles[len(angles) // 2]:.1f}°{share}."
