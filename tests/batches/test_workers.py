"""What only real processes show."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import tifffile
from distributed import LocalCluster
from numpy.testing import assert_array_equal

import napari_gfc as gfc

pytestmark = pytest.mark.subprocess

# Python loads this at its start. It stands for a decoder that crashes on one file.
CRASHING = """
import os, sys

def crash(event, arguments):
    if event == "open" and str(arguments[0]).endswith("poison.png"):
        os._exit(70)

if "serve" in " ".join(sys.orig_argv):
    sys.addaudithook(crash)
"""

STALLING = """
import sys, time
from napari_gfc.batches import running
from napari_gfc.cli import main

move, moved = running._move_into_place, []

def stall(*arguments):
    if len(moved) == 2:
        print("torch" in sys.modules, flush=True)
        time.sleep(60)
    moved.append(move(*arguments))

running._move_into_place = stall
main()
"""


@pytest.fixture
def raw(scene):
    return {f"{n}.tif": scene(n, f"raw/{n}.tif") for n in range(12)}


def check(raw):
    for name, image in raw.items():
        assert_array_equal(tifffile.imread(f"out/{name}"), gfc.threshold_gradient(image, 0.05))


def test_a_file_that_kills_its_worker_stops_no_other(recipe, raw, tmp_path, monkeypatch):
    Path("raw/5 poison.png").write_text("any")
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(CRASHING)
    monkeypatch.syspath_prepend(tmp_path / "site")
    children = psutil.Process().children()
    report = gfc.batch(recipe, "raw", "out", workers=1)
    assert str(report) == "13 images: 12 done, 1 failed"
    assert report.failed[0].message.startswith("its worker died (exit code 70)")
    check(raw)
    assert psutil.Process().children() == children


def test_a_batch_that_was_killed_is_resumed(batch, recipe, raw, contents):
    Path("r.json").write_text(json.dumps(recipe))
    before, line = contents("raw"), "batch r.json raw --output out --workers 1"
    command = [sys.executable, "-c", STALLING, *line.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "False\n"  # Only its workers load torch.
        (worker,) = psutil.Process(process.pid).children(recursive=True)[-1:]
        process.kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(600):
            if worker.status() == psutil.STATUS_ZOMBIE:
                break
            time.sleep(0.05)
        else:
            pytest.fail("the worker has outlived its batch")
    check({name: raw[name] for name in contents("out")})
    assert str(batch(recipe, "raw", "out")) == "12 images: 10 done, 2 up to date"
    check(raw)
    assert contents("raw") == before
    assert not Path("out/.napari-gfc/unfinished").exists()


def test_every_output_is_made_on_a_cluster_that_loses_a_worker(recipe, raw):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 50}
    with LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster:
        killed = []

        def kill_one(done, total):
            if done == 3:
                busy = [w.name for w in cluster.scheduler.workers.values() if w.processing]
                killed.append(psutil.Process(cluster.workers[(busy or [0])[0]].pid))
                killed[0].kill()

        report = gfc.batch(
            recipe, "raw", "out", scheduler=cluster.scheduler_address, progress=kill_one
        )
    assert killed[0].pid != os.getpid()
    assert str(report) == "12 images: 12 done"
    check(raw)
