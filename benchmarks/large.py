"""Data larger than memory, from Zarr to Zarr through the command line.

    python -m benchmarks.large [stack] [plane] [kill] [--shrink N]

It needs about 10 GB in the temporary folder, and 4 GB of memory for the answer to compare with.
"""

import argparse
import contextlib
import logging
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
from distributed import LocalCluster
from skimage import data

import napari_gfc as gfc
from benchmarks.checks import exit_if_missed, judged, require, require_thresholded
from benchmarks.timing import photograph, race, stopwatch
from napari_gfc.files import Picture, read_image, write_image

LIMIT = 1.5e9
THRESHOLD = 0.02

# A child's peak starts from that of its parent, so a small process stands between.
MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
unit = 1 if sys.platform == "darwin" else 1024
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit)
"""


def stack(folder, shrink):
    """A 4 GB stack, plane by plane, on dask's threads."""
    shape = (512 // shrink, 2048, 2048)
    source = write_scene(folder / "stack.zarr", shape, (1, 2048, 2048))
    ends = tuple(map(float, da.compute(source.min(), source.max())))
    first = source[0].compute()

    def in_memory(plane=first):
        return gfc.threshold_gradient(plane, THRESHOLD, value_range=ends)

    require_thresholded("a plane", in_memory(), first, THRESHOLD, 1, span=ends[1] - ends[0])
    a_plane = race({"ours": in_memory}, rounds=15)["ours"]
    seconds, peak = threshold(folder / "stack.zarr", folder / "out.zarr")
    copying = stopwatch(lambda: write_image(folder / "copy.zarr", Picture(source)))
    result = read_image(folder / "out.zarr").data
    for z in np.linspace(0, len(source) - 1, 4, dtype=int):
        require(f"plane {z}", difference(result[z], in_memory(source[z].compute())), 1)

    allowed = 2 * a_plane * len(source) + copying
    print(f"\nstack: {shape} uint16, {source.nbytes / 1e9:.1f} GB")
    print(f"  in memory {a_plane * 1e3:.0f} ms a plane; reading and writing alone {copying:.1f} s")
    print(f"  {seconds:.1f} s, which {judged(seconds, most=round(allowed, 1))}")
    print(f"  peak memory {peak / 1e9:.2f} GB, which {judged(peak / 1e9, below=LIMIT / 1e9)}")


def plane(folder, shrink, kill=False):
    """One 16384² plane, solved globally on two workers."""
    shape = (16384 // shrink,) * 2
    source = write_scene(folder / "plane.zarr", shape, (2048 // shrink,) * 2)
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": LIMIT}
    with (
        LocalCluster(
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=folder,
            silence_logs=logging.ERROR,
            **options,
        ) as cluster,
        Watch(cluster, kill) as watch,
    ):
        address = cluster.scheduler_address
        seconds, peak = threshold(
            folder / "plane.zarr", folder / "out.zarr", "--scheduler", address
        )
    if kill and not watch.killed:
        raise SystemExit("the job ended before a worker could be killed")
    corner = source[:2048, :2048].compute()  # The formula's float64 would not hold all of it.
    require_thresholded("a part", gfc.threshold_gradient(corner, THRESHOLD), corner, THRESHOLD, 1)
    expected = gfc.threshold_gradient(source.compute(), THRESHOLD)
    error = difference(read_image(folder / "out.zarr").data, expected)
    require("the cluster's result", error, 1)

    deaths, most = len(watch.peaks) - 2 - kill, max(watch.peaks.values())
    print(f"\n{'kill' if kill else 'plane'}: {shape} uint16 on two workers of {LIMIT / 1e9} GB")
    if kill:
        print(f"  a worker was killed after {watch.killed}")
    print(f"  {seconds:.0f} s; at most {error} count from the solve in memory")
    print(f"  peak memory {most / 1e9:.2f} GB in a worker, {peak / 1e9:.2f} GB in the command")
    print(f"  a worker's peak {judged(most / 1e9, below=LIMIT / 1e9)}")
    print(f"  {deaths} workers ran out of memory, which {judged(deaths, most=0)}")


class Watch(contextlib.AbstractContextManager):
    """Note the peak memory of each worker process, and kill one halfway through the solve."""

    def __init__(self, cluster, kill):
        self.cluster, self.kill = cluster, kill
        self.peaks, self.killed = {}, None
        self.ended = threading.Event()
        self.thread = threading.Thread(target=self._look)
        self.thread.start()

    def __exit__(self, *error):
        self.ended.set()
        self.thread.join()

    def _look(self):
        while not self.ended.wait(0.05):
            for pid in filter(None, (nanny.pid for nanny in self.cluster.workers.values())):
                with contextlib.suppress(psutil.Error):
                    size = psutil.Process(pid).memory_info().rss
                    self.peaks[pid] = max(self.peaks.get(pid, 0), size)
            if self.kill and not self.killed:
                self._kill_if_halfway()

    def _kill_if_halfway(self):
        for name, tasks in list(self.cluster.scheduler.task_prefixes.items()):
            done, total = tasks.state_counts["memory"], sum(tasks.states.values())
            if "green" in name and 0 < total / 2 <= done:
                psutil.Process(self.cluster.workers[0].pid).kill()
                self.killed = f"{done} of the {total} tasks that apply the Green's function"
                return


def threshold(source, output, *options):
    """The seconds and the peak bytes of ``napari-gfc threshold``, from its start to its exit."""
    command = [sys.executable, "-c", "from napari_gfc.cli import main; main()", "threshold"]
    command += [source, output, "--threshold", str(THRESHOLD), *options]
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", MEASURED, *command])
    return time.perf_counter() - start, int(peak)


def write_scene(path, shape, chunks):
    """Write a photograph with a camera's noise, brighter from chunk to chunk, and open it."""
    scene = photograph(chunks[-2:], data.camera).astype(np.uint16) * 100
    noise = np.random.default_rng(0).integers(0, 400, scene.shape, np.uint16)

    def chunk(block_id=None):
        number = sum(block_id)
        return (scene + np.roll(noise, number) + np.uint16(50 * number)).reshape(chunks)

    sizes = da.core.normalize_chunks(chunks, shape)
    write_image(path, Picture(da.map_blocks(chunk, chunks=sizes, meta=scene.reshape(chunks))))
    return read_image(path).data


def difference(lazy, expected):
    """The largest difference, in counts."""
    expected = da.from_array(expected, lazy.chunks, name=False)
    return int(abs(lazy.astype(np.int32) - expected).max())


RUNS = {"stack": stack, "plane": plane, "kill": lambda *given: plane(*given, kill=True)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(RUNS))
    parser.add_argument("--shrink", type=int, default=1, choices=(1, 2, 4, 8), help="for a trial")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(RUNS):
        parser.error(f"no run is called {min(unknown)!r}")
    for name in arguments.names or RUNS:
        with tempfile.TemporaryDirectory() as scratch:
            RUNS[name](Path(scratch), arguments.shrink)
    exit_if_missed()
