import errno
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from napari_gfc.files import FileError, Picture, atomic, read_image, whole_or_nothing, write_image

OLD = Picture(np.full((4, 5), 7, "uint8"))

STALLING_WRITER = """
import functools, os, sys, threading
import dask.array as da, numpy as np
from napari_gfc.files import Picture, write_image

def stall(block, block_id=None):
    if block_id[0] == 2:
        os.write(1, b"writing\\n")
        threading.Event().wait(60)
    return block

data = da.ones((4, 8, 8), chunks=(1, 8, 8)).map_blocks(stall, meta=np.empty((0, 0, 0)))
for path in sys.argv[1:]:
    write = functools.partial(write_image, path, Picture(data), overwrite=True)
    threading.Thread(target=write).start()
threading.Event().wait(60)
"""

CRAMPED_WRITER = """
import resource, sys
import numpy as np
from napari_gfc.files import FileError, Picture, write_image

picture = Picture(np.random.default_rng(0).integers(0, 256, (150, 150), dtype="uint8"))
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
for path in sys.argv[1:]:
    try:
        write_image(path, picture, overwrite=True)
    except FileError as error:
        print(error)
"""


def assert_old(path):
    assert np.asarray(read_image(path).data).tolist() == OLD.data.tolist()


def test_a_killed_writer_leaves_nothing_that_looks_complete(tmp_path):
    old, new = tmp_path / "old.zarr", tmp_path / "new.tif"
    write_image(old, OLD)
    command = [sys.executable, "-c", STALLING_WRITER, old, new]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
        try:
            assert [writer.stdout.readline() for _ in range(2)] == [b"writing\n"] * 2
        finally:
            writer.kill()
    assert_old(old)
    leftovers = set(tmp_path.iterdir()) - {old}
    assert len(leftovers) == 2
    for path in leftovers:
        assert path.name.startswith(".")
        assert path.suffix == ".partial"
        with pytest.raises(FileError):
            read_image(path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_running_out_of_room_keeps_the_old_output_in_every_format(tmp_path):
    paths = [tmp_path / f"a{suffix}" for suffix in (".png", ".jpg", ".tif", ".ome.tif", ".zarr")]
    for path in paths:
        write_image(path, OLD)
    result = subprocess.run(
        [sys.executable, "-c", CRAMPED_WRITER, *paths], capture_output=True, text=True, timeout=300
    )
    assert result.stdout.splitlines() == [f"{p}: cannot be written: file too large" for p in paths]
    assert not result.stderr
    assert set(tmp_path.iterdir()) == set(paths)
    for path in paths:
        assert_old(path)


def test_a_failed_write_leaves_no_thread_running(tmp_path, monkeypatch):
    def full(tiff, segments, **options):
        next(segments)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tifffile.TiffWriter.write", full)
    before = set(threading.enumerate())
    with pytest.raises(FileError, match="the disk is full") as caught:
        write_image(tmp_path / "a.tif", OLD)
    assert caught.traceback  # It holds the writer's frames, so nothing has been collected yet.
    assert set(threading.enumerate()) <= before


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(FileError, match=r"a\.png: cannot be written: the disk is full"):
        write_image(tmp_path / "a.png", OLD)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.png", "a.zarr"])
def test_nothing_is_replaced_unasked(tmp_path, name):
    write_image(tmp_path / name, OLD)
    with pytest.raises(FileError, match="exists; pass --overwrite"):
        write_image(tmp_path / name, Picture(OLD.data + 1))
    assert_old(tmp_path / name)


def test_a_name_taken_during_the_write_is_not_replaced(tmp_path):
    def write_while_overtaken(path):
        with whole_or_nothing(path) as temporary:
            temporary.write_text("ours")
            path.write_text("theirs")

    with pytest.raises(FileError, match="exists"):
        write_while_overtaken(tmp_path / "a.json")
    assert (tmp_path / "a.json").read_text() == "theirs"
    assert [path.read_text() for path in tmp_path.glob("a-*.json")] == ["ours"]


def test_overwrite_spares_a_folder_that_is_no_zarr_store(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr/thesis.tex").touch()
    with pytest.raises(FileError, match="not a Zarr store"):
        write_image(tmp_path / "a.zarr", OLD, overwrite=True)
    assert (tmp_path / "a.zarr/thesis.tex").exists()


def test_the_old_store_comes_back_if_the_new_cannot_move_in(tmp_path, monkeypatch):
    write_image(tmp_path / "a.zarr", OLD)
    rename = Path.replace

    def refuse_the_new(path, target):
        if path.name == "new":
            raise OSError(errno.EBUSY, "Busy")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", refuse_the_new)
    with pytest.raises(FileError, match="busy; the finished output is at") as error:
        write_image(tmp_path / "a.zarr", Picture(OLD.data + 1), overwrite=True)
    kept = Path(str(error.value).partition(" is at ")[2])
    assert set(tmp_path.iterdir()) == {tmp_path / "a.zarr", kept}
    assert (read_image(kept).data == 8).all()
    assert_old(tmp_path / "a.zarr")


def test_where_nothing_can_be_renamed_the_output_stays_in_its_folder(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, refuse)
    monkeypatch.setattr(atomic, "RETRY_DELAYS", ())
    with pytest.raises(FileError, match="denied; the finished output is at") as error:
        write_image(tmp_path / "a.png", OLD)
    assert_old(str(error.value).partition(" is at ")[2])


def test_a_rename_is_tried_again_while_another_program_has_the_file_open(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "In use")] * 2, Path.replace

    def busy_at_first(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", busy_at_first)
    monkeypatch.setattr(atomic, "RETRY_DELAYS", (0, 0))
    write_image(tmp_path / "a.png", OLD)
    assert_old(tmp_path / "a.png")


def test_a_store_gets_the_permissions_of_any_new_folder(tmp_path):
    (tmp_path / "other").mkdir()
    with whole_or_nothing(tmp_path / "a.zarr") as temporary:
        temporary.mkdir()
        assert temporary.parent.stat().st_mode == (tmp_path / "other").stat().st_mode
