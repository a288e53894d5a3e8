"""A soft edge for a fill: it fades into the image towards the mask's outline."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_gfc.retouching.fills import Marks, grown


def feathered(
    fill: Tensor, image: Tensor, inside: Marks, width: float, spacing: Sequence[float]
) -> Tensor:
    """Fade ``(channels, *solved)`` from `image` at the outline to `fill` at `width` within it.

    Where the image is missing, the fill stays whole.
    """
    result = fill.clone()
    for bounds in ndimage.find_objects(inside.view(np.uint8)):
        box = grown(bounds, 1)
        depths = (ndimage.distance_transform_edt(inside[box], spacing) / width).clip(max=1)
        shares = torch.from_numpy(depths**2 * (3 - 2 * depths)).to(fill.dtype).to(fill.device)
        before, after = image[:, *box], fill[:, *box]
        result[:, *box] = before.where(before.isfinite(), after).lerp(after, shares)
    return result
