"""The arguments that several edits share, each declared and documented once."""

from collections.abc import Callable
from typing import Annotated, Any

from numpy.typing import DTypeLike

from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.catalogue.parameters import Choice, Finder, Limits, Number, Parameter, Role
from napari_gfc.messages import Progress
from napari_gfc.pipeline.missing import NoData

IMAGE = Role(
    "Image",
    "The image to edit.",
    name="image",
    doc="array: Grey, colour or many channels; a plane, a stack or a volume.",
)

MASK = Role(
    "Mask",
    "Edit only where this is not zero.",
    content="mask",
    main_mask=True,
    layers=("labels", "shapes", "image"),
    nothing="Whole image",
    doc="""array, optional: Edit only where it is not zero. It has the image's shape without
    channels, or broadcasts to that. Pixels outside come back bit for bit.""",
    extras=(
        Number(
            "Only label",
            "Use one label of the mask, or its nth shape.",
            name="label",
            unset="all",
            rare=True,
        ),
        Number(
            "Grow by",
            "Widen the mask by this many pixels.",
            name="grow",
            unset="nothing",
            rare=True,
        ),
    ),
)
Mask = Annotated[Array | None, MASK]

DETECTOR = Choice(
    "Detector",
    "What finds the edges. Automatic is cells for microscopy, and learned for photographs.",
    choices={
        "auto": "Automatic",
        "cells": "Cells (outlines of nuclei and cells)",
        "learned": "Learned (outlines of objects)",
        "forest": "Forest (outlines, faster)",
        "saliency": "Saliency (long edges)",
        "gradient": "Gradient (every edge)",
        "learned_if_plane": "Learned only for planes",
        "learned_if_colour": "Learned only for colour",
    },
    effects={"auto": "measures_image", "cells": "measures_image"},
    or_function=True,
    hidden_by={"edges": True},
    rare=True,
    doc="""str or callable: What finds the edges. "cells" is a network that finds the outlines of
    nuclei and cells, also where they touch and in noise. "learned" is one that tells the outlines
    of objects from texture in photographs. "forest" is a structured forest that does so faster,
    and less well. "saliency" finds long edges, however faint. "gradient" is the slope after a
    blur. Only it and "cells" take volumes. "auto" is "cells" for microscopy and for volumes that
    are not RGB, and otherwise "learned_if_plane": "learned" for planes, and else "gradient". In a
    painting, and in a merge that is not adaptive, "auto" is always that. "learned_if_colour" also
    takes "gradient" for planes that are not RGB.
    A callable gets one plane, channels last and in the image's dtype, and returns its edge map.""",
)
Detector = Annotated[str | Callable[[Any], Any], DETECTOR]

DetailSize = Annotated[
    float | str | None,
    Number(
        "Detail",
        "The size, in pixels, of the finest structure to judge. Automatic suits the whole picture.",
        start="auto",
        words=("auto",),
        unset="automatic",
        decimals=1,
        pixels=True,
        doc="""float or "auto", optional: The size, in pixels, of the finest structure that is
        judged; at least 1. Decisions are made on a copy reduced by this factor. "auto" reduces
        to 500 pixels, and is 1 for images of up to 700. It is also 1 for the detector "cells" and
        for the adaptive threshold of microscopy. By default it is "auto"; but unless the method is
        "adaptive", 1 with a threshold, an edge map or a detector of your own, and for
        ``method="published"``.""",
    ),
]

Edges = Annotated[
    Array | None,
    Role(
        "Edges",
        "An edge map, or labels for their boundaries. By default edges are detected.",
        content="edges",
        layers=("image", "labels"),
        nothing="Detect",
        doc="""array, optional: Strengths in 0..1 that broadcast like a mask; an unsigned integer
        map is divided by its maximum. By default `detector` finds them.""",
        finder=Finder(
            "detect_edges", "add_edges", "Add edge map", "Add the detected edges as a layer."
        ),
    ),
]

VALUE_RANGE = Limits(
    help="What gradients are fractions of. By default the image's range.",
    doc="""(float, float), optional: The values of black and white, of whose difference
    gradients are fractions. By default the least and greatest value of the whole image; L0
    smoothing and the adaptive method leave out hot pixels.""",
)
ValueRange = Annotated[tuple[float, float] | None, VALUE_RANGE]

MethodName = Annotated[
    str | None,
    Choice(
        "Method",
        "Adaptive heeds the image's noise, and keeps its tones. Stable is bolder. Published "
        "follows the paper to the letter.",
        choices={"adaptive": "Adaptive", "stable": "Stable", "published": "As published"},
        start="adaptive",
        unrecorded="stable",
        effects={"adaptive": "measures_range"},
        rare=True,
        doc="""{"adaptive", "stable", "published"}, optional: "published" is the paper to the
        letter. "stable" keeps colours from drifting. "adaptive" judges gradients against the
        noise and a robust range, which it measures once for a whole stack. By default it is
        "adaptive" for an image that is not RGB, unless you give a threshold, an edge map or a
        detector of your own; otherwise "stable".""",
    ),
]

REACH = Number(
    "Reach",
    "Beyond this many pixels, brightness stays as it was.",
    unset="automatic",
    pixels=True,
    rare=True,
    doc="""float, optional: Over how many pixels the result returns to the input's level. By
    default a twentieth of the longest solved side, 4 to 16 times `detail` for the adaptive method,
    and no pull for the published one; ``inf`` turns the pull off.""",
)
Reach = Annotated[float | None, REACH]

Model = Annotated[
    str,
    Choice(
        "The fault",
        "Uneven light multiplies (gain); stray light adds (offset).",
        choices={"gain": "Multiplies (gain)", "offset": "Adds (offset)"},
        effects={"offset": "additive_correction"},
        doc="""{"gain", "offset"}: Whether the fault multiplies the light above `dark`, or adds
        to it.""",
    ),
]
Dark = Annotated[
    float,
    Number(
        "Dark level",
        rare=True,
        hidden_by={"model": "offset"},
        doc="float: What the camera reads without light.",
    ),
]

PITCH = Number(
    "Tile pitch",
    "The pixels from one tile to the next, if you know them.",
    name="pitch",
    unset="automatic",
    decimals=1,
    several="P|Y,X",
    rare=True,
)

COMMON: dict[str, tuple[Any, Parameter]] = {
    "amount": (
        float,
        Number(
            "Amount",
            "Fades from the image as it is, at 0, to the whole edit, at 1.",
            default=1.0,
            low=0,
            high=1,
            slider=(0, 1),
            doc="""float: Fades from the input, at 0, to the whole edit, at 1. Missing pixels that
            the edit fills have nothing to fade from, and are filled at any amount above 0.""",
        ),
    ),
    "axes": (
        Axes,
        Parameter(
            doc="""int or sequence of int, optional: The axes to solve, counted on the array as
            given. By default the last two that are not channels; ``(-3, -2, -1)`` is a volume.
            All others are a batch."""
        ),
    ),
    "spacing": (
        Spacing,
        Parameter(
            doc="""float or sequence of float, optional: The step along each solved axis. Only
            the ratios matter: lengths are counted in pixels of the finest axis."""
        ),
    ),
    "channel_axis": (
        ChannelAxis,
        Parameter(
            default="auto",
            doc="""int, "auto" or None: The axis that holds channels. "auto" takes a last axis of
            length 3 or 4, in an array of three or more axes, for RGB or RGBA.""",
        ),
    ),
    "dtype": (
        DTypeLike | None,
        Parameter(
            doc="""dtype, optional: The result's; by default the input's. Integers are rounded and
            saturated, floats are not clipped, and nothing is rescaled."""
        ),
    ),
    "device": (
        Device,
        Parameter(
            doc="""str or torch.device, optional: Where to compute. By default a tensor's own
            device; for other arrays a GPU if one works and the work is large, else the CPU."""
        ),
    ),
    "progress": (
        Progress,
        Parameter(
            doc="""callable, optional: Called as ``progress(done, total)``. An exception raised in
            it cancels the work."""
        ),
    ),
    "nodata": (
        NoData,
        Number(
            help="The value that stands for missing data. By default the file's own, if any.",
            default="auto",
            words=("auto", "none"),
            doc="""float, "auto" or None: The value that stands for missing data; an RGB pixel must
            have it in all three channels. "auto" takes a float type's lowest and highest value
            and, in the repairs, flat areas of 0 or of the type's maximum. NaN, infinity, masked
            samples and transparent pixels are always missing. A missing pixel stays as it is,
            and affects no other.""",
        ),
    ),
}
"""The keywords that make a `Job`, with their types. Any declared function may take them."""
