"""Cutting out: the object inside a loose mask, as a matte or with transparency."""

import functools
import warnings
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.dtypes import is_floating, limits
from napari_gfc.arrays.kinds import Array, is_lazy, padded
from napari_gfc.arrays.layout import Axes, ChannelAxis, Layout, Spacing
from napari_gfc.catalogue.parameters import Choice, Number, Role
from napari_gfc.catalogue.tools import Tool
from napari_gfc.messages import Progress
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.missing import NoData
from napari_gfc.pipeline.pixels import Pixels
from napari_gfc.retouching.foreground import own_colours
from napari_gfc.retouching.mattes import Mattes
from napari_gfc.retouching.sources import as_mask

_IMAGE = replace(options.IMAGE, help="The image that shows the object.")
_MASK = replace(
    options.MASK, help="Covers the whole object, and some background around it.", nothing="None yet"
)
_OUTPUT = Choice(
    "Result",
    "The matte alone, or the object in its own colours with transparency.",
    choices={"matte": "Matte", "rgba": "Object with transparency"},
    effects={"rgba": "adds_alpha"},
)


def _strokes(name: str, text: str) -> Role:
    label = Number(
        f"{name.title()} label",
        name=f"{name}_label",
        help=f"Take only this label of {name}, so that one layer can hold both kinds of stroke.",
        doc=f"int, optional: Take only this label of `{name}`.",
        unset="all",
        rare=True,
    )
    layers = options.MASK.layers
    return Role(
        name.title(),
        text,
        content="mask",
        layers=layers,
        nothing="None",
        rare=True,
        extras=(label,),
    )


_KEEP = _strokes("keep", "Marks what is surely the object.")
_DROP = _strokes("drop", "Marks what is surely not the object.")


@edit(
    title="Cut out",
    widget="cut_out:CutOutWidget",
    command="cut-out",
    suffix="matte",
    yields="fractions",
    on_host=True,
    copies=11,
    tools=(
        Tool(
            "Cut out",
            "combine",
            "scissors",
            "Mask an object roughly, then correct it with Keep and Drop.",
            rank=1,
            widget="cut_out:CutOutTool",
        ),
    ),
)
def cut_out(
    image: Annotated[Array, _IMAGE],
    mask: Annotated[Array, _MASK],
    *,
    keep: Annotated[Array | None, _KEEP] = None,
    drop: Annotated[Array | None, _DROP] = None,
    output: Annotated[str, _OUTPUT] = "matte",
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    device: Device = None,
    progress: Progress = None,
    nodata: NoData = "auto",
) -> Array:
    """Find the object inside a loose mask, with true transparency for hair and fur.

    What lies outside the mask is background. Inside it, colour histograms vote for object or
    background [1]_, and a solve whose links are weak across edges spreads the votes [2]_. Along
    that outline, each pixel of a plane is then unmixed: sampled colours suggest its opacity, and
    the matting Laplacian [3]_ ties that to its neighbours'. `blend` takes either output.

    Parameters
    ----------
    mask : array
        Not zero on the whole object, with any margin of background. It has the image's shape
        without channels, or broadcasts to that.
    keep : array, optional
        Not zero on what is surely the object, even outside `mask`. A stroke acts as far as the
        nearest edges. If it covers a quarter of the mask, the two are a trimap, and all that lies
        between them may be partly transparent.
    drop : array, optional
        Not zero on what is surely background. A pixel that is in `keep` too counts as in neither,
        with a warning.
    output : {"matte", "rgba"}
        The opacity alone, or the object's own colours [4]_ with that as alpha.

    Returns
    -------
    array
        The matte is float32, with no channel axis: 1 on the object, 0 off it and on missing
        pixels, and in between along its outline. A plane in which no object is found is 0, with a
        warning. "rgba" has the image's dtype and four channels, which come last if the image is
        grey. Opaque is the largest integer, or 1 in floats. Colours are not multiplied by alpha,
        and are 0 where it is.

    References
    ----------
    .. [1] C. Rother, V. Kolmogorov and A. Blake, "GrabCut", SIGGRAPH 2004.
    .. [2] L. Grady, "Multilabel Random Walker Image Segmentation Using Prior Models", CVPR 2005.
    .. [3] A. Levin, D. Lischinski and Y. Weiss, "A Closed-Form Solution to Natural Image
       Matting", IEEE TPAMI 30(2), 2008.
    .. [4] T. Germer et al., "Fast Multi-Level Foreground Estimation", ICPR 2020.

    Examples
    --------
    >>> from skimage import data
    >>> coin, box = data.coins()[155:235, 10:80], np.pad(np.ones((64, 58)), [(8, 8), (6, 6)])
    >>> matte = cut_out(coin, box)
    >>> float(matte[40, 35]), float(matte[10, 8])
    (1.0, 0.0)
    >>> cut_out(coin, box, output="rgba").shape
    (80, 70, 4)
    """
    if mask is None:
        raise TypeError("mask is None; it must be an array that covers the object")
    pixels = Pixels("image", image, axes, channel_axis, nodata)
    layout = pixels.layout
    inside = layout.align("mask", as_mask(mask))
    keep, drop = (
        None if strokes is None else layout.align(name, as_mask(strokes, name))
        for name, strokes in (("keep", keep), ("drop", drop))
    )
    if not (is_lazy(inside) or inside.any() or keep is not None):
        warnings.warn("mask is empty, so the matte is empty too", stacklevel=3)
    mattes, result = Mattes(layout.relative_steps(spacing), _warn_of_no_object), layout.grey
    if output == "rgba":
        result, dtype = _with_four_channels(layout), pixels.image.dtype
        opaque = 1 if is_floating(dtype) else limits(dtype)[1]
        mattes = replace(mattes, finish=functools.partial(_rgba, opaque), channels=4, dtype=dtype)
    found = mattes.of(pixels.colours, inside, keep, drop, progress)
    whole = result.restore(padded(found.values, found.margins(layout.solved_shape)))
    if output == "matte":
        return whole
    whole = np.ascontiguousarray(whole) if isinstance(whole, np.ndarray) else whole
    if layout.alpha:
        whole[..., 3] = _smaller(whole[..., 3], pixels.image[..., 3])
    return whole


def _with_four_channels(layout: Layout) -> Layout:
    if layout.channels not in (1, 3):
        raise ValueError(
            f"image has {layout.channels} channels, but output 'rgba' needs a grey or an RGB "
            "image; choose the output 'matte'"
        )
    channel = len(layout.shape) if layout.channel is None else layout.channel
    shape = (*layout.shape[:channel], 4, *layout.shape[channel + 1 :])
    return Layout(layout.name, shape, layout.solved, channel)


def _rgba(opaque: float, values: Tensor, matte: Tensor) -> Tensor:
    matte = matte.to(values.dtype)
    colours = own_colours(values, matte).where(matte > 0, 0)
    return torch.cat([colours.expand(3, *matte.shape[1:]), opaque * matte])


def _smaller(found: Any, given: Any) -> Any:
    """What was partly transparent already stays so. A missing alpha leaves the found one."""
    where = torch.where if isinstance(found, Tensor) else np.where
    return where(given < found, given, found)


def _warn_of_no_object() -> None:
    warnings.warn(
        "no object was found inside the mask, so the matte is empty; the mask must cover the "
        "whole object and leave some background outside it, or keep must mark the object",
        stacklevel=2,
    )
