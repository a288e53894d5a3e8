import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from napari_gfc.files import memory
from napari_gfc.files.tiff import planes as tiff_planes

pytestmark = pytest.mark.usefixtures("images")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("threshold absent.png out.png", "absent.png: cannot be read"),
        ("threshold photo.png grey.png", "exists; pass --overwrite"),
        ("threshold photo.png photo.png --overwrite", "is an input"),
        ("threshold photo.png out.gif", "use one of .png"),
        ("threshold photo.png absent/out.png", "does not exist"),
        ("threshold stack.tif out.png", "not a stack"),
        ("threshold photo.png out.png --dtype float32", "not float32"),
        ("threshold photo.png out.tif --dtype object", "dtype is 'object'"),
        ("threshold photo.png out.png --threshold -1", "threshold is -1"),
        ("threshold photo.png out.png --volume", "no Z to solve"),
        ("threshold photo.png out.png --device abacus", "device is 'abacus'"),
        ("threshold photo.png out.png --mask stack.tif", "more than the image's YX"),
        ("threshold photo.png out.png --scheduler nothing://", "no dask scheduler answers"),
        ("scale photo.png out.png --gain 1;2", "numbers with commas"),
        ("compress stack.tif out.tif --lazy", "works only in memory"),
        ("deflicker photo.png out.png", "needs a stack"),
        ("deflicker stack.tif out.tif --axis 2", "must be one of Z, 0"),
        ("seams grey.png out.png --tiles mask.png --pitch 9", "give one"),
        ("blend photo.png source.png mask.png out.png --offset 999,0", "wholly outside"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(refused, line, cause):
    assert cause in refused(line)


@pytest.mark.parametrize("line", ["paint", "threshold photo.png", "merge a b --alpha much"])
def test_a_wrong_command_line_exits_with_2(cli, line):
    assert "--help" in cli(line, code=2).stderr


def test_a_mask_of_another_shape_is_refused(refused, images):
    tifffile.imwrite("turned.tif", images["mask"].T)
    assert "(80, 64) but grey.png has shape (64, 80)" in refused("heal grey.png turned.tif o.png")


@pytest.mark.parametrize("option", ["", "--lazy"])
@pytest.mark.parametrize("name", ["photo.png", "stack.tif"])
def test_a_truncated_file_gets_one_line(refused, name, option):
    os.truncate(name, Path(name).stat().st_size // 2)
    assert refused(f"threshold {name} out.zarr {option}").startswith(f"error: {name}: is truncated")


def test_an_input_that_is_a_folder_is_neither_added_to_nor_replaced(cli, refused):
    cli("threshold stack.tif a.zarr")
    assert "lies in an input" in refused("threshold a.zarr a.zarr/0/b.zarr")
    assert "holds an input" in refused("threshold a.zarr/0 a.zarr --overwrite")
    assert "lies in an input" in refused("threshold . out.tif")


def test_overwrite_replaces(cli, images):
    cli("threshold grey.png stack.tif --threshold 0 --overwrite")
    np.testing.assert_array_equal(tifffile.imread("stack.tif"), images["grey"])


@pytest.mark.parametrize(
    ("line", "needed", "way_out"),
    [
        ("threshold big.zarr out.zarr --volume", "20000.0 TB", "--scheduler"),
        ("compress big.zarr out.zarr", "4000.5 TB", "a part at a time"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*chunks are absent")
def test_work_beyond_memory_is_refused_from_the_shapes(refused, line, needed, way_out):
    zarr.create_array("big.zarr", shape=(10**5,) * 3, chunks=(10**5, 10**4, 10**4), dtype="uint16")
    message = refused(line)
    assert f"needs {needed} of memory but the limit is" in message
    assert way_out in message


def test_a_stack_that_can_be_read_but_not_edited_is_not_read_and_streams(cli, refused, monkeypatch):
    tifffile.imwrite("long.tif", np.ones((30, 64, 80), "uint16"))
    monkeypatch.setattr(memory, "available_memory", lambda: 400_000)
    with monkeypatch.context() as unreadable:
        unreadable.delattr(tifffile.TiffPageSeries, "asarray")
        unreadable.delattr(tiff_planes._Band, "__call__")
        assert refused("threshold long.tif out.tif").endswith(
            "needs 716.8 kB of memory but the limit is the 400.0 kB available; "
            "pass --lazy and write Zarr or TIFF"
        )
    cli("threshold long.tif out.tif --lazy")


def test_names_stay_text(cli, refused):
    terminal = {"TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1", "TERM": "xterm", "COLUMNS": "120"}
    bar = cli("threshold stack.tif [bold]a[red].tif", env=terminal).stderr
    assert "[bold]a[red].tif" in bar
    assert "100%" in bar
    assert r"[/b]\x1b[2J.png" in refused("threshold [/b]\x1b[2J.png out.png")
    assert "[/b]" in cli("threshold a b [/b]", code=2).stderr
