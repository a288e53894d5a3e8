"""Every edit of release 0.1.0, timed beside an earlier revision of this repository.

    python -m benchmarks.revisions [REVISION] [WORD ...]

Each version runs in a process of its own, and they take turns. Words choose rows by their names.
"""

import contextlib
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from skimage import data

from benchmarks.timing import ellipse, judged, photograph, stopwatch

ROOT, RELEASE = Path(__file__).parents[1], "e8c9ccf"
ROUNDS, MOST = 9, 1.05
PROCESSES = 5  # Pairs of them. Where a process's memory lies moves its times by several per cent.


def _edits(gfc, image, **axes):
    """The same work in both versions: a threshold and edges are given, so no copy is reduced."""
    shape = image.shape[:-1] if image.shape[-1] == 3 else image.shape
    inside = np.broadcast_to(ellipse(shape[-2:]), shape).copy()
    edges = np.random.default_rng(0).random(shape, np.float32)
    source = np.flip(image, 0).copy()
    return {
        "threshold": lambda: gfc.threshold_gradient(image, 0.1, **axes),
        "published threshold": lambda: gfc.threshold_gradient(image, method="published", **axes),
        "blend": lambda: gfc.blend(image, source, inside, **axes),
        "whole-image blend": lambda: gfc.blend(image, source, inside, extent="image", **axes),
        "merge": lambda: gfc.merge_edges(image, edges, **axes),
        "sharpen": lambda: gfc.sharpen_edges(image, edges, **axes),
        "scale": lambda: gfc.scale_gradient(image, 1.5, mask=inside, **axes),
        "compress": lambda: gfc.compress_gradient(image, **axes),
        "heal": lambda: gfc.heal(image, inside, **axes),
        "edit": lambda: gfc.edit_gradient(image, lambda field: field.clamp(-9, 9), **axes),
    }


def _jobs():
    import napari_gfc as gfc

    random, rgb = np.random.default_rng(0), photograph((801, 1200))
    plane = 20 + np.float32(photograph((2048, 2048))[..., 1])
    volume = np.uint16(plane[::4, ::4] * random.uniform(9, 10, (32, 1, 1)))
    floats, field = np.float32(volume), np.array(np.gradient(plane))
    tiles = np.kron(random.uniform(0.8, 1.2, (6, 6)), np.ones((256, 256)))
    mosaic = np.uint16(tiles * (200 + 10.0 * photograph(tiles.shape, data.gravel)))
    images = {"RGB": (rgb, {}), "float": (plane, {}), "volume": (volume, {"axes": (0, 1, 2)})}
    return {
        f"{name}, {kind}": job
        for kind, (image, axes) in images.items()
        for name, job in _edits(gfc, image, **axes).items()
    } | {
        "solve, float": lambda: gfc.solve_laplacian(plane),
        "solve, volume": lambda: gfc.solve_laplacian(floats, axes=(0, 1, 2)),
        "gradient": lambda: gfc.gradient(plane),
        "solve_gradient": lambda: gfc.solve_gradient(field),
        "integrate_slopes": lambda: gfc.integrate_slopes(*field),
        "deflicker": lambda: gfc.deflicker(volume),
        "deflicker, reach 8": lambda: gfc.deflicker(volume[:8], reach=8),
        "remove_seams": lambda: gfc.remove_seams(mosaic),
    }


def _serve():
    """Print the jobs' names, and then the seconds of each job that is named on standard input."""
    jobs = _jobs()
    print(";".join(jobs), flush=True)
    for line in sys.stdin:
        time.sleep(0.02)  # The other process's threads may still be spinning.
        first = stopwatch(job := jobs[line.strip()])
        print(stopwatch(job) if first < 0.1 else first, flush=True)


def _server(source):
    command = [sys.executable, "-c", "from benchmarks.revisions import _serve; _serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": source}, **pipes)


def _seconds(server, name):
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def _turns(sources, words):
    """Each job's name with pairs of seconds, from one new process for each source."""
    with contextlib.ExitStack() as stack:
        both = [stack.enter_context(_server(source)) for source in sources]
        names, _ = (server.stdout.readline().strip().split(";") for server in both)
        for name in (name for name in names if not words or any(w in name for w in words)):
            _, *pairs = ([_seconds(server, name) for server in both] for _ in range(ROUNDS + 1))
            yield name, pairs


def compare(revision=RELEASE, *words):
    """Print the median, over pairs of turns, of today's time over the revision's."""
    archive = subprocess.check_output(["git", "archive", revision, "src"], cwd=ROOT)
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for _ in range(PROCESSES):
            for name, pairs in _turns([f"{folder}/src", f"{ROOT}/src"], words):
                seconds.setdefault(name, []).extend(pairs)
    print(f"{'':32}{revision[:7] + ', ms':>12}{'now, ms':>10}{'ratio':>7}")
    for name, pairs in seconds.items():
        then, now = np.median(pairs, 0) * 1e3
        ratio = statistics.median(new / old for old, new in pairs)
        print(f"{name:32}{then:12.1f}{now:10.1f}{ratio:7.2f}  {judged(ratio, most=MOST)}")


if __name__ == "__main__":
    compare(*sys.argv[1:])
