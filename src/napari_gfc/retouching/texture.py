"""The fill "texture": copying matching surroundings into a hole, joined by their gradients.

Each hole is filled whole, and by itself: `synthesis` chooses a source for each of its pixels, and
`joining` makes the pieces meet.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_gfc.arrays.indexing import Box
from napari_gfc.retouching.fills import Marks, NoSurroundingsError, fill_margin, grown, hole_depth
from napari_gfc.retouching.joining import joined
from napari_gfc.retouching.synthesis import find_origins
from napari_gfc.runtime.interrupts import checkpoint

_SOURCE_PER_HOLE = 8  # A hole's surroundings grow until they hold so many times its area to copy.
_MIN_SOURCE_AREA = 4096  # Or this many pixels, if that is more.


def texture_fill(
    values: Tensor,
    inside: Marks,
    spacing: Sequence[float],
    smooth_fill: Callable[[Tensor, Tensor], Tensor],
    source: Marks | None = None,
    seed: int = 0,
) -> tuple[Tensor, bool]:
    """Fill each hole with the texture of its surroundings.

    Parameters
    ----------
    values : Tensor
        ``(channels, *solved)``, NaN where missing.
    inside : array
        ``solved``, boolean: the holes.
    spacing : sequence of float
        The step along each solved axis.
    smooth_fill : callable
        Given values and a boolean image, it fills the values smoothly where that is true.
    source : array, optional
        ``solved``, boolean: what may be copied.
    seed : int
        That of the search's random numbers.

    Returns
    -------
    result : Tensor
        The image. Derivatives pass through the copied pixels, but not through their choice.
    complete : bool
        False if a hole stayed smooth, because too few patches around it are wholly known.

    Raises
    ------
    ValueError
        If a `source` holds too few patches.
    """
    result, complete = values.clone(), True
    known = ~inside & np.isfinite(values.detach().sum(0).cpu().numpy())
    allowed = known if source is None else known & source
    labels, _ = ndimage.label(inside, np.ones((3,) * inside.ndim))
    for label, bounds in enumerate(ndimage.find_objects(labels), 1):
        checkpoint()
        hole = labels[grown(bounds, 1)] == label
        depth, area = hole_depth(hole), int(hole.sum())
        box = grown(bounds, fill_margin("texture", depth))
        if source is not None:
            box = _with_enough_source(bounds, fill_margin("texture", depth), area, allowed)
        hole, around = labels[box] == label, values[:, *box]
        if not known[box].any():
            raise NoSurroundingsError
        origins = find_origins(around.detach().cpu(), hole, known[box], allowed[box], depth, seed)
        if origins is None and source is not None:
            raise ValueError(
                "source has nothing to copy; outside the mask, and on pixels that are not missing, "
                "it must mark an area at least 8 pixels wide in every plane that is healed"
            )
        if origins is None:
            complete, unknown = False, torch.from_numpy(~known[box]).to(values.device)
            filling = smooth_fill(around.contiguous(), unknown)[:, hole]
        else:
            filling = joined(around, hole, known[box], origins, spacing, relight=source is not None)
        result[:, *box][:, hole] = filling
    return result, complete


def _with_enough_source(bounds: Box, margin: int, area: int, allowed: Marks) -> Box:
    """A hole's box, with the margin doubled until it holds plenty to copy, or all there is."""
    wanted = min(max(_SOURCE_PER_HOLE * area, _MIN_SOURCE_AREA), int(np.count_nonzero(allowed)))
    while np.count_nonzero(allowed[grown(bounds, margin)]) < wanted:
        margin *= 2
    return grown(bounds, margin)
