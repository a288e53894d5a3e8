"""One image of a batch, from its file to finished outputs that are not yet in place."""

import math
import shutil
import time
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from napari_gfc.batches.ledger import Record
from napari_gfc.batches.names import is_image
from napari_gfc.batches.replaying import BatchReplay
from napari_gfc.batches.stamps import name_from, stamp_of
from napari_gfc.batches.tasks import Failure, Made, Reserve, Task, Work
from napari_gfc.batches.thumbnails import before_and_after
from napari_gfc.files import Picture, read_image
from napari_gfc.files.errors import describe, reading
from napari_gfc.files.sidecar import sidecar_path
from napari_gfc.jobs import editing
from napari_gfc.jobs.listening import WARNING, listening
from napari_gfc.jobs.setup import Setup
from napari_gfc.messages import Clipped, explained
from napari_gfc.runtime.threads import sharing_cores


def perform(work: Work, task: Task, reserve: Reserve) -> Made | Failure:
    """Read, edit and write. Whatever goes wrong is returned."""
    start, folder = time.perf_counter(), work.staging / uuid.uuid4().hex
    # A plate's field has no suffix, which the writer needs.
    names = [Path(name).name for name in task.outputs]
    staged = [folder / (name if is_image(name) else f"{name}.zarr") for name in names]

    def in_place(text: str) -> str:
        for path, name in zip(staged, task.outputs, strict=True):
            text = text.replace(str(path), str(work.folder / name))
        return text

    try:
        _make_folder(folder)
        with reading(task.path):
            inputs = [stamp_of(path, name_from(work.folder, path)) for path in task.inputs]
        with listening() as heard:
            thumbnail, waited = _edit(work, task, staged, reserve)
        outputs = dict(zip(task.outputs, staged, strict=True))
        sidecars = {sidecar_path(Path(n)).as_posix(): sidecar_path(p) for n, p in outputs.items()}
        outputs |= {name: path for name, path in sidecars.items() if path.exists()}
        stamps = [stamp_of(path, name, will_move=True) for name, path in outputs.items()]
    except Exception as error:
        shutil.rmtree(folder, ignore_errors=True)
        return Failure(in_place(explained(error)))
    warned = [text.removeprefix(WARNING) for text in heard if text.startswith(WARNING)]
    found = [text for text in heard if not (text.startswith(WARNING) or isinstance(text, Clipped))]
    clipped = max((text.share for text in heard if isinstance(text, Clipped)), default=0.0)
    seconds = round(time.perf_counter() - start - waited, 3)
    for path in (task.path, *staged):  # The report has the names in columns of their own.
        warned = [text.removeprefix(f"{path}: ") for text in warned]
    words = in_place(" ".join(dict.fromkeys(warned))), " ".join(found)
    record = Record(work.digest, inputs, stamps, seconds, *words, float(f"{clipped:.4g}"))
    return Made(record, list(outputs.values()), thumbnail)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir()
    except FileNotFoundError:
        raise ValueError("the output folder is gone, or a worker cannot see it") from None
    except OSError as error:
        raise ValueError(f"its output cannot be written: {describe(error)}") from None


def _edit(work: Work, task: Task, outputs: Sequence[Path], reserve: Reserve) -> tuple[bytes, float]:
    """Write the outputs. Returns their thumbnail, and the seconds spent waiting for memory."""
    axes = work.setup.axes or task.axes
    setup = replace(work.setup, series=task.series, axes=axes, overwrite=False, scheduler=None)
    replay = BatchReplay.open(work.recipes, task.path, task.others, outputs[0], setup)
    replay = replace(replay, as_tuned=work.as_tuned)
    start = time.perf_counter()
    reserve(replay.memory())
    waited = time.perf_counter() - start
    with sharing_cores():
        replay = replay.loaded()
        before, (after, _) = replay.picture, replay.run()
        if task.is_frames:
            _write_frames(before, after, outputs, setup)
        else:
            editing.write(outputs[0], after, setup, None)
    if hasattr(after.data, "dask"):  # Reading it back is cheaper than computing it again.
        after = read_image(outputs[len(outputs) // 2], lazy=True)
        before = read_image(before.frames[len(outputs) // 2]) if task.is_frames else before
    return before_and_after(before, after), waited


def _write_frames(before: Picture, after: Picture, outputs: Sequence[Path], setup: Setup) -> None:
    """Write each frame with its own file's metadata, and the recipe of the whole series."""
    shape = after.data.shape
    leading = next((n for n in range(len(shape)) if math.prod(shape[:n]) == len(outputs)), None)
    if leading is None or shape[:leading] != before.data.shape[:leading]:
        raise ValueError(f"the result has shape {shape}, which is not one of {len(outputs)} frames")
    frames = after.data.reshape(len(outputs), *shape[leading:])
    kept = {name: getattr(after, name)[leading:] for name in ("axes", "scale", "units", "origin")}
    for source, output, data in zip(before.frames, outputs, frames, strict=True):
        own = read_image(source, lazy=True)
        if (own.data.shape, own.data.dtype) == (data.shape, data.dtype):
            frame = replace(own, data=data, recipe=after.recipe, nodata=after.nodata)
        else:
            frame = replace(after, data=data, displays=(), channel_names=(), times=None, **kept)
        editing.write(output, frame, setup, None)
