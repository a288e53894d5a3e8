"""What only a real process shows."""

import signal
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import tifffile
from distributed import LocalCluster

import napari_gfc as gfc

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and resource limits")

MODULES = """
import atexit, sys
from napari_gfc.cli import main
atexit.register(lambda: print("LOADED", *sys.modules))
main()
"""

CRAMPED = """
import resource
from napari_gfc.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
main()
"""

STALLING = """
import os, time
from napari_gfc.cli import main
from napari_gfc.files import atomic
atomic._flush = lambda path: (os.write(1, b"written\\n"), time.sleep(60))
main()
"""


def launch(script, line, folder):
    command = [sys.executable, "-c", script, *line.split()]
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, cwd=folder, text=True, **pipes)


@pytest.mark.usefixtures("images")
@pytest.mark.parametrize(
    ("line", "unwanted"),
    [("--help", {"torch", "dask"}), ("merge photo.png out.png", {"zarr", "pint"})],
)
def test_no_qt_is_loaded_and_help_loads_nothing_slow(tmp_path, line, unwanted):
    process = launch(MODULES, line, tmp_path)
    output, errors = process.communicate()
    assert process.returncode == 0
    assert all("clipped" in line for line in errors.splitlines())
    modules = set(output.partition("LOADED")[2].split())
    assert "typer" in modules
    assert not modules & (unwanted | {"qtpy", "PyQt5", "PyQt6", "PySide6", "napari"})


@posix
def test_a_disk_without_room_gets_one_line_and_no_file(cli, images, tmp_path):
    cli("threshold stack.tif old.tif --lazy")  # The cramped process could not cache its loops.
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    process = launch(CRAMPED, "threshold stack.tif old.tif --lazy --overwrite", tmp_path)
    assert process.communicate()[1] == "error: old.tif: cannot be written: file too large\n"
    assert process.returncode == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@posix
@pytest.mark.usefixtures("images")
@pytest.mark.parametrize(
    ("name", "left"), [("SIGKILL", [".partial"]), ("SIGTERM", []), ("SIGHUP", [])]
)
def test_a_kill_leaves_nothing_that_looks_complete(tmp_path, name, left):
    before = set(tmp_path.iterdir())
    with launch(STALLING, "threshold stack.tif out.zarr", tmp_path) as process:
        assert process.stdout.readline() == "written\n"
        process.send_signal(getattr(signal, name))
        assert process.communicate()[1] == ""
    assert process.returncode != 0
    assert [path.suffix for path in set(tmp_path.iterdir()) - before] == left


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    with LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as cluster:
        yield cluster


@pytest.mark.slow
def test_scheduler_runs_a_global_solve_on_the_cluster(cli, images, cluster):
    with dask.config.set({"array.chunk-size": "100KiB"}):
        cli(f"threshold stack.tif out.tif --volume --scheduler {cluster.scheduler_address}")
    assert any("filter_block" in name for name in cluster.scheduler.task_prefixes)
    assert all(worker.state.executed_count for worker in cluster.workers.values())
    expected = gfc.threshold_gradient(images["stack"], axes=(0, 1, 2), spacing=(4, 1, 1))
    np.testing.assert_allclose(tifffile.imread("out.tif").astype(int), expected, atol=1)


@pytest.mark.usefixtures("images")
@pytest.mark.parametrize(
    "line",
    [
        "blend stack.tif grey.png mask.png",
        "merge stack.tif",
        "heal stack.tif mask.png --grow 1",
        "seams stack.tif --tiles halves.tif",
        "deflicker stack.tif",
    ],
)
def test_every_streaming_edit_travels_to_a_cluster(cli, cluster, line):
    tifffile.imwrite("halves.tif", np.uint8(1 + np.indices((64, 80))[1] // 40))
    cli(f"{line} here.tif")
    cli(f"{line} there.tif --scheduler {cluster.scheduler_address}")
    np.testing.assert_array_equal(tifffile.imread("there.tif"), tifffile.imread("here.tif"))


@pytest.mark.usefixtures("images")
def test_a_chunk_that_fails_on_a_worker_gets_one_line(cli, refused, cluster):
    cli("threshold stack.tif a.zarr")
    Path("a.zarr/0/c/3/0/0").write_bytes(b"cut short")
    message = refused(f"heal a.zarr mask.png out.tif --scheduler {cluster.scheduler_address}")
    assert "a.zarr: is truncated or damaged" in message
