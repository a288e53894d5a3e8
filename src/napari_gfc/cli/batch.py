"""``napari-gfc batch``: one recipe on a whole experiment."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from napari_gfc.cli.arguments import with_setup
from napari_gfc.cli.reporting import progress_bar, say
from napari_gfc.jobs.setup import Setup
from napari_gfc.runtime.loading import fast_imports


@with_setup
def batch(
    *,
    recipe: Annotated[
        Path,
        Argument(metavar="RECIPE", help="A .json from napari, an earlier output, or a correction."),
    ],
    inputs: Annotated[
        list[Path], Argument(metavar="INPUT", help="Files, folders, plates or patterns.")
    ],
    output: Annotated[Path, Option(metavar="FOLDER", help="The folder for the results.")],
    also: Annotated[
        list[str] | None,
        Option(
            "--with",
            metavar="ROLE=PATH",
            help="Another input: one file for all images, or a folder to match by name.",
        ),
    ] = None,
    suffix: Annotated[
        str | None, Option(help="The results', such as .ome.tif. By default each input's.")
    ] = None,
    frames: Annotated[
        bool | None,
        Option(help="Edit each folder as one series. By default, if the recipe needs a stack."),
    ] = None,
    as_tuned: Annotated[
        bool, Option("--as-tuned", help="Use the tuned image's range and spacing for all.")
    ] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only list what would be done.")] = False,
    workers: Annotated[
        int | None,
        Option(min=0, help="How many images to edit at once.", rich_help_panel="Running"),
    ] = None,
    setup: Setup,
) -> None:
    """Run a recipe on every image of some folders. Run it again to do only what is missing."""
    with fast_imports():
        from napari_gfc.batches.planning import make_plan
        from napari_gfc.batches.report import Narrator, Row
        from napari_gfc.batches.running import run_plan

    narrator = Narrator()

    def tell(row: Row) -> None:
        if line := narrator.line(row):
            say(line, err=row.status != "pending")

    options: dict[str, Any] = {"suffix": suffix, "frames": frames, "as_tuned": as_tuned}
    paths = [path.expanduser() for path in inputs]  # A quoted pattern keeps its "~".
    plan = make_plan(recipe, paths, output, setup, others=_others(also or []), **options)
    if dry_run:
        for row in plan.report.rows:
            tell(row)
        say(str(plan.report))
    else:
        try:
            with progress_bar(output.name, counted=True) as progress:
                run_plan(plan, workers, progress, tell)
        finally:
            say(str(plan.report))
    if plan.report.failed:
        raise SystemExit(1)


def _others(pairs: list[str]) -> dict[str, Path]:
    others = {}
    for pair in pairs:
        key, _, path = pair.partition("=")
        if not (key and path):
            raise ValueError(f"--with is {pair!r}; it must be ROLE=PATH, as in mask=masks")
        others[key] = Path(path).expanduser()
    return others
