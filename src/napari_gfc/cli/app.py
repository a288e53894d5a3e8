"""The entry point, and ``napari-gfc info``."""

import platform
import signal
import sys
from importlib import metadata

import typer

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.cli.batch import batch
from napari_gfc.cli.bench import bench
from napari_gfc.cli.commands import add_command
from napari_gfc.cli.replay import replay
from napari_gfc.cli.reporting import error_reporting

_PACKAGES = ("napari-gfc", "napari", "torch", "numpy", "numba", "dask", "distributed", "zarr")

app = typer.Typer(
    name="napari-gfc",
    help="Edit images through their gradients. Every output carries the recipe that made it.",
    epilog="Example: napari-gfc threshold photo.jpg flat.png --threshold 0.1",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _operation in sorted(OPERATIONS.values(), key=lambda each: each.command):
    if _operation.command:
        add_command(app, _operation)
app.command(no_args_is_help=True, rich_help_panel="Other commands")(batch)
app.command(no_args_is_help=True, rich_help_panel="Other commands")(replay)
app.command(rich_help_panel="Other commands")(bench)


@app.command(rich_help_panel="Other commands")
def info() -> None:
    """Show versions, the device in use and the memory that an edit may take."""
    with error_reporting():
        from napari_gfc.arrays.devices import choose_device, describe
        from napari_gfc.files.memory import available_memory, format_size
        from napari_gfc.solver.backend import why_not_compiled

        facts = {
            "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
            **{package: _version(package) for package in _PACKAGES},
            "device": describe(choose_device()),
            "loops": f"torch's, as {reason}" if (reason := why_not_compiled()) else "compiled",
            "memory": f"{format_size(available_memory())} available",
        }
        for name, fact in facts.items():
            typer.echo(f"{name:13}{fact}")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def main() -> None:
    """Run the command line."""
    # A job queue ends a job with SIGTERM, and a closed terminal with SIGHUP (on Windows,
    # SIGBREAK). As an exit, each removes the unfinished output. Under nohup SIGHUP stays ignored.
    names = [name for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    numbers = [getattr(signal, name) for name in names]

    def leave(number: int, _: object) -> None:
        for each in numbers:  # A second signal must not cut the cleaning short.
            signal.signal(each, signal.SIG_IGN)
        sys.exit(128 + number)

    for each in numbers:
        if signal.getsignal(each) != signal.SIG_IGN:
            signal.signal(each, leave)
    app(prog_name="napari-gfc")
