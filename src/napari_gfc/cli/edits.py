"""A command for each edit. Each names its files and its parameters; `command` does the rest."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

from napari_gfc.cli import arguments as a
from napari_gfc.cli.commands import command

edits = Typer()


@command(edits, "blend")
def blend(
    target: Annotated[Path, Argument(metavar="TARGET", help="The image to paste into.")],
    source: Annotated[Path, Argument(metavar="SOURCE", help="The image to take from.")],
    mask: Annotated[
        Path, Argument(metavar="MASK", help="On the source: take where it is not zero.")
    ],
    output: a.Out,
    offset: Annotated[
        str | None, Option(metavar="[Z,]Y,X", help="Where the source's first pixel lands.")
    ] = None,
    mode: Annotated[
        Literal["replace", "mixed", "average", "monochrome"],
        Option(help="The source's detail, the stronger of the two, their mean, or it in grey."),
    ] = "replace",
    extent: Annotated[
        Literal["mask", "image"], Option(help="With image, pixels outside the mask change too.")
    ] = "mask",
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Paste part of one image into another, without a seam."""


@command(edits, "threshold_gradient")
def threshold(
    image: a.In,
    output: a.Out,
    threshold: Annotated[
        float, Option(help="The weakest gradient that stays, as a fraction of the range.")
    ] = 0.1,
    mask: a.Mask = None,
    value_range: a.Range = None,
    method: a.Method = "stable",
    reach: a.Reach = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Flatten texture and keep outlines."""


@command(edits, "merge_edges")
def merge(
    image: a.In,
    output: a.Out,
    edges: a.Edges = None,
    alpha: Annotated[float, Option(help="The weight of the edges, from 0 to 1.")] = 0.5,
    paint: Annotated[bool, Option("--paint", help="Give the look of a painting.")] = False,
    detector: a.Detector = "auto",
    mask: a.Mask = None,
    value_range: a.Range = None,
    method: a.Method = "stable",
    reach: a.Reach = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Raise the contrast between objects and lower the texture within them (GDM)."""


@command(edits, "sharpen_edges")
def sharpen(
    image: a.In,
    output: a.Out,
    edges: a.Edges = None,
    gain: Annotated[float, Option(help="How much the gradients on edges grow.")] = 1.0,
    detector: a.Detector = "auto",
    mask: a.Mask = None,
    reach: a.Reach = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Strengthen outlines without strengthening noise."""


@command(edits, "scale_gradient")
def scale(
    image: a.In,
    output: a.Out,
    gain: Annotated[str, Option(metavar="G|R,G,B", help="One factor, or one for each colour.")],
    mask: a.Mask = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Multiply the gradient: contrast, or colour, without a seam."""


@command(edits, "compress_gradient")
def compress(
    image: a.In,
    output: a.Out,
    strength: Annotated[float, Option(help="How far large gradients shrink, from 0 to 1.")] = 0.4,
    mask: a.Mask = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Even out the lighting."""


@command(edits, "heal")
def heal(
    image: a.In,
    mask: Annotated[Path, Argument(metavar="MASK", help="Fill where this image is not zero.")],
    output: a.Out,
    grow: Annotated[float | None, Option(help="Widen the mask by this many pixels.")] = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Fill a mask from its surroundings."""


@command(edits, "remove_seams")
def seams(
    image: a.In,
    output: a.Out,
    tiles: Annotated[
        Path | None, Option(help="A label image. By default the grid is found.")
    ] = None,
    pitch: a.Pitch = None,
    shading: Annotated[bool, Option(help="Also remove the vignetting that tiles share.")] = True,
    model: a.Model = "gain",
    dark: a.Dark = 0.0,
    reach: Annotated[
        float | None,
        Option(help="Spread each step over this many pixels. By default whole tiles are levelled."),
    ] = None,
    dtype: a.Dtype = None,
) -> None:
    """Remove the grid from a stitched mosaic."""


@command(edits, "deflicker")
def deflicker(
    stack: a.In,
    output: a.Out,
    axis: Annotated[str | None, Option(help="T, Z or a number. By default T, or else Z.")] = None,
    smoothing: Annotated[float, Option(help="Over about how many planes to even out.")] = 5.0,
    model: a.Model = "gain",
    dark: a.Dark = 0.0,
    reach: Annotated[
        float | None, Option(help="Detail finer than this many pixels is each plane's own.")
    ] = None,
    dtype: a.Dtype = None,
) -> None:
    """Steady the brightness of a stack."""


@command(edits, "integrate_slopes")
def integrate(
    slope_y: Annotated[
        Path, Argument(metavar="SLOPE_Y", help="The rise per unit length, downwards.")
    ],
    slope_x: Annotated[Path, Argument(metavar="SLOPE_X", help="The same, to the right.")],
    output: a.Out,
    flip_y: Annotated[bool, Option("--flip-y", help="Change the sign of SLOPE_Y.")] = False,
    flip_x: Annotated[bool, Option("--flip-x", help="Change the sign of SLOPE_X.")] = False,
    swap: Annotated[bool, Option("--swap", help="Exchange the two.")] = False,
    rotation: Annotated[float, Option(help="Turn the slopes anticlockwise, in degrees.")] = 0.0,
    reach: Annotated[
        float | None, Option(help="Forget what is broader, in the file's units.")
    ] = None,
) -> None:
    """Turn two slope images into a height or a phase."""


@command(edits, "detect_edges")
def edges(
    image: a.In,
    output: a.Out,
    detector: a.Detector = "auto",
    thin: Annotated[bool, Option("--thin", help="Keep only the crest of each edge.")] = False,
    volume: a.Volume = False,
) -> None:
    """Write an edge map, in float32, for merge and sharpen to take with --edges."""


@command(edits, "find_tiles")
def tiles(image: a.In, output: a.Out, pitch: a.Pitch = None) -> None:
    """Write a label for each tile of a mosaic, for seams to take with --tiles."""
