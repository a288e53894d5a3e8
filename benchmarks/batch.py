"""A threshold of 500 TIFF files, against reading and writing them alone.

python -m benchmarks.batch [METHOD ...]

Times include the start of the workers. The copy has no checksums, thumbnails or flushes to disk.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import tifffile
from skimage import data, transform

import napari_gfc as gfc
from benchmarks.checks import exit_if_missed, judged
from benchmarks.timing import stopwatch
from napari_gfc.files.tiff.segments import DEFLATE_LEVEL

COUNT, SIDE = 500, 1024
DEFLATE = {"compression": "adobe_deflate", "compressionargs": {"level": DEFLATE_LEVEL}}
METHODS = {"stable": {"threshold": 0.1}, "adaptive": {"method": "adaptive"}}


def write_inputs(folder, count):
    """Fields of 12 bits with shot noise, each shifted against the last."""
    light = 100 + 3000 * transform.resize(data.cell(), (SIDE, SIDE))
    field = np.random.default_rng(0).poisson(light).astype(np.uint16)

    def write(number):
        tifffile.imwrite(folder / f"{number}.tif", np.roll(field, 2 * number, 1), **DEFLATE)

    folder.mkdir()
    with ThreadPoolExecutor() as threads:
        list(threads.map(write, range(count)))


def copy(inputs, output, threads):
    """The seconds that tifffile takes to read and write all files."""

    def one(path):
        tifffile.imwrite(output / path.name, tifffile.imread(path), **DEFLATE)

    output.mkdir()
    with ThreadPoolExecutor(threads) as pool:
        seconds = stopwatch(lambda: list(pool.map(one, inputs.iterdir())))
    shutil.rmtree(output)
    return seconds


def timed_batch(recipe, inputs, output):
    """Its seconds, and the peak megabytes of all processes in its second and its last fifth."""
    peaks, fifth, ended, main = [0] * 6, 0, threading.Event(), psutil.Process()

    def watch():
        while not ended.wait(0.1):
            try:
                held = sum(each.memory_info().rss for each in (main, *main.children()))
            except psutil.Error:  # The workers have just ended.
                continue
            peaks[fifth] = max(peaks[fifth], held / 1e6)

    def progress(done, total):
        nonlocal fifth
        fifth = 5 * done // total

    threading.Thread(target=watch).start()
    try:
        seconds = stopwatch(lambda: gfc.batch(recipe, inputs, output, progress=progress))
    finally:
        ended.set()
    return seconds, peaks[1], peaks[4]


def require_edited(inputs, output, count, options):
    """Stop unless the outputs are what the function gives."""
    for name in (f"{number}.tif" for number in (0, count // 2, count - 1)):
        image, result = tifffile.imread(inputs / name), tifffile.imread(output / name)
        expected = gfc.threshold_gradient(image, **options)
        if np.array_equal(result, image) or not np.array_equal(result, expected):
            sys.exit(f"{name} is not what the function gives for it alone")


def main(folder, methods, count=COUNT):
    """Time each method, on files in an empty folder."""
    inputs, recipe, cores = folder / "raw", folder / "recipe.json", os.cpu_count()
    write_inputs(inputs, count)
    alone, shared = (copy(inputs, folder / "copy", threads) for threads in (1, cores))
    print(f"Copying {count} files takes {alone:.1f} s, or {shared:.1f} s on {cores} threads.")
    for method in methods:
        options = METHODS[method]
        step = {"operation": "threshold_gradient", "parameters": options, "inputs": {"image": "a"}}
        recipe.write_text(json.dumps({"format": 2, **step}))
        output = folder / method
        seconds, early, late = timed_batch(recipe, inputs, output)
        require_edited(inputs, output, count, options)
        print(
            f"\nThe {method} threshold takes {seconds:.1f} s: {seconds / shared:.2f} times the "
            f"copy on {cores} threads, and {seconds / alone:.2f} times the plain one; "
            f"{judged(seconds / alone, most=1.5)}"
        )
        print(f"Memory goes from {early:.0f} to {late:.0f} MB; {judged(late / early, most=1.05)}")
        again = stopwatch(lambda: gfc.batch(recipe, inputs, output))  # noqa: B023
        print(f"Checking it again takes {again:.2f} s; {judged(again / seconds, most=0.1)}")
        command = [sys.executable, "-c", "from napari_gfc.cli import main; main()", "batch"]
        command += [recipe, inputs, "--output", output]
        again = stopwatch(lambda: subprocess.run(command, check=True))  # noqa: B023
        print(f"With Python's start that is {again:.2f} s; {judged(again / seconds, most=0.1)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), sys.argv[1:] or METHODS)
    exit_if_missed()
