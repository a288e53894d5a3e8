"""Running a plan: handing out tasks, moving their outputs into place, and reporting."""

import contextlib
import itertools
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path

import filelock

from napari_gfc.batches.cluster import on_cluster
from napari_gfc.batches.ledger import STATE
from napari_gfc.batches.planning import Plan, with_failure, with_record
from napari_gfc.batches.report import REPORT, SHEET, Row, write_report
from napari_gfc.batches.sheet import thumbnail_path, write_sheet
from napari_gfc.batches.tasks import Failure, Made
from napari_gfc.batches.workers import Workers, in_processes, in_this_process
from napari_gfc.files import FileError, whole_or_nothing
from napari_gfc.files.errors import describe
from napari_gfc.files.ome_zarr.plates import write_plate
from napari_gfc.messages import Progress
from napari_gfc.runtime.interrupts import checkpoint

_TASKS_PER_WORKER = 2  # One runs, and one waits, so that no worker idles.
_POLL_SECONDS = 0.2  # How soon a cancel is noticed.

OnRow = Callable[[Row], object]


def run_plan(
    plan: Plan, workers: int | None, progress: Progress = None, on_row: OnRow | None = None
) -> None:
    """Do what is pending, and write the report. If this is stopped, what is finished stays.

    `on_row` gets each row as soon as it is settled.
    """
    rows, tell = plan.report.rows, on_row or (lambda _: None)
    pending = [number for number, row in enumerate(rows) if row.status == "pending"]
    done = itertools.count(1)

    def settle(number: int, answer: Made | Failure) -> None:
        rows[number] = _settled(plan, number, answer)
        tell(rows[number])
        if progress:
            progress(next(done), len(pending))

    with _holding(plan), contextlib.ExitStack() as stack:
        crew = stack.enter_context(_workers(plan, workers, len(pending))) if pending else None
        stack.callback(_summarise, plan)
        for row in rows:
            if row.status != "pending":
                tell(row)
        if crew is None:
            return
        if progress:
            progress(0, len(pending))
        suspects = []
        for number, answer in _answers(plan, pending, crew, _TASKS_PER_WORKER):
            if isinstance(answer, Failure) and answer.killed_worker:
                suspects.append(number)
            else:
                settle(number, answer)
        # A worker may die of another's fault, as when memory runs out. So these get a turn alone.
        for number, answer in _answers(plan, suspects, crew._replace(capacity=lambda: 1), 1):
            settle(number, answer)


@contextlib.contextmanager
def _holding(plan: Plan) -> Iterator[None]:
    """Keep other batches out of the output folder, and leave no unfinished output in it."""
    state, unfinished = plan.work.folder / STATE, plan.work.staging.parent
    with contextlib.ExitStack() as stack:
        try:
            thumbnail_path(plan.work.folder, "").parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(state / "lock", timeout=0))
            shutil.rmtree(unfinished, ignore_errors=True)  # What a killed batch has left.
            stack.callback(shutil.rmtree, unfinished, ignore_errors=True)
            plan.work.staging.mkdir(parents=True)
        except filelock.Timeout:
            raise FileError(f"{plan.output}: another batch is writing to it") from None
        except OSError as error:
            raise FileError(f"{plan.output}: cannot be written: {describe(error)}") from error
        plan.ledger.tidy()
        yield


def _workers(
    plan: Plan, count: int | None, tasks: int
) -> contextlib.AbstractContextManager[Workers]:
    if (address := plan.work.setup.scheduler) is not None:
        return on_cluster(plan.work, address)
    return in_this_process(plan.work) if count == 0 else in_processes(plan.work, count, tasks)


def _answers(
    plan: Plan, numbers: Sequence[int], workers: Workers, depth: int
) -> Iterator[tuple[int, Made | Failure]]:
    """Run some tasks, at most `depth` for each worker at a time, and yield them as they end."""
    waiting, running = iter(numbers), dict[Future[Made | Failure], int]()
    while True:
        room = max(depth * workers.capacity() - len(running), 0)
        running |= {workers.submit(plan.tasks[n]): n for n in itertools.islice(waiting, room)}
        if not running:
            return
        checkpoint()
        for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
            yield running.pop(future), future.result()


def _settled(plan: Plan, number: int, answer: Made | Failure) -> Row:
    row = plan.report.rows[number]
    if isinstance(answer, Failure):
        return with_failure(row, _as_spelled(plan, answer.message))
    try:
        _move_into_place(plan, answer)
    except FileError as error:
        return with_failure(row, _as_spelled(plan, str(error)))
    except OSError as error:
        return with_failure(row, f"{row.output}: cannot be written: {describe(error)}")
    finally:
        shutil.rmtree(answer.staged[0].parent, ignore_errors=True)
    return with_record(row, "done", answer.record)


def _as_spelled(plan: Plan, message: str) -> str:
    """A message that starts with an output's path, with that as the user spelled it."""
    own, path = str(plan.work.folder / "_")[:-1], str(plan.output / "_")[:-1]
    return path + message.removeprefix(own) if message.startswith(own) else message


def _move_into_place(plan: Plan, made: Made) -> None:
    folder, names = plan.work.folder, [stamp.name for stamp in made.record.outputs]
    (folder / names[0]).parent.mkdir(parents=True, exist_ok=True)
    thumbnail_path(folder, names[0]).write_bytes(made.thumbnail)
    plan.ledger.add(made.record)
    for name, staged in zip(names, made.staged, strict=True):
        overwrite = plan.work.setup.overwrite or plan.ledger.owns(name)
        with whole_or_nothing(folder / name, overwrite=overwrite) as temporary:
            shutil.move(staged, temporary)  # A rename, unless a subfolder is on another drive.


def _summarise(plan: Plan) -> None:
    """Write each plate's list of wells, the report and the contact sheet."""
    folder, pairs = plan.work.folder, list(zip(plan.tasks, plan.report.rows, strict=True))
    made = {task.outputs[0] for task, row in pairs if row.status in ("done", "skipped")}
    for name, plate in plan.plates.items():
        fields = {field for field in plate.fields if Path(name, field).as_posix() in made}
        write_plate(folder / name, plate, fields)
    write_report(plan.report, plan.output / REPORT)
    thumbnails = [thumbnail_path(folder, task.outputs[0]) for task in plan.tasks]
    write_sheet(plan.report, thumbnails, plan.output / SHEET)
