"""A command for each edit. Each names its files and its parameters; `command` does the rest."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option, Typer

from napari_gfc.cli import arguments as a
from napari_gfc.cli.reporting import reported

edits = Typer()


def _running(
    overwrite: a.Overwrite = False,
    lazy: a.Lazy = False,
    series: a.Series = None,
    device: a.Device = None,
    scheduler: a.Scheduler = None,
) -> None:
    """The options that every command gets."""


def command(name: str, operation: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a command of a signature and a docstring, whose names are the operation's own."""
    common = inspect.signature(_running).parameters

    def register(described: Callable[..., None]) -> Callable[..., None]:
        def run(
            output: Path,
            scheduler: str | None,
            overwrite: bool,
            lazy: bool,
            series: int | None,
            device: str | None,
            **given: Any,
        ) -> None:
            with reported():
                from napari_gfc.cli.jobs import Setup, cluster, edit_files
                from napari_gfc.cli.parameters import from_options

                values = {key: given[key] for key in own if given.get(key) is not None}
                paths = {key: value for key, value in values.items() if isinstance(value, Path)}
                options = {key: value for key, value in values.items() if key not in paths}
                setup = Setup(overwrite, lazy or scheduler is not None, series, device)
                with cluster(scheduler):
                    edit_files(operation, paths, output, from_options(options), setup)

        own = inspect.signature(described).parameters
        run.__signature__ = inspect.Signature([*own.values(), *common.values()])  # type: ignore[attr-defined]
        run.__annotations__ = described.__annotations__ | _running.__annotations__
        edits.command(name, help=described.__doc__, no_args_is_help=True)(run)
        return described

    return register


@command("blend", "blend")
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
        Literal["replace", "mixed", "average", "monochrome"], Option(help="Whose detail shows.")
    ] = "replace",
    extent: Annotated[
        Literal["mask", "image"], Option(help="With image, pixels outside the mask change too.")
    ] = "mask",
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Paste part of one image into another, without a seam."""


@command("threshold", "threshold_gradient")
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


@command("merge", "merge_edges")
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


@command("sharpen", "sharpen_edges")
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


@command("scale", "scale_gradient")
def scale(
    image: a.In,
    output: a.Out,
    gain: Annotated[str, Option(metavar="G|R,G,B", help="One factor, or one for each colour.")],
    mask: a.Mask = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Multiply the gradient: contrast, or colour, without a seam."""


@command("compress", "compress_gradient")
def compress(
    image: a.In,
    output: a.Out,
    strength: Annotated[float, Option(help="From 0 to 1.")] = 0.4,
    mask: a.Mask = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Even out the lighting."""


@command("heal", "heal")
def heal(
    image: a.In,
    mask: Annotated[Path, Argument(metavar="MASK", help="Fill where this image is not zero.")],
    output: a.Out,
    grow: Annotated[float | None, Option(help="Widen the mask by this many pixels.")] = None,
    volume: a.Volume = False,
    dtype: a.Dtype = None,
) -> None:
    """Fill a mask from its surroundings."""


@command("seams", "remove_seams")
def seams(
    image: a.In,
    output: a.Out,
    tiles: Annotated[
        Path | None, Option(help="A label image. By default the grid is found.")
    ] = None,
    pitch: Annotated[
        str | None, Option(metavar="P|Y,X", help="The pixels from one tile to the next.")
    ] = None,
    shading: Annotated[bool, Option(help="Also remove the vignetting that tiles share.")] = True,
    model: a.Model = "gain",
    dark: a.Dark = 0.0,
    reach: a.Reach = None,
    dtype: a.Dtype = None,
) -> None:
    """Repair a stitched mosaic."""


@command("deflicker", "deflicker")
def deflicker(
    stack: a.In,
    output: a.Out,
    axis: Annotated[str | None, Option(help="T, Z or a number. By default T, or else Z.")] = None,
    smoothing: Annotated[float, Option(help="Over about how many planes to even out.")] = 5.0,
    model: a.Model = "gain",
    dark: a.Dark = 0.0,
    reach: Annotated[
        float | None, Option(help="Finer detail than this is each plane's own.")
    ] = None,
    dtype: a.Dtype = None,
) -> None:
    """Steady the brightness of a stack."""


@command("integrate", "integrate_slopes")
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


@command("edges", "detect_edges")
def edges(
    image: a.In,
    output: a.Out,
    detector: a.Detector = "auto",
    thin: Annotated[bool, Option("--thin", help="Keep only the crest of each edge.")] = False,
    volume: a.Volume = False,
) -> None:
    """Write an edge map, in float32."""
