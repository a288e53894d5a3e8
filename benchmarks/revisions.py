"""The released edits, timed beside a revision of this repository: by default the last release.

    python -m benchmarks.revisions [WORD ...] [--against REVISION] [--quick]

Each version runs in a process of its own, and they take turns. Words choose rows by their names.
REVISION may also be the folder of a checkout. What a formula fixes must give the pixels that the
revision gives. A repair may improve, so it must come near the picture without the fault.
"""

import argparse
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
from typing import NamedTuple

import numpy as np
from skimage import data

from benchmarks.checks import errors, exit_if_missed, judged, require, rms
from benchmarks.timing import ellipse, photograph, stopwatch

ROOT, RELEASE = Path(__file__).parents[1], "42a59a7"


class Effort(NamedTuple):
    """How long to measure, and the largest ratio of times that then counts as noise."""

    processes: int  # Pairs of them. Where a process's memory lies moves its times by some per cent.
    rounds: int
    most: float


THOROUGH, QUICK = Effort(5, 9, 1.05), Effort(1, 5, 1.25)


def _edits(gfc, image, **axes):
    """The same work in both versions: a threshold and edges are given, so no copy is reduced."""
    shape = image.shape[:-1] if image.shape[-1] == 3 else image.shape
    inside = np.broadcast_to(ellipse(shape[-2:]), shape).copy()
    edges = np.random.default_rng(0).random(shape, np.float32)
    source = np.flip(image, 0).copy()
    lifted = np.maximum(image, image.max() // 16)  # Version 0.2.0 turned black grey.
    return {
        "threshold": lambda: gfc.threshold_gradient(image, 0.1, method="stable", **axes),
        "published threshold": lambda: gfc.threshold_gradient(image, method="published", **axes),
        "blend": lambda: gfc.blend(image, source, inside, **axes),
        "whole-image blend": lambda: gfc.blend(image, source, inside, extent="image", **axes),
        "merge": lambda: gfc.merge_edges(image, edges, method="stable", **axes),
        "sharpen": lambda: gfc.sharpen_edges(image, edges, **axes),
        "scale": lambda: gfc.scale_gradient(image, 1.5, mask=inside, **axes),
        "compress": lambda: gfc.compress_gradient(lifted, **axes),
        "heal": lambda: gfc.heal(image, inside, **axes),
        "edit": lambda: gfc.edit_gradient(image, lambda field: field.clamp(-9, 9), **axes),
    }


def _jobs():
    """The jobs by name, and for each repair its input and the picture without the fault."""
    import napari_gfc as gfc

    random, rgb = np.random.default_rng(0), photograph((801, 1200))
    plane = 20 + np.float32(photograph((2048, 2048))[..., 1])
    volume = np.uint16(plane[::4, ::4] * random.uniform(9, 10, (32, 1, 1)))
    floats, field = np.float32(volume), np.array(np.gradient(plane))
    tiles = np.kron(random.uniform(0.8, 1.2, (6, 6)), np.ones((256, 256)))
    scene = 200 + 10.0 * photograph(tiles.shape, data.gravel)
    mosaic, steady = np.uint16(tiles * scene), np.broadcast_to(plane[::4, ::4], volume.shape)
    repairs = {
        "deflicker": (volume, steady),
        "deflicker, reach 8": (volume[:8], steady[:8]),
        "remove_seams": (mosaic, scene),
    }
    images = {"RGB": (rgb, {}), "float": (plane, {}), "volume": (volume, {"axes": (0, 1, 2)})}
    jobs = {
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
    return jobs, repairs


def _serve(file):
    """Print the jobs' names, and then the seconds of each job that is named on standard input.

    A job's first result goes to `file`, unless it is a repair, which is checked here.
    """
    (jobs, repairs), seen = _jobs(), set()
    print(";".join(jobs), flush=True)
    for name in map(str.strip, sys.stdin):
        if name not in seen and name in repairs:
            given, truth = repairs[name]
            left, fault = (np.log(each / truth).std() for each in (jobs[name](), given))
            require(name, left / fault, 0.7)
        elif name not in seen:
            np.save(file, jobs[name]())
        seen.add(name)
        time.sleep(0.02)  # The other process's threads may still be spinning.
        first = stopwatch(jobs[name])
        print(stopwatch(jobs[name]) if first < 0.1 else first, flush=True)


def _server(source, file):
    script = f"from benchmarks.revisions import _serve; _serve({str(file)!r})"
    return subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _seconds(server, name):
    print(name, file=server.stdin, flush=True)
    if not (line := server.stdout.readline()):
        raise SystemExit(f"{name} failed")
    return float(line)


def _require_same(name, files):
    """Counts may round differently, and floats may differ in their last few bits."""
    then, now = map(np.load, files)
    require(name, rms(errors(now, then)), 0.5 if now.dtype.kind == "u" else np.ptp(then) / 1e4)
    for file in files:
        file.unlink()


def _turns(sources, words, rounds, scratch):
    """Each job's name with pairs of seconds, from one new process for each source."""
    files = [scratch / "then.npy", scratch / "now.npy"]
    with contextlib.ExitStack() as stack:
        both = [stack.enter_context(server) for server in map(_server, sources, files)]
        names, _ = (server.stdout.readline().strip().split(";") for server in both)
        for name in (name for name in names if not words or any(w in name for w in words)):
            pairs = [[_seconds(server, name) for server in both] for _ in range(rounds)]
            if files[0].exists():
                _require_same(name, files)
            yield name, pairs


def _source(revision, scratch):
    """The folder that holds a revision's package."""
    if Path(revision, "src").is_dir():
        return Path(revision, "src").resolve()
    archive = subprocess.check_output(["git", "archive", revision, "src"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch, filter="data")
    return scratch / "src"


def compare(revision, words, effort):
    """Print the median, over pairs of turns, of today's time over the revision's."""
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        sources = [_source(revision, Path(folder)), ROOT / "src"]
        for _ in range(effort.processes):
            for name, pairs in _turns(sources, words, effort.rounds, Path(folder)):
                seconds.setdefault(name, []).extend(pairs)
    if not seconds:
        raise SystemExit(f"no job has any of {words} in its name")
    print(f"{'':32}{'then, ms':>12}{'now, ms':>10}{'ratio':>7}")
    for name, pairs in seconds.items():
        then, now = np.median(pairs, 0) * 1e3
        ratio = statistics.median(new / old for old, new in pairs)
        print(f"{name:32}{then:12.1f}{now:10.1f}{ratio:7.2f}  {judged(ratio, most=effort.most)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--against", default=RELEASE, metavar="REVISION")
    parser.add_argument("--quick", action="store_true", help="one pair of processes, five rounds")
    options = parser.parse_args()
    compare(options.against, options.words, QUICK if options.quick else THOROUGH)
    exit_if_missed()
