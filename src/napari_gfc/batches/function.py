"""The function `batch`."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from napari_gfc.arrays import checks
from napari_gfc.batches.planning import make_plan
from napari_gfc.batches.report import Report
from napari_gfc.batches.running import run_plan
from napari_gfc.jobs.setup import Setup
from napari_gfc.messages import Progress

PathLike = str | os.PathLike[str]


def batch(
    recipe: dict[str, Any] | PathLike,
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    others: Mapping[str, PathLike] | None = None,
    suffix: str | None = None,
    frames: bool | None = None,
    as_tuned: bool = False,
    overwrite: bool = False,
    dry_run: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    **options: Any,
) -> Report:
    """Run every step of a recipe on every image of some files and folders.

    The outputs mirror the inputs' subfolders, names and formats. Beside them are ``report.csv`` and
    ``contact-sheet.html``. An image that fails stops no other. A second call does only what is
    missing, or was made from another input or recipe.

    Parameters
    ----------
    recipe : dict or path
        A result's ``metadata["napari_gfc"]``, a recipe's JSON file or an earlier output. A saved
        correction is applied to every image.
    inputs : path or iterable of path
        Files, folders, OME-Zarr plates, and patterns such as ``"raw/**/*.tif"``.
    output : path
        The folder for the results. It may lie in an input folder.
    others : mapping of str to path, optional
        The recipe's other inputs, by their role or their name, as in ``{"mask": "masks"}``. A file
        serves all images. In a folder, each image's own is found by its name.
    suffix : str, optional
        The format of the results, such as ``".ome.tif"``. By default each input's.
    frames : bool, optional
        Whether the files of a folder are one series, which is edited as a stack and written back
        as frames. By default they are if the recipe needs a stack and they are single planes.
    as_tuned : bool
        Use the tuned image's range and spacing for all, instead of each image's own.
    overwrite : bool
        Make every output again, and replace files that no batch made. An input is never replaced.
    dry_run : bool
        Only say what would be done.
    workers : int, optional
        How many processes edit images at once, as far as the memory allows. By default one for
        each core, up to 8. With 0 the work is done in this process, which saves a few seconds.
    scheduler : str, optional
        The address of a dask cluster to run on instead. Its workers must see the same files.
    progress : callable, optional
        Called as ``progress(done, total)``, counting images. An exception raised in it cancels the
        batch, and what is finished stays.
    **options
        Those of every command, such as ``device``, ``lazy``, ``axes`` and ``quality``.

    Returns
    -------
    Report
        ``rows`` has one for each image, with the columns of ``report.csv`` as attributes.
        ``failed`` has those that failed, which are also logged as warnings. ``passed_over`` lists
        the files that are not images. As text, it counts the results.

    Raises
    ------
    ValueError
        Before any work, if the recipe or a path would fail for every image.
    """
    if workers is not None:
        workers = int(checks.number("workers", checks.whole("workers", workers), 0))
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    plan = make_plan(
        _path(recipe) if isinstance(recipe, str | os.PathLike) else recipe,
        list(map(_path, paths)),
        _path(output),
        Setup(overwrite=overwrite, scheduler=scheduler, **options),
        others={key: _path(path) for key, path in (others or {}).items()},
        suffix=suffix,
        frames=frames,
        as_tuned=as_tuned,
    )
    if not dry_run:
        run_plan(plan, workers, progress)
    for row in plan.report.failed:
        logging.getLogger("napari_gfc").warning("%s: %s", row.subject, row.message)
    return plan.report


def _path(path: PathLike) -> Path:
    return Path(path).expanduser()
