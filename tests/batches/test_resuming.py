"""Second runs, failures, and what is reported."""

import base64
import csv
import errno
import io
import json
import os
import re
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import napari_gfc as gfc
from napari_gfc.batches import replaying, running
from napari_gfc.batches.memory import Budget
from napari_gfc.files import memory
from napari_gfc.jobs import history


@pytest.fixture
def raw(scene):
    return {name: scene(n, f"raw/{name}.tif") for n, name in enumerate("abcd")}


def done(report):
    return "".join(row.input.stem for row in report.rows if row.status == "done")


def table():
    with Path("out/report.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.usefixtures("raw")
def test_a_second_run_does_only_what_is_missing_failed_or_changed(batch, recipe, scene):
    Path("raw/b.tif").write_bytes(Path("raw/b.tif").read_bytes()[:900])
    assert done(batch(recipe, "raw", "out")) == "acd"
    written = Path("out/d.tif").stat().st_mtime_ns
    scene(1, "raw/b.tif")
    changed = scene(8, "raw/a.tif")
    Path("out/c.tif").unlink()
    os.utime("raw/d.tif", (0, 0))
    assert done(batch(recipe, "raw", "out")) == "abc"
    assert_array_equal(tifffile.imread("out/a.tif"), gfc.threshold_gradient(changed, 0.05))
    assert Path("out/d.tif").stat().st_mtime_ns == written
    assert all(row["time"] for row in table())
    assert done(batch(recipe | {"inputs": {"image": "tuned on another"}}, "raw", "out")) == ""
    assert done(batch(recipe, "raw", "out", uncompressed=True)) == "abcd"
    assert done(batch(recipe | {"parameters": {"threshold": 0.1}}, "raw", "out")) == "abcd"


@pytest.mark.usefixtures("raw")
def test_an_experiment_that_was_copied_is_still_up_to_date(batch, recipe):
    batch(recipe, "raw", "out")
    for name in ("raw", "out"):
        shutil.copytree(name, f"elsewhere/new {name}", copy_function=shutil.copyfile)
    assert str(batch(recipe, "elsewhere/new raw", "elsewhere/new out")) == "4 images: 4 up to date"


@pytest.mark.usefixtures("raw")
def test_what_somebody_else_wrote_is_replaced_only_with_overwrite(batch, recipe, scene):
    scene(7, "out/a.tif")
    assert "--overwrite" in batch(recipe, "raw", "out").failed[0].message
    scene(7, "out/b.tif")  # Retouched by hand.
    assert [row.status for row in batch(recipe, "raw", "out").rows[:2]] == ["failed", "skipped"]
    recipe["parameters"]["threshold"] = 0.1
    assert done(batch(recipe, "raw", "out")) == "cd"
    for name in "ab":
        assert_array_equal(tifffile.imread(f"out/{name}.tif"), scene(7))
    assert done(batch(recipe, "raw", "out", overwrite=True)) == "abcd"
    (row,) = batch("out/c.tif", "raw", "out", overwrite=True).failed
    assert "is an input" in row.message


@pytest.mark.usefixtures("raw")
def test_a_cancel_keeps_what_is_finished_and_reports_the_rest(batch, recipe, contents):
    def cancel_after_two(count, total):
        assert total == 4
        if count == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        batch(recipe, "raw", "out", progress=cancel_after_two)
    assert sorted(row["status"] for row in table()) == ["done", "done", "pending", "pending"]
    assert len(contents("out")) == 4
    assert not Path("out/.napari-gfc/unfinished").exists()
    with Path("out/.napari-gfc/ledger.jsonl").open("a") as ledger:
        ledger.write('\n{"work": "cut sh')
    assert str(batch(recipe, "raw", "out")) == "4 images: 2 done, 2 up to date"
    assert done(batch(recipe, "raw", "out")) == ""


@pytest.mark.usefixtures("raw")
def test_a_stop_between_the_ledger_and_the_move_loses_nothing(batch, recipe, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    batch(recipe, "raw", "out")
    recipe["parameters"]["threshold"] = 0.1
    for _ in range(3):
        with monkeypatch.context() as patch:
            patch.setattr(running.shutil, "move", stop)
            with pytest.raises(KeyboardInterrupt):
                batch(recipe, "raw", "out")
    assert done(batch(recipe, "raw", "out")) == "abcd"


def test_a_full_disk_leaves_no_partial_output_and_is_resumed(
    cli, recipe, raw, contents, monkeypatch
):
    Path("r.json").write_text(json.dumps(recipe))
    before, room = contents("raw"), iter(range(5))

    def flush(_):  # The ledger and two images fit. Each image is flushed twice.
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", flush)
        result = cli("batch r.json raw --output out --workers 0", code=1)
    errors = result.stderr.splitlines()
    assert all(line.endswith("cannot be written: the disk is full") for line in errors)
    assert errors[-2].startswith(f"error: {Path('raw/d.tif')}: {Path('out/d.tif')}: ")
    made = contents("out")
    assert 0 < len(made) < 4
    assert result.stdout == f"4 images: {len(made)} done, {4 - len(made)} failed\n"
    for name in made:
        assert_array_equal(
            tifffile.imread(f"out/{name}"), gfc.threshold_gradient(raw[name[0]], 0.05)
        )
    again = cli("batch r.json raw --output out --workers 0")
    assert again.stdout == f"4 images: {4 - len(made)} done, {len(made)} up to date\n"
    assert contents("raw") == before


@pytest.mark.usefixtures("raw")
def test_two_batches_cannot_write_to_one_folder_at_once(batch, recipe):
    def start_another(*_):
        with pytest.raises(ValueError, match="another batch is writing"):
            batch(recipe, "raw", "out")

    assert done(batch(recipe, "raw", "out", progress=start_another)) == "abcd"


@pytest.mark.usefixtures("raw")
def test_the_command_tells_of_the_one_bad_file_and_counts(cli):
    cli("threshold raw/a.tif tuned.tif --threshold 0.05")
    Path("raw/b.tif").write_text("no image")
    listed = cli("batch tuned.tif raw --output out --dry-run", code=1).stdout.splitlines()
    assert listed[0] == f"{Path('raw/a.tif')} -> {Path('out/a.tif')} (it has no output yet)"
    assert listed[3:] == ["4 images: 1 failed, 3 to do"]
    assert not Path("out").exists()
    result = cli("batch tuned.tif raw --output out --workers 0", code=1)
    (error,) = result.stderr.splitlines()
    assert error.startswith(f"error: {Path('raw/b.tif')}: is not a ")
    assert result.stdout == "4 images: 3 done, 1 failed\n"
    Path("raw/b.tif").unlink()
    assert cli("batch tuned.tif raw --output out").output == "3 images: 3 up to date\n"
    assert "ROLE=PATH" in cli("batch tuned.tif raw --output out --with mask", code=1).stderr
    assert "use napari-gfc batch" in cli("replay tuned.tif raw --output stacked").stderr


def test_the_report_has_what_any_step_clipped_and_keeps_names_as_text(batch, cli):
    image, name = np.tile(np.uint8([100, 100, 100, 200]), (40, 12)), "=1+1;&amp.tif"
    tifffile.imwrite(name, image)
    cli(f"scale {name} first.tif --gain 2.5")
    cli("threshold first.tif tuned.tif")
    batch("tuned.tif", name, "out")
    (row,) = table()
    assert (row["input"], row["status"]) == (f"'{name}", "done")
    unclipped = gfc.scale_gradient(image, 2.5, dtype="float32").round()
    assert float(row["clipped"]) == pytest.approx(np.mean((unclipped > 255) | (unclipped < 0)))
    assert float(row["clipped"]) > 0
    assert "noise" in row["found"].lower()
    assert "=1+1;&amp;amp.tif" in Path("out/contact-sheet.html").read_text("utf-8")


def test_the_contact_sheet_shows_before_and_after_at_one_contrast(batch, recipe, scene):
    image = scene(0, "a.tif")
    recipe |= {"operation": "scale_gradient", "parameters": {"gain": 0.5}}
    for _ in range(2):  # The second sheet is made from what the first run kept.
        batch(recipe, "a.tif", "out")
        (code,) = re.findall('base64,([^"]+)', Path("out/contact-sheet.html").read_text("utf-8"))
        shown = np.array(Image.open(io.BytesIO(base64.b64decode(code))).convert("L"), float)
        before, after = shown[:, :48], shown[:, -48:]
        assert np.corrcoef(before.ravel(), image.ravel())[0, 1] > 0.99
        assert after.std() / before.std() == pytest.approx(0.5, abs=0.05)


def test_a_stack_that_does_not_fit_is_streamed(batch, recipe, scene, monkeypatch):
    tifffile.imwrite("long.tif", stack := np.stack([scene(n % 9) for n in range(30)]))
    monkeypatch.setattr(history, "_SMALL_FILE_BYTES", 0)
    for module in (memory, replaying):
        monkeypatch.setattr(module, "available_memory", lambda: stack.nbytes)
    assert done(batch(recipe, "long.tif", "out")) == "long"
    assert_array_equal(tifffile.imread("out/long.tif"), gfc.threshold_gradient(stack, 0.05))


def test_a_task_waits_until_its_memory_is_free():
    budget, started = Budget(100), threading.Event()

    def second():
        with budget.task() as reserve:
            reserve(500)
            started.set()

    with budget.task() as first, budget.task() as small:
        first(60)
        small(40)
        (thread := threading.Thread(target=second)).start()
        assert not started.wait(0.05)
    assert started.wait(10)
    thread.join()
