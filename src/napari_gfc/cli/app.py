"""The commands that are not edits, and the entry point."""

import platform
from collections import Counter
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_gfc.cli import arguments as a
from napari_gfc.cli.edits import edits
from napari_gfc.cli.reporting import complain, reported

app = typer.Typer(
    help="Edit images through their gradients. Every output carries the recipe that made it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(edits)

_WRITABLE = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".zarr")


@app.command(no_args_is_help=True)
def replay(
    recipe: Annotated[
        Path, typer.Argument(metavar="RECIPE", help="A .json, or an image that carries one.")
    ],
    inputs: Annotated[list[Path], typer.Argument(metavar="IN...", help="The images to edit.")],
    output: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    also: Annotated[
        list[str] | None,
        typer.Option(
            "--with", metavar="ROLE=FILE", help="The recipe's other inputs, as mask=m.png."
        ),
    ] = None,
    suffix: Annotated[
        str | None, typer.Option(help="Such as .ome.tif. By default each input's.")
    ] = None,
    overwrite: a.Overwrite = False,
    lazy: a.Lazy = False,
    series: a.Series = None,
    device: a.Device = None,
    scheduler: a.Scheduler = None,
) -> None:
    """Run a recipe on many files. If one fails, the rest go on, and the exit code is 1."""
    with reported():
        from napari_gfc.cli.jobs import Setup, cluster, edit_files
        from napari_gfc.cli.parameters import from_recipe

        content, main, others = _read_recipe(recipe, also or [])
        outputs = [output / _output_name(path, suffix) for path in inputs]
        name, count = Counter(path.name.casefold() for path in outputs).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} inputs would all be written to {name}; replay them apart")
        if taken := {path.resolve() for path in outputs} & {path.resolve() for path in inputs}:
            raise ValueError(f"{min(taken)}: is an input; choose another folder for --output")
        output.mkdir(parents=True, exist_ok=True)
        setup, failures = Setup(overwrite, lazy or scheduler is not None, series, device), 0
        with cluster(scheduler):
            for number, (path, result) in enumerate(zip(inputs, outputs, strict=True), 1):
                try:
                    prepare = from_recipe(content["parameters"])
                    edit_files(content["operation"], {main: path, **others}, result, prepare, setup)
                    typer.echo(f"[{number}/{len(inputs)}] {result}")
                except Exception as error:
                    failures += 1
                    complain(error, path)
        if failures:
            raise ValueError(f"{failures} of {len(inputs)} files failed")


def _read_recipe(path: Path, also: list[str]) -> tuple[dict[str, Any], str, dict[str, Path]]:
    """The recipe, the role of the files to edit, and the files for its other roles."""
    from napari_gfc.files import read_image
    from napari_gfc.recipes.format import checked, load_recipe

    if path.suffix.lower() not in _WRITABLE:
        recipe = load_recipe(path)
    elif (recipe := read_image(path, lazy=True).recipe) is None:  # type: ignore[assignment]
        raise ValueError(f"{path}: carries no recipe; the first argument must be one")
    operation = checked(recipe)
    if operation.name == "diffuse_curves":
        raise ValueError("the recipe's input is a Shapes layer; replay it in napari")
    main, pairs = operation.required[0], [each.partition("=") for each in also]
    others, wanted = {role: Path(file) for role, _, file in pairs}, set(recipe["inputs"]) - {main}
    if set(others) != wanted:
        needs = " ".join(f"--with {role}=FILE" for role in sorted(wanted))
        raise ValueError(f"this recipe needs {needs or 'no --with'}")
    return recipe, main, others


def _output_name(path: Path, suffix: str | None) -> str:
    name = path.resolve().name if path.name in ("", "..") else path.name
    known = name.lower().endswith(_WRITABLE)
    if known and suffix is None:
        return name
    stem = Path(name).stem if known else name
    stem = stem[:-4] if stem.lower().endswith(".ome") else stem
    return f"{stem}.{(suffix or 'tif').lstrip('.')}"


@app.command()
def info() -> None:
    """Show versions, and the device in use."""
    with reported():
        from napari_gfc.arrays.devices import choose_device, describe

        typer.echo(
            f"{'python':12}{platform.python_version()} on {platform.system()} {platform.machine()}"
        )
        for package in ("napari-gfc", "napari", "torch", "numpy", "numba", "dask", "zarr"):
            typer.echo(f"{package:12}{metadata.version(package)}")
        typer.echo(f"{'device':12}{describe(choose_device())}")


def main() -> None:
    """Run the command line."""
    app(prog_name="napari-gfc")
