"""Cutting out: the matte of the object inside a loose mask."""

import warnings
from dataclasses import replace
from typing import Annotated

from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import Array, is_lazy, padded
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.catalogue.tools import Tool
from napari_gfc.messages import Progress
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.missing import NoData
from napari_gfc.pipeline.pixels import Pixels
from napari_gfc.retouching.mattes import find_mattes
from napari_gfc.retouching.sources import as_mask

_IMAGE = replace(options.IMAGE, help="The image that shows the object.")
_MASK = replace(
    options.MASK, help="Covers the whole object, and some background around it.", nothing="None yet"
)


@edit(
    title="Cut out",
    command="cut-out",
    suffix="matte",
    yields="fractions",
    on_host=True,
    tools=(
        Tool(
            "Cut out",
            "combine",
            "scissors",
            "Mark an object roughly, and find its exact outline.",
            rank=1,
        ),
    ),
)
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
    layout = pixels.layout
    inside, steps = layout.align("mask", as_mask(mask)), layout.relative_steps(spacing)
    if not (is_lazy(inside) or inside.any()):
        warnings.warn("mask is empty, so the matte is empty too", stacklevel=3)
    matte = find_mattes(pixels.colours, inside, steps, _warn_of_no_object, device, progress)
    return layout.grey.restore(padded(matte.values, matte.margins(layout.solved_shape)))


def _warn_of_no_object() -> None:
    warnings.warn(
        "no object was found inside the mask, so the matte is empty; the mask must cover the "
        "whole object and leave some background outside it",
        stacklevel=2,
    )
