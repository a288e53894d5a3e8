"""Making a command of an edit's declaration."""

import inspect
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option, Typer

from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.parameters import Choice, Limits, Number, Parameter, StackAxis, Switch
from napari_gfc.cli.arguments import Dtype, FoundTable, Out, Volume, with_setup
from napari_gfc.cli.reporting import progress_bar
from napari_gfc.jobs.cluster import cluster
from napari_gfc.jobs.setup import Setup
from napari_gfc.runtime.loading import fast_imports

_REQUIRED = inspect.Parameter.empty


def add_command(app: Typer, operation: Operation) -> None:
    """Add an edit's command: its images and the output, its options, then those for running."""

    def run(setup: Setup, output: Path, found: Path | None = None, **given: Any) -> None:
        with fast_imports():
            from napari_gfc.jobs.editing import edit_files

        options = {n.removesuffix("_"): value for n, value in given.items() if value is not None}
        paths = {role: options.pop(role) for role in operation.roles if role in options}
        for name, role in operation.roles.items():
            if role.numbers and name in paths and _is_a_number(paths[name]):
                options[role.numbers.name] = float(str(paths.pop(name)))
        with cluster(setup.scheduler), progress_bar(output.name) as progress:
            edit_files(operation.name, paths, output, options, setup, found, progress)

    own = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=kind, default=default)
        for name, (kind, default) in _parameters(operation).items()
    ]
    vars(run)["__signature__"] = inspect.Signature(own)
    app.command(
        operation.command, help=operation.summary, no_args_is_help=True, rich_help_panel="Edits"
    )(with_setup(run))


def _is_a_number(path: Path) -> bool:
    """Whether what was given for a file is the number that may stand in for it."""
    return bool(re.fullmatch(r"-?\d+(\.\d*)?", str(path))) and not path.exists()


def _parameters(operation: Operation) -> dict[str, tuple[Any, Any]]:
    """Typer's annotation and the default of each, in their order."""
    files: dict[str, tuple[Any, Any]] = {}
    options = {name: _option(declared) for name, declared in operation.offered.items()}
    images = [name for name in operation.required if operation.roles[name].content == "image"]
    for name, role in operation.roles.items():
        if role.required or role.usual:
            shown = "IN" if images == [name] else name.upper()
            words = (
                role.help if files else f"{role.help} A file, a folder of planes or a Zarr store."
            )
            files[name] = Annotated[Path, Argument(metavar=shown, help=words)], _REQUIRED
        else:
            options[name] = Annotated[Path | None, Option(help=role.help)], None
    if "output" in options:  # An edit's own option of that name makes way for the file.
        options["output_"] = options.pop("output")
    if operation.repair:
        options["found"] = FoundTable, None
    if operation.volumes:
        options["volume"] = Volume, False
    if operation.takes("dtype"):
        options["dtype"] = Dtype, None
    return {**files, "output": (Out, _REQUIRED), **options, "setup": (Setup, _REQUIRED)}


def _option(declared: Parameter) -> tuple[Any, Any]:
    kind: Any = float | None
    flags, metavar, words = [], None, declared.help
    default = _REQUIRED if declared.required else declared.default
    match declared:
        case Switch() if declared.unset:
            kind = bool | None
        case Switch() if default is None:
            kind, flags = bool | None, ["--" + declared.name.replace("_", "-")]
        case Switch():  # One that starts on gets --no-NAME as well.
            kind, flags = bool, [] if default else ["--" + declared.name.replace("_", "-")]
        case Choice():
            kind, flags = Literal[tuple(declared.choices)], ["--" + declared.name.replace("_", "-")]
        case Limits():
            kind, metavar = tuple[float, float] | None, "LOW HIGH"
        case StackAxis():
            kind, default, words = str | None, None, "T, Z or a number. By default T, or else Z."
        case Number() if declared.several or declared.words:
            kind, metavar = str | None, "|".join([declared.several or "NUMBER", *declared.words])
    return Annotated[kind, Option(*flags, metavar=metavar, help=words)], default
