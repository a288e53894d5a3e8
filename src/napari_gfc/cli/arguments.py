"""The arguments that several commands take."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from napari_gfc.cli.reporting import error_reporting
from napari_gfc.jobs.setup import Setup


def _running(*names: str, help: str, **more: Any) -> Any:
    return Option(*names, help=help, rich_help_panel="Running", **more)


def _exporting(*names: str, help: str, **more: Any) -> Any:
    return Option(*names, help=help, rich_help_panel="Export", **more)


Out = Annotated[
    Path, Argument(metavar="OUT", help="Ends in .png, .jpg, .webp, .tif, .exr, .ome.tif or .zarr.")
]
Volume = Annotated[bool, Option("--volume", help="Solve Z, Y and X together, not plane by plane.")]
Dtype = Annotated[str | None, Option(help="The result's, such as float32. By default the input's.")]
FoundTable = Annotated[
    Path | None, Option(metavar="CSV", help="Also write what was found, for every channel.")
]
Overwrite = Annotated[bool, _running("--overwrite", help="Replace an output that exists.")]
Lazy = Annotated[
    bool, _running("--lazy", help="Stream the input instead of loading it. Zarr always is.")
]
Series = Annotated[int | None, _running(help="Which image of a file that holds several, from 0.")]
Axes = Annotated[
    str | None,
    _running(metavar="LETTERS", help="The input's axes, such as TYX, if its file has them wrong."),
]
Uncompressed = Annotated[
    bool, _running("--uncompressed", help="Write TIFF uncompressed: larger, but faster.")
]
Device = Annotated[str | None, _running(help="cpu, cuda or mps. By default the best there is.")]
Scheduler = Annotated[
    str | None,
    _running(
        metavar="ADDRESS", help="Run on this dask cluster, as in tcp://HOST:8786. Implies --lazy."
    ),
]
Quality = Annotated[
    int | None,
    _exporting(
        metavar="1..100", help="Of JPEG, by default the input's; or WebP, by default lossless."
    ),
]
Size = Annotated[int | None, _exporting(metavar="PIXELS", help="Reduce the longest side to this.")]
Bits = Annotated[
    int | None, _exporting(metavar="8|16", help="Map black and white to this depth's whole range.")
]
Srgb = Annotated[bool, _exporting("--srgb", help="Convert the colours to sRGB.")]
History = Annotated[bool, _exporting(help="Whether the file holds the steps that made it.")]
Location = Annotated[bool, _exporting(help="Whether the file says where the picture was taken.")]

_SETUP_OPTIONS = {
    "overwrite": Overwrite,
    "lazy": Lazy,
    "series": Series,
    "device": Device,
    "scheduler": Scheduler,
    "axes": Axes,
    "uncompressed": Uncompressed,
    "quality": Quality,
    "size": Size,
    "bits": Bits,
    "srgb": Srgb,
    "history": History,
    "location": Location,
}
"""The option for each field of `Setup`."""


def with_setup(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `Setup` for its parameter `setup`, and report its failure."""
    running = {
        name: parameter.replace(annotation=_SETUP_OPTIONS[name])
        for name, parameter in inspect.signature(Setup).parameters.items()
    }
    spelled: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        spelled += running.values() if name == "setup" else [parameter]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        setup = Setup(**{name: given.pop(name) for name in running})
        with error_reporting():
            command(setup=setup, **given)

    vars(run)["__signature__"] = inspect.Signature(spelled)
    run.__annotations__ = {each.name: each.annotation for each in spelled}
    return run
