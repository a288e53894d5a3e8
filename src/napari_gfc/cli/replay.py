"""``napari-gfc replay``: one recipe, many files."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from napari_gfc.cli import arguments as a
from napari_gfc.cli.cluster import cluster
from napari_gfc.cli.reporting import complain, reported, say

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".zarr")


def replay(
    recipe: Annotated[
        Path, Argument(metavar="RECIPE", help="A .json from napari, or an earlier output.")
    ],
    inputs: Annotated[list[Path], Argument(metavar="IN", help="The images to edit.")],
    output: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")],
    also: Annotated[
        list[str] | None,
        Option("--with", metavar="ROLE=FILE", help="The recipe's other inputs, as mask=m.png."),
    ] = None,
    suffix: Annotated[
        str | None, Option(help="The results', such as .ome.tif. By default each input's.")
    ] = None,
    overwrite: a.Overwrite = False,
    lazy: a.Lazy = False,
    series: a.Series = None,
    device: a.Device = None,
    scheduler: a.Scheduler = None,
    axes: a.Axes = None,
    uncompressed: a.Uncompressed = False,
) -> None:
    """Run a recipe on many files. If one fails, the rest go on, and the exit code is 1."""
    with reported():
        from napari_gfc.cli.jobs import Setup, check_inputs_spared, edit_files
        from napari_gfc.cli.parameters import from_recipe
        from napari_gfc.recipes.format import upgraded

        content = upgraded(_read_recipe(recipe))
        main, others = _roles(content, also or [])
        outputs = _outputs(inputs, output, suffix)
        prepare, failures = from_recipe(content["parameters"]), 0
        setup = Setup(overwrite, lazy, series, device, scheduler is not None, axes, uncompressed)
        check_inputs_spared([recipe, *inputs], outputs if overwrite else [], series)
        with cluster(scheduler):
            output.mkdir(parents=True, exist_ok=True)
            for number, (path, result) in enumerate(zip(inputs, outputs, strict=True), 1):
                try:
                    edit_files(content["operation"], {main: path, **others}, result, prepare, setup)
                    say(f"[{number}/{len(inputs)}] {result}")
                except Exception as error:
                    failures += 1
                    complain(error, path)
        if failures:
            raise ValueError(f"{failures} of {len(inputs)} files failed")


def _read_recipe(path: Path) -> dict[str, Any]:
    from napari_gfc.files import read_image
    from napari_gfc.recipes.format import load_recipe

    if path.suffix.lower() not in _IMAGE_SUFFIXES:
        return load_recipe(path)
    if (recipe := read_image(path, lazy=True).recipe) is None:
        raise ValueError(f"{path}: carries no recipe; the first argument must be one")
    if set(recipe) == {"channels"}:
        raise ValueError(
            f"{path}: each of its channels has a recipe of its own; save one in napari"
        )
    return recipe


def _roles(recipe: dict[str, Any], also: list[str]) -> tuple[str, dict[str, Path]]:
    """The role of the files to edit, and the files for the recipe's other roles."""
    from napari_gfc.recipes.format import checked

    operation = checked(recipe)
    if operation.yields == "picture":
        raise ValueError("the recipe's input is a Shapes layer; replay it in napari")
    main, pairs = operation.required[0], (each.partition("=") for each in also)
    others = {role: Path(file).expanduser() for role, _, file in pairs if file}
    wanted = set(recipe["inputs"]) - {main}
    if set(others) != wanted or len(also) > len(others):
        needs = " ".join(f"--with {role}=FILE" for role in sorted(wanted))
        raise ValueError(f"this recipe needs {needs or 'no --with'}")
    return main, others


def _outputs(inputs: list[Path], folder: Path, suffix: str | None) -> list[Path]:
    """A path for each result, none of which is another's or an input's."""
    if suffix is not None and not f".{suffix}".lower().endswith(_IMAGE_SUFFIXES):
        raise ValueError(f"--suffix is {suffix!r}; it must end in {', '.join(_IMAGE_SUFFIXES)}")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder}: is a file; --output must be a folder")
    outputs = [folder / _output_name(path, suffix) for path in inputs]
    name, count = Counter(path.name.casefold() for path in outputs).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} inputs would all be written to {name}; replay them apart")
    if taken := {path.resolve() for path in outputs} & {path.resolve() for path in inputs}:
        raise ValueError(f"{min(taken)}: is an input; choose another folder for --output")
    return outputs


def _output_name(path: Path, suffix: str | None) -> str:
    name = path.resolve().name if path.name in ("", "..") else path.name
    known = name.lower().endswith(_IMAGE_SUFFIXES)
    if known and suffix is None:
        return name
    stem = Path(name).stem if known or path.is_file() else name
    stem = stem.removesuffix(".companion")
    stem = stem[:-4] if stem.lower().endswith(".ome") else stem
    return f"{stem}.{(suffix or 'tif').lstrip('.')}"
