"""Making a command of an edit's description."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from typer import Typer

from napari_gfc.cli import arguments as a
from napari_gfc.cli.cluster import cluster
from napari_gfc.cli.reporting import reported

Description = Callable[..., None]


def command(app: Typer, operation: str) -> Callable[[Description], Description]:
    """Make a command of a function's name, docstring and signature.

    The signature has `output`, and otherwise the operation's own names. The first path is the
    image to edit. The options for running are added to it.
    """

    def register(described: Description) -> Description:
        own = inspect.signature(described).parameters

        def run(
            overwrite: a.Overwrite = False,
            lazy: a.Lazy = False,
            series: a.Series = None,
            device: a.Device = None,
            scheduler: a.Scheduler = None,
            **given: Any,
        ) -> None:
            with reported():
                from napari_gfc.cli.jobs import Setup, edit_files
                from napari_gfc.cli.parameters import from_options

                values = {key: given[key] for key in own if given[key] is not None}
                output = values.pop("output")
                paths = {key: value for key, value in values.items() if isinstance(value, Path)}
                options = {key: value for key, value in values.items() if key not in paths}
                setup = Setup(overwrite, lazy, series, device, on_cluster=scheduler is not None)
                with cluster(scheduler):
                    edit_files(operation, paths, output, from_options(options), setup)

        *running, _ = inspect.signature(run).parameters.values()
        run.__signature__ = inspect.Signature([*own.values(), *running])  # type: ignore[attr-defined]
        run.__annotations__ |= described.__annotations__
        name, words = described.__name__, described.__doc__
        app.command(name, help=words, no_args_is_help=True, rich_help_panel="Edits")(run)
        return described

    return register
