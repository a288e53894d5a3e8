"""Cutting out: the matte of the object inside a loose mask."""

import warnings
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.chunked.planewise import Planewise, Progress
from napari_gfc.chunked.tasks import fits_a_task
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.missing import NoData
from napari_gfc.pipeline.pixels import Pixels
from napari_gfc.pipeline.sources import as_mask
from napari_gfc.retouching.matting import find_matte

_IMAGE = replace(options.IMAGE, help="The image that shows the object.")
_MASK = replace(
    options.MASK, help="Covers the whole object, and some background around it.", nothing="None yet"
)


@edit(title="Cut out", command="cut-out", suffix="matte", yields="fractions")
def cut_out(
    image: Annotated[Array, _IMAGE],
    mask: Annotated[Array, _MASK],
    *,
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    device: Device = None,
    progress: Progress = None,
    nodata: NoData = "auto",
) -> Array:
    """Find the object inside a loose mask, as a soft matte.

    What lies outside the mask is background. Inside it, colour histograms vote for object or
    background [1]_, and a solve whose links are weak across edges spreads the votes [2]_. That is
    done on a reduced copy, and a guided filter [3]_ fits the result to the full image. `blend`
    takes the matte as its mask.

    Parameters
    ----------
    mask : array
        Not zero on the whole object, with any margin of background. It has the image's shape
        without channels, or broadcasts to that.

    Returns
    -------
    array
        float32, with no channel axis: 1 on the object, 0 off it and on missing pixels, and in
        between along its outline. A plane in which no object is found is 0, with a warning.

    References
    ----------
    .. [1] C. Rother, V. Kolmogorov and A. Blake, "GrabCut", SIGGRAPH 2004.
    .. [2] L. Grady, "Multilabel Random Walker Image Segmentation Using Prior Models", CVPR 2005.
    .. [3] K. He, J. Sun and X. Tang, "Guided Image Filtering", IEEE TPAMI 35(6), 2013.

    Examples
    --------
    >>> from skimage import data
    >>> coin, box = data.coins()[155:235, 10:80], np.pad(np.ones((64, 58)), [(8, 8), (6, 6)])
    >>> matte = cut_out(coin, box)
    >>> float(matte[40, 35]), float(matte[10, 8])
    (1.0, 0.0)
    """
    if mask is None:
        raise TypeError("mask is None; it must be an array that covers the object")
    pixels = Pixels("image", image, axes, channel_axis, nodata)
    layout, colours = pixels.layout, pixels.colours
    steps, working = layout.relative_steps(spacing), working_dtype(colours.dtype)
    selected = Placed(layout.align("mask", as_mask(mask) != 0), (0,) * len(steps))

    def procedure(values: Tensor, _: None, inside: Tensor) -> Tensor:
        matte = find_matte(values, inside != 0, steps)
        if inside.any() and not matte.any():
            warnings.warn(
                "no object was found inside the mask, so the matte is empty; the mask must cover "
                "the whole object and leave some background outside it",
                stacklevel=2,
            )
        return matte

    planewise = Planewise(procedure, len(steps), working, device, keeps_values=False)
    if is_lazy(colours):
        if not fits_a_task(colours, len(steps) + 1, working.itemsize):
            raise TypeError(
                f"cut_out needs whole planes in memory, and image is a lazy array with planes of "
                f"shape {layout.solved_shape}; load the part around the object with numpy.asarray"
            )
        return layout.grey.restore(planewise.lazily(colours, np.float32, 1, None, [selected]))
    out: NDArray[np.float32] | Tensor = np.empty(layout.grey.shape, np.float32)
    if isinstance(colours, Tensor):
        out = colours.new_empty(out.shape, dtype=torch.float32)
    planewise.into(layout.grey.arrange(out), colours, None, [selected], progress)
    return out
