"""What a batch has to do: a task for each image, and whether its outputs are up to date."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from napari_gfc.batches import names, tuning
from napari_gfc.batches.images import Image, Lister
from napari_gfc.batches.ledger import STATE, Ledger, Record
from napari_gfc.batches.matching import Companions
from napari_gfc.batches.report import CHANGED, REPORT, SHEET, Report, Row, Status
from napari_gfc.batches.sources import absolute, find_sources
from napari_gfc.batches.tasks import Task, Work
from napari_gfc.files.atomic import is_zarr_store
from napari_gfc.files.ome_zarr.plates import Plate
from napari_gfc.jobs.setup import Setup
from napari_gfc.recipes.format import Recipe

_EXISTS = "exists; pass --overwrite to replace it"
_SAME_OUTPUTS = ("overwrite", "lazy", "series", "device", "scheduler")  # Whatever these are.

Identity = tuple[int, int | str]


@dataclass(frozen=True)
class Plan:
    """The report has a row for each task, in the same order. Running it fills the rows in."""

    work: Work
    output: Path
    """The output folder, as the user spelled it."""
    tasks: Sequence[Task]
    report: Report
    ledger: Ledger
    plates: Mapping[Path, Plate]


def make_plan(
    recipe: Recipe | str | os.PathLike[str],
    inputs: Sequence[Path],
    output: Path,
    setup: Setup,
    *,
    others: Mapping[str, Path],
    suffix: str | None = None,
    frames: bool | None = None,
    as_tuned: bool = False,
) -> Plan:
    """Look at everything, and write nothing. Refuse what would fail for every image."""
    recipes, others = tuning.read_recipes(recipe, others)
    suffix, folder = names.checked_suffix(suffix), absolute(output)
    companions = [Companions(key, path) for key, path in others.items()]
    helpers = [path for each in companions for path in each.not_to_edit()]
    helpers += [Path(recipe)] if isinstance(recipe, str | os.PathLike) else []
    _check_folder(output, [*inputs, *helpers], setup)
    sources, passed_over = find_sources(inputs, output, helpers)
    if not sources:
        raise ValueError(f"{inputs[0]}: has no image that can be read")
    if not as_tuned:
        tuning.warn_if_unmarked(recipes)

    ledger = Ledger(folder)
    lister = Lister(folder, ledger, setup, suffix)
    frames = None if frames is None and tuning.needs_a_stack(recipes) else bool(frames)
    images = _with_distinct_outputs(list(lister.images(sources, frames)), folder)
    options = {key: value for key, value in asdict(setup).items() if key not in _SAME_OUTPUTS}
    digest = tuning.digest(recipes, options | {"others": sorted(others)}, as_tuned=as_tuned)
    staging = folder / STATE / "unfinished" / uuid.uuid4().hex[:8]
    work = Work(recipes, setup, as_tuned, digest, folder, staging)
    tasks, problems = zip(*(_task(image, companions) for image in images), strict=True)
    _check_inputs_stay(tasks, output)

    foreign = {
        name: f"{output / name}: {_EXISTS}"
        for name in lister.plates
        if is_zarr_store(folder / name) and not setup.overwrite
        if not ledger.has_any_in(name.as_posix())
    }
    judge, rows = _Judge(work, output, ledger, _identities(map(absolute, helpers))), []
    for image, task, problem in zip(images, tasks, problems, strict=True):
        first = output / task.outputs[0]
        row = Row(image.path, first.parent if image.frames else first, "failed", series=task.series)
        if image.field:
            problem = problem or foreign.get(Path(task.outputs[0]).parents[2], "")
        rows.append(with_failure(row, problem) if problem else judge.row(task, row))
    plates = {name: plate for name, plate in lister.plates.items() if name not in foreign}
    return Plan(work, output, tasks, Report(rows, passed_over), ledger, plates)


def with_failure(row: Row, message: str) -> Row:
    """The row of an image that failed. Its message does not name the input again."""
    for path in (absolute(row.input), row.input):
        message = message.removeprefix(f"{path}: ")
    return replace(row, status="failed", message=message)


def with_record(row: Row, status: Status, record: Record) -> Row:
    """The row of an image whose outputs are in place."""
    facts = record.message, record.seconds, record.found, record.clipped
    return Row(row.input, row.output, status, *facts, row.series)


def _check_folder(output: Path, inputs: Sequence[Path], setup: Setup) -> None:
    if not inputs:
        raise ValueError("inputs is empty; give a file, a folder or a pattern")
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output}: is a file; --output must be a folder")
    real = output.resolve()
    if store := next(filter(is_zarr_store, (real, *real.parents)), None):
        raise ValueError(f"{store}: is a Zarr store; --output must be a plain folder")
    for name in (REPORT, SHEET):
        if os.path.lexists(output / name) and not (setup.overwrite or (output / STATE).is_dir()):
            raise ValueError(f"{output / name}: {_EXISTS}")


def _with_distinct_outputs(images: Sequence[Image], folder: Path) -> list[Image]:
    inputs = [path for image in images for path in image.frames or [image.path]]
    outputs = [name for image in images for name in image.outputs]
    distinct = iter(names.made_distinct(inputs, outputs, folder))
    return [image._replace(outputs=[next(distinct) for _ in image.outputs]) for image in images]


def _task(image: Image, companions: Sequence[Companions]) -> tuple[Task, str]:
    """An image's task, and why it cannot run, if so."""
    outputs = tuple(name.as_posix() for name in image.outputs)
    files, is_frames = tuple(image.files), bool(image.frames)
    task = Task(absolute(image.path), outputs, files, image.series, is_frames, image.axes)
    try:
        others = {e.key: e.match(image.source.name, image.label, image.field) for e in companions}
    except (OSError, ValueError) as error:
        return task, image.error or str(error)
    return replace(task, others={key: absolute(path) for key, path in others.items()}), image.error


def _check_inputs_stay(tasks: Sequence[Task], output: Path) -> None:
    """Refuse the whole batch if any output is a file that it reads, under whatever name."""
    paths = (output / name for task in tasks for name in task.outputs)
    if existing := {identity: path for path in paths for identity in _identities([path])}:
        read = _identities({path for task in tasks for path in task.inputs})
        if taken := [path for identity, path in existing.items() if identity in read]:
            raise ValueError(f"{taken[0]}: is an input; choose another folder for --output")


def _identities(paths: Iterable[Path]) -> set[Identity]:
    """Tell files apart as the system does, which may ignore case, and follows links."""
    found: set[Identity] = set()
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()  # Some network drives give no inode.
            found.add((status.st_dev, status.st_ino or str(path.resolve())))
    return found


@dataclass(frozen=True)
class _Judge:
    """Decides whether a task is to run."""

    work: Work
    output: Path
    ledger: Ledger
    protected: set[Identity]
    """The recipe's file, which may well be an earlier output, and the like."""

    def row(self, task: Task, row: Row) -> Row:
        """The task's row, as it stands before the batch runs."""
        folder, ledger, overwrite = self.work.folder, self.ledger, self.work.setup.overwrite
        if not (existing := [name for name in task.outputs if os.path.lexists(folder / name)]):
            return replace(row, status="pending", message="it has no output yet")
        records = ledger.records.get(task.outputs[0], [])
        record = next(filter(ledger.is_in_place, reversed(records)), None)
        foreign = [] if record else [name for name in existing if not ledger.owns(name)]
        if foreign and records and len(existing) == len(task.outputs):
            record = records[-1]._replace(message=CHANGED)
        if not (reason := self._why_again(task, record)) and record and not overwrite:
            return with_record(row, "skipped", record)
        if needed := [name for name in existing if _identities([folder / name]) & self.protected]:
            return with_failure(row, f"{self.output / needed[0]}: is an input, so it stays")
        if foreign and not overwrite:
            return with_failure(row, f"{self.output / foreign[0]}: {_EXISTS}")
        return replace(row, status="pending", message=reason or "its output is to be replaced")

    def _why_again(self, task: Task, record: Record | None) -> str:
        if record is None:
            return "its output is incomplete, or no batch made it"
        if record.work != self.work.digest:
            return "its output was made from another recipe"
        if not self.ledger.is_from(record, task.inputs):
            return "its output was made from another input"
        return ""
