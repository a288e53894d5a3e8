"""``napari-gfc replay``: one recipe, many files."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from napari_gfc.cli.arguments import with_setup
from napari_gfc.cli.reporting import print_error, progress_bar, say
from napari_gfc.jobs.cluster import cluster
from napari_gfc.jobs.setup import Setup

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".exr", ".tif", ".tiff", ".zarr")
_ADVICE = "to edit each of its images, use napari-gfc batch"


@with_setup
def replay(
    *,
    recipe: Annotated[
        Path, Argument(metavar="RECIPE", help="A .json from napari, or an earlier output.")
    ],
    inputs: Annotated[list[Path], Argument(metavar="IN", help="The images to edit.")],
    output: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")],
    also: Annotated[
        list[str] | None,
        Option("--with", metavar="ROLE=FILE", help="Another input, by its role or its name."),
    ] = None,
    suffix: Annotated[
        str | None, Option(help="The results', such as .ome.tif. By default each input's.")
    ] = None,
    setup: Setup,
    last_step: Annotated[
        bool, Option("--last-step", help="Run only the last edit of the recipe's history.")
    ] = False,
) -> None:
    """Run a recipe on many files. If one fails, the rest go on, and the exit code is 1."""
    from napari_gfc.files.atomic import is_zarr_store
    from napari_gfc.files.series import SeveralImagesError
    from napari_gfc.jobs.history import replay_history
    from napari_gfc.jobs.overwriting import check_inputs_not_overwritten
    from napari_gfc.recipes.format import load_recipes, upgraded
    from napari_gfc.recipes.history import last_step_only, with_separate_entries

    recipes = [each and upgraded(each) for each in load_recipes(recipe)]
    if last_step:
        recipes = [each and last_step_only(each) for each in recipes]
    pairs = (each.partition("=") for each in also or [])
    others = {key: Path(file).expanduser() for key, _, file in pairs if key and file}
    recipes = [each and with_separate_entries(each, others) for each in recipes]
    for each in filter(None, recipes):
        _check_others(each, others, is_malformed=len(others) < len(also or []))
    outputs, failures = _outputs(inputs, output, suffix), 0
    check_inputs_not_overwritten([recipe, *inputs], outputs if setup.overwrite else [])
    if folders := [path for path in inputs if path.is_dir() and not is_zarr_store(path)]:
        say(f"warning: {folders[0]} is read as one stack; {_ADVICE}", err=True)
    with cluster(setup.scheduler):
        output.mkdir(parents=True, exist_ok=True)
        for number, (path, result) in enumerate(zip(inputs, outputs, strict=True), 1):
            try:
                with progress_bar(result.name) as progress:
                    for mismatch in replay_history(recipes, path, others, result, setup, progress):
                        say(f"warning: {mismatch}", err=True)
                say(f"[{number}/{len(inputs)}] {result}")
            except Exception as error:
                failures += 1
                is_several = isinstance(error, SeveralImagesError)
                print_error(ValueError(f"{error}; {_ADVICE}") if is_several else error, path)
    if failures:
        raise ValueError(f"{failures} of {len(inputs)} files failed")


def _check_others(recipe: dict[str, Any], keys: Iterable[str], *, is_malformed: bool) -> None:
    """Refuse the keys of ``--with``, or the recipe, if that would fail for every file."""
    from napari_gfc.catalogue.table import OPERATIONS
    from napari_gfc.jobs.others import entry_for
    from napari_gfc.recipes.history import entries_of, main_chain

    entries = entries_of(recipe)
    line, given = main_chain(entries), {entry_for(key, entries) for key in keys}
    if any(OPERATIONS[entries[index]["operation"]].yields == "picture" for index in line[:-1]):
        raise ValueError("the recipe's input is a Shapes layer; replay it in napari")
    roles = {role: index for role, index in entries[-1]["sources"].items() if index not in line}
    # An original with a checksum may yet be found among a file's channels.
    wanted = [role for role, index in roles.items() if set(entries[index]) == {"kind", "name"}]
    if is_malformed or given & {None, *line} or {roles[role] for role in wanted} - given:
        options = " ".join(f"--with {role}=FILE" for role in sorted(wanted or roles))
        verb = "takes" if roles and not wanted else "needs"
        raise ValueError(f"this recipe {verb} {options or 'no --with'}")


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
    stem = stem[: -len(".ome")] if stem.lower().endswith(".ome") else stem
    return f"{stem}.{(suffix or 'tif').lstrip('.')}"
