"""The arguments that several commands take."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option


def _running(*names: str, help: str, **more: Any) -> Any:
    return Option(*names, help=help, rich_help_panel="Running", **more)


In = Annotated[
    Path, Argument(metavar="IN", help="An image file, a folder of planes or a Zarr store.")
]
Out = Annotated[Path, Argument(metavar="OUT", help="Ends in .png, .jpg, .tif, .ome.tif or .zarr.")]
Mask = Annotated[Path | None, Option(help="Edit only where this image is not zero.")]
Edges = Annotated[Path | None, Option(help="An edge map. By default edges are detected.")]
Detector = Annotated[
    Literal["auto", "learned", "gradient"], Option(help="Auto is learned for colour planes.")
]
Method = Annotated[
    Literal["stable", "published"],
    Option(help="Published is the paper's; stable keeps colours from drifting."),
]
Model = Annotated[Literal["gain", "offset"], Option(help="Whether the fault multiplies or adds.")]
Dark = Annotated[float, Option(help="What the camera reads without light.")]
Pitch = Annotated[str | None, Option(metavar="P|Y,X", help="The pixels from one tile to the next.")]
Reach = Annotated[
    float | None, Option(help="Over this many pixels, brightness returns to the input's.")
]
Range = Annotated[
    tuple[float, float] | None,
    Option(
        metavar="LOW HIGH", help="What gradients are fractions of. By default the image's range."
    ),
]
Volume = Annotated[bool, Option("--volume", help="Solve Z, Y and X together, not plane by plane.")]
Dtype = Annotated[str | None, Option(help="The result's, such as float32. By default the input's.")]

Overwrite = Annotated[bool, _running("--overwrite", help="Replace an output that exists.")]
Lazy = Annotated[
    bool,
    _running(
        "--lazy", help="Stream a TIFF or a folder instead of loading it. Zarr is always streamed."
    ),
]
Series = Annotated[int | None, _running(help="Which image of a file that holds several, from 0.")]
Device = Annotated[str | None, _running(help="cpu, cuda or mps. By default the best there is.")]
Scheduler = Annotated[
    str | None,
    _running(
        metavar="ADDRESS", help="Run on this dask cluster, as in tcp://HOST:8786. Implies --lazy."
    ),
]
