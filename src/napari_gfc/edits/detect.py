"""Finding the edges of an image, with a detector of ours or of the user's."""

from typing import Annotated

from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.catalogue.parameters import Switch
from napari_gfc.edges.detect import find_edges
from napari_gfc.messages import Progress
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.missing import NoData
from napari_gfc.pipeline.pixels import Pixels
from napari_gfc.stylising.guidance import Guide, from_format_1


@edit(
    command="edges",
    suffix="edges",
    yields="fractions",
    global_solve=False,
    copies_with={"detector=saliency": 14},
    migrate=from_format_1,
)
def detect_edges(
    image: Annotated[Array, options.IMAGE],
    *,
    detector: options.Detector = "auto",
    thin: Annotated[bool, Switch()] = False,
    detail: options.DetailSize = None,
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    device: Device = None,
    progress: Progress = None,
    nodata: NoData = "auto",
) -> Array:
    """Find the edges of each plane or volume.

    They are found on a copy reduced by `detail`, and the map is enlarged to the image's size.

    Parameters
    ----------
    image : array
        Each plane is stretched to its own range first; for "cells", to that of its stack.
    thin : bool
        Keep only the crest of each edge.

    Returns
    -------
    array
        float32 in 0..1, with no channel axis.

    References
    ----------
    .. [1] Y. Liu et al., "Richer Convolutional Features for Edge Detection", CVPR 2017.
    .. [2] P. Dollár and C. L. Zitnick, "Fast Edge Detection Using Structured Forests", IEEE
       Transactions on Pattern Analysis and Machine Intelligence 37(8), 2015.
    .. [3] P. Bhat, C. L. Zitnick, M. Cohen and B. Curless, "GradientShop", ACM Transactions on
       Graphics 29(2), 2010.
    .. [4] O. Ronneberger, P. Fischer and T. Brox, "U-Net: Convolutional Networks for Biomedical
       Image Segmentation", MICCAI 2015.

    Examples
    --------
    >>> detect_edges(np.repeat([0, 9], 3), thin=True)
    array([0., 0., 1., 0., 0., 0.], dtype=float32)
    >>> from skimage import data
    >>> detect_edges(data.chelsea(), detector="saliency").shape
    (300, 451)
    """
    pixels = Pixels("image", image, axes, channel_axis, nodata, spacing=spacing)
    guide = Guide.of(pixels, None, detector, detail, auto=not callable(detector))
    assert guide.detector is not None
    colours = pixels.stored if callable(detector) else pixels.colours
    return find_edges(
        colours,
        pixels.layout,
        guide.detector,
        guide.detail,
        thin=thin,
        device=device,
        progress=progress,
    )
