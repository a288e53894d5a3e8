"""Finding the matte of every plane, on the part of an image that is near a mask."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.boxes import Placed, bounding_box
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Array, broadcast, cropped, is_lazy
from napari_gfc.chunked.planewise import Planewise
from napari_gfc.chunked.tasks import fits_a_task
from napari_gfc.messages import Progress
from napari_gfc.retouching.fills import grown, matte_margin
from napari_gfc.retouching.matting import find_matte


def find_mattes(
    colours: Array,
    mask: Array,
    spacing: Sequence[float],
    on_no_object: Callable[[], None],
    device: Device = None,
    progress: Progress = None,
) -> Placed:
    """The matte of ``(*batch, channels, *solved)``, placed on it. Beyond its box, it is 0.

    `on_no_object` is called for each plane in whose mask no object is found.
    """
    ndim, working = len(spacing), working_dtype(colours.dtype)
    box = bounding_box(mask, ndim) or (slice(0, 1),) * ndim
    box = grown(box, matte_margin(box))
    colours, mask = cropped(colours, box), cropped(mask, box)
    batch = np.broadcast_shapes(colours.shape[: -ndim - 1], mask.shape[: -ndim - 1])
    colours = broadcast(colours, (*batch, *colours.shape[-ndim - 1 :]))
    origin, masks = tuple(side.start for side in box), [Placed(mask != 0, (0,) * ndim)]

    def procedure(values: Tensor, _: None, inside: Tensor) -> Tensor:
        matte = find_matte(values, inside != 0, spacing)
        if inside.any() and not matte.any():
            on_no_object()
        return matte

    planewise = Planewise(procedure, ndim, working, device, keeps_values=False)
    if is_lazy(colours):
        if not fits_a_task(colours, ndim + 1, working.itemsize):
            raise TypeError(
                f"finding a matte needs the mask's surroundings in memory, and in this lazy array "
                f"they have shape {colours.shape[-ndim:]}; load them with numpy.asarray"
            )
        return Placed(planewise.lazily(colours, np.float32, 1, None, masks), origin)
    out: NDArray[np.float32] | Tensor = np.empty((*batch, 1, *colours.shape[-ndim:]), np.float32)
    if isinstance(colours, Tensor):
        out = colours.new_empty(out.shape, dtype=torch.float32)
    planewise.into(out, colours, None, masks, progress)
    return Placed(out, origin)
