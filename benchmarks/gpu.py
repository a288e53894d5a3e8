"""Test and time this machine's GPU, and write the table of docs/gpu.md.

    python scripts/dev.py gpu [--rehearse]

It needs neither napari, Qt nor a network. Every result is checked before it is timed, and the
device is synchronised before each reading of the clock.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

import napari_gfc as gfc
from benchmarks.algorithm_b import PADDING, algorithm_b
from benchmarks.checks import exit_if_missed, judged, require
from benchmarks.jobs import Paste
from benchmarks.timing import photograph
from napari_gfc.arrays.devices import CPU, describe, usable_devices
from napari_gfc.solver.backend import why_not_compiled

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "gpu.md"
COLUMNS = "On the GPU", "With copies", "Algorithm B", "A copy", "Our CPU path"

_TABLE = re.compile(r"(?<=<!-- measured -->\n).*(?=<!-- end of measured -->)", re.S)
_MIN_ROUNDS, _MAX_ROUNDS = 3, 50
_SECONDS = 1.0  # For each figure, once it has its fewest rounds.
_SOLVE_TOLERANCE = 1.0  # Of 255 levels.
# Levels, in RMS. A gradient within rounding of a threshold may go either way, so no maximum holds.
_EDIT_TOLERANCE = 0.5
_MASK_SHARE = 0.95  # Of each side.


class Sizes(NamedTuple):
    """The shapes to time."""

    paper: tuple = 801, 1200
    planes: int = 100
    camera: tuple = 3024, 4032
    volume: tuple = 64, 512, 512


REHEARSAL = Sizes((41, 60), 3, (72, 96), (6, 20, 20))


class Work(NamedTuple):
    """A row of the table."""

    title: str
    call: Callable
    """It takes the `inputs`, as arrays or tensors, and ``device``."""
    inputs: tuple
    check: Callable
    """It takes a name and a result, and stops if that is wrong."""
    planes: np.ndarray | None = None
    """The solution, if Algorithm B can find it too."""


def _solve(title, shape, ndim):
    """The Laplacian is SciPy's, of a known image."""
    image = np.random.default_rng(0).random(shape, np.float32) * 55
    image += photograph(shape[-2:])[..., 1] * np.float32(200 / 255)
    axes = tuple(range(-ndim, 0))
    image -= image.mean(axes, keepdims=True, dtype=float).astype(np.float32)

    def check(name, result):
        require(name, abs(result - image).max(), _SOLVE_TOLERANCE)

    call = partial(gfc.solve_laplacian, axes=axes)
    return Work(title, call, (_laplacian(image, axes),), check, image if ndim == 2 else None)


def _laplacian(image, axes):
    return sum(ndimage.correlate1d(image, [1, -2, 1], axis, mode="nearest") for axis in axes)


def _edit(title, call, *inputs):
    """The answer is the CPU's, which the other benchmarks hold to the formulas."""
    answer = call(*inputs, device="cpu")

    def check(name, result):
        errors = np.subtract(result, answer, dtype=np.float32)
        require(name, np.sqrt(np.square(errors).mean(dtype=float)), _EDIT_TOLERANCE)

    return Work(title, call, inputs, check)


def works(sizes):
    """The rows, one at a time, as they are large."""
    paper, camera, volume = (
        "×".join(map(str, shape)) for shape in (sizes.paper, sizes.camera, sizes.volume)
    )
    yield _solve(f"Solve, {paper}", sizes.paper, 2)
    yield _solve(f"Solve, {sizes.planes} planes of {paper}", (sizes.planes, *sizes.paper), 2)
    yield _solve(f"Solve, {camera}", sizes.camera, 2)
    yield _solve(f"Solve, a volume of {volume}", sizes.volume, 3)
    for name, shape in (paper, sizes.paper), (camera, sizes.camera):
        image, (*pasted, corner) = photograph(shape), Paste.centred(shape, _MASK_SHARE)
        blend = partial(gfc.blend, offset=corner)
        yield _edit(f"Threshold, {name}", gfc.threshold_gradient, image)
        yield _edit(f"GDM with its detector, {name}", gfc.merge_edges, image)
        yield _edit(f"Blend in the mask, {name}", blend, *pasted)
        yield _edit(f"Blend over the image, {name}", partial(blend, extent="image"), *pasted)


def median_seconds(call, device):
    """The time until the device has finished a call, which has run once before."""
    synchronize, seconds = getattr(torch, device.type).synchronize, []
    while len(seconds) < _MIN_ROUNDS or (len(seconds) < _MAX_ROUNDS and sum(seconds) < _SECONDS):
        synchronize()
        start = time.perf_counter()
        call()
        synchronize()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def measured(work, device):
    """The seconds of each of the `COLUMNS` that applies."""
    tensors = [torch.from_numpy(each).to(device) for each in work.inputs]
    floats = tensors[0].float()
    calls = {
        "On the GPU": partial(work.call, *tensors, device=device),
        "With copies": partial(work.call, *work.inputs, device=device),
        "Our CPU path": partial(work.call, *work.inputs, device="cpu"),
    }
    if work.planes is not None:
        widths = [(0, 0)] * (work.planes.ndim - 2) + [(PADDING, PADDING)] * 2
        padded = torch.from_numpy(_laplacian(np.pad(work.planes, widths), (-2, -1))).to(device)
        calls["Algorithm B"] = partial(algorithm_b(work.planes.shape[-2:], device), padded)
    seconds = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(using the CPU|at a time)")  # Its time would mislead.
        for name, call in calls.items():
            work.check(f"{work.title} ({name})", torch.as_tensor(call()).cpu().numpy())
            seconds[name] = median_seconds(call, device)
    floats.clone()
    return seconds | {"A copy": median_seconds(floats.clone, device)}


def table(rows):
    """Markdown, from the seconds of each title."""

    def milliseconds(seconds):
        return "" if seconds is None else f"{float(f'{seconds * 1e3:.3g}'):g}"

    lines = [["Work, in ms", *COLUMNS], ["---"] * (len(COLUMNS) + 1)]
    lines += [[title, *(milliseconds(row.get(c)) for c in COLUMNS)] for title, row in rows.items()]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def write_table(rows, device, page=PAGE):
    """Put the figures into the manual."""
    if device.type not in ("cuda", "mps"):
        raise SystemExit(f"{device} is no real GPU, so its times do not go into the manual")
    cpu = describe(CPU) + (", without compiled loops" if why_not_compiled() else "")
    heading = (
        f"The tests passed, and these times were measured, with torch {torch.__version__} on this\n"
        f"machine: {describe(device)}; {cpu}.\n\n"
    )
    text, count = _TABLE.subn(lambda _: heading + table(rows), page.read_text("utf-8"))
    if not count:
        raise SystemExit(f"{page} has lost the comments that mark the table's place")
    page.write_text(text, "utf-8", newline="\n")


def run_tests(selection):
    """Run tests/devices without the plugins, fixtures and settings that need napari or Qt."""
    options = "--quiet", "--confcutdir=tests/devices", "-o", "filterwarnings=error::RuntimeWarning"
    command = [sys.executable, "-m", "pytest", *options, "-k", selection, "tests/devices"]
    if subprocess.call(command, cwd=ROOT, env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}):
        raise SystemExit("The tests failed, so nothing was timed.")


def timed(sizes, device):
    """Measure every row, and print the table."""
    rows = {}
    for work in works(sizes):
        print(f"{work.title} ...", flush=True)
        rows[work.title] = measured(work, device)
        gfc.clear_cache()
    print(f"\n{table(rows)}")
    return rows


def main(arguments=None):
    """The command."""
    parser = argparse.ArgumentParser(prog="dev.py gpu", description=__doc__.splitlines()[0])
    rehearsal = "use the tests' stand-in for a GPU and tiny sizes, and write nothing"
    parser.add_argument("--rehearse", action="store_true", help=rehearsal)
    if parser.parse_args(arguments).rehearse:
        from benchmarks.stand_in import stand_in

        run_tests("not real_")
        with stand_in(tf32=True) as gpu:
            timed(REHEARSAL, gpu.device)
        print("These are the times of a stand-in on the CPU. They say nothing about a GPU.")
        return
    if (device := torch.device(usable_devices()[-1])) == CPU:
        raise SystemExit(
            f"torch {torch.__version__} finds no GPU that works, so nothing was measured or "
            "written. With --rehearse, the command runs on a stand-in."
        )
    run_tests(f"real_{device.type}")
    write_table(rows := timed(Sizes(), device), device)
    print(f"The table is now in {PAGE}.")
    for title, row in rows.items():
        if "Algorithm B" in row:
            ratio = row["Algorithm B"] / row["On the GPU"]
            print(f"{title}: Algorithm B's time over ours is {ratio:.2f}, {judged(ratio, least=1)}")
    exit_if_missed()


if __name__ == "__main__":
    main()
