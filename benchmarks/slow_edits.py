"""The slowest edits over a quick one, and the start of the command line over that of torch.

    python -m benchmarks.slow_edits [painting] [curved] [seams] [steps] [command] [avx2]

"A threshold" is ``threshold_gradient(image, 0.1, detail="auto")`` of the same image.
"""

import functools
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage import data

import napari_gfc as gfc
from benchmarks import answers, baselines, checks
from benchmarks.checks import exit_if_missed, judged
from benchmarks.fusing import fused, shaded_tiles
from benchmarks.memory import extra_bytes, in_new_process
from benchmarks.timing import ellipse, photograph, race, stopwatch

CAMERA = (3024, 4032)
SOLVED = (801, 1200), (1080, 1920), (2048, 2048), (2160, 3840), CAMERA
SLOPES = (512, 512)
WITHOUT_AVX512 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2"}

paint = functools.partial(gfc.merge_edges, paint=True)


def _row(name, figure, **target):
    verdict = judged(figure, **target) if target else ""
    print(f"  {name:58}{figure:8.2f}  {verdict}".rstrip(), flush=True)


def _threshold(image):
    job = functools.partial(gfc.threshold_gradient, image, 0.1, detail="auto")
    checks.require_thresholded("the threshold", job(), image)
    return job


def _held(function, *arguments):
    """The bytes that a call holds, once a call on a corner of its arrays has loaded the code."""
    function(*(each[:768, :768] for each in arguments))
    return extra_bytes(lambda: function(*arguments))


def painting():
    """The oil painting."""
    image = photograph(CAMERA)
    result, small = (answers.reduced(each, (378, 504)) for each in (paint(image), image))
    checks.require_correlated("the painting", result, small, least=0.95)
    checks.require("the painting's likeness", 1 / checks.rms(result - small), 0.5)  # In levels.
    seconds = race({"threshold": _threshold(image), "painting": lambda: paint(image)}, 3)
    _row("12 MP of RGB, in thresholds", seconds["painting"] / seconds["threshold"], most=10)
    grey = photograph((2048, 2048), data.camera).astype(np.float32)
    for name, each in ("12 MP of RGB", image), ("2048² of float32", grey):
        planes = in_new_process(_held, paint, each) / (4 * each.size)
        _row(f"{name}, float32 planes a channel", planes, most=8)


def _fill(image, width):
    """The fill of a round hole. It must restore a cubic, which solves the biharmonic equation."""
    mask = np.zeros(CAMERA, bool)
    mask[1000 : 1000 + width, 1500 : 1500 + width] = hole = ellipse((width, width))
    y, x = np.indices((width + 4, width + 4)) / width - 0.5
    cubic = np.float32(128 + 300 * y * y * x + 200 * x**3 - 150 * y * y)
    restored = gfc.heal(cubic * ~np.pad(hole, 2), np.pad(hole, 2), fill="curved")
    checks.require_equal("the curved fill", restored, cubic, 0.1)
    job = functools.partial(gfc.heal, image, mask, fill="curved")
    if width <= 400:
        box = np.s_[998 : 1002 + width, 1498 : 1502 + width]
        floats = gfc.heal(image[box].astype(np.float32), mask[box], fill="curved")
        checks.require_equal("the curved fill of counts", job()[box], floats)
    return job


def curved():
    """The curved fill of a round hole in 12 MP of RGB."""
    image = photograph(CAMERA)
    fills = {width: _fill(image, width) for width in (200, 400, 800)}
    seconds = race({"threshold": _threshold(image), **fills}, 3)
    _row("400 pixels wide, in thresholds", seconds[400] / seconds["threshold"], most=6)
    for width in 400, 800:
        growth = seconds[width] / seconds[width // 2] / 4
        _row(f"time a pixel, {width} wide over {width // 2}", growth, most=1.25)


def seams():
    """`remove_seams` of 2048² in uint16, with no option set."""
    picture = 200 + 12 * photograph((2100, 2100), data.camera).astype(np.float32)
    tiles, corners, truth = shaded_tiles(picture, np.random.default_rng(0))
    for kind, blend in ("sharp", False), ("blended", True):
        mosaic, true = np.uint16(fused(tiles, corners, blend)[:2048, :2048]), truth[:2048, :2048]
        job = functools.partial(gfc.remove_seams, mosaic)
        after, before = (np.log(each / true).std() for each in (job(), mosaic))
        checks.require("the share of the error that is left", after / before, 0.6)
        seconds = race({"threshold": _threshold(mosaic), "seams": job}, 3)
        _row(f"{kind}, in thresholds", seconds["seams"] / seconds["threshold"], most=40)


def _with_steps(*slopes):
    return gfc.integrate_slopes(*slopes, steps=True)


def steps():
    """`integrate_slopes(steps=True)` of 512², in float32."""
    rows, columns = np.indices(SLOPES)
    bump = 40 * np.exp(-((rows - 256) ** 2 + (columns - 256) ** 2) / 8000)
    on_ramp = (rows > 128) & (abs(columns - 256) < 100)
    noise = np.random.default_rng(0).normal(0, 0.02, (2, *SLOPES))
    smooth = np.float32(np.gradient(bump))
    stepped = np.float32(smooth + noise + [on_ramp, 0 * on_ramp])
    plain = functools.partial(gfc.integrate_slopes, *smooth)
    for job in plain, functools.partial(_with_steps, *smooth):
        checks.require_equal("the smooth surface", job(), bump - bump.mean(), np.ptp(bump) / 100)
    seconds = race({"plain": plain, "steps": lambda: _with_steps(*smooth)}, 5)
    _row("a smooth surface, over the plain solve", seconds["steps"] / seconds["plain"], most=250)

    # A step grows by a few pixels in a round, so one this long takes many more rounds.
    job, truth = functools.cache(lambda: _with_steps(*stepped)), bump + on_ramp * (rows - 128.5)
    taken, spread = stopwatch(job), gfc.integrate_slopes(*stepped)
    checks.require_nearer("the ramp", job(), truth - truth.mean(), start=spread, share=0.25)
    _row("two steps of 384 pixels, over the plain solve", taken / seconds["plain"])
    _row("bytes a pixel", in_new_process(_held, _with_steps, *smooth) / bump.size, most=200)


def command():
    """``napari-gfc threshold`` on a TIFF of 256²."""
    image = data.camera()[:256, :256]
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(Path(folder, "in.tif"), image)
        run = functools.partial(subprocess.run, check=True, capture_output=True, cwd=folder)
        line = "threshold in.tif out.tif --threshold 0.1 --method stable --overwrite"
        ours = [sys.executable, "-c", "from napari_gfc.cli import main; main()", *line.split()]
        run(ours)  # It compiles the loops.
        checks.require_thresholded("the command", tifffile.imread(Path(folder, "out.tif")), image)
        torch = [sys.executable, "-c", "import torch"]
        seconds = race({"ours": lambda: run(ours), "torch": lambda: run(torch)}, 3)
    _row("over `import torch`", seconds["ours"] / seconds["torch"], most=1.5)


def avx2():
    """ducc0's time over that of `solve_laplacian`, with our loops compiled for AVX2."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        print("  left out, as this is no x86 processor")
    elif not WITHOUT_AVX512.items() <= os.environ.items():  # It is read once, on import.
        code = "from benchmarks import slow_edits as s; s.avx2(); s.exit_if_missed()"
        failed = subprocess.call([sys.executable, "-c", code], env=os.environ | WITHOUT_AVX512)
        judged(failed, most=0)
    else:
        for shape in SOLVED:
            laplacian = ndimage.laplace(photograph(shape)[..., 0].astype(np.float32))
            solves = {"ours": functools.partial(gfc.solve_laplacian, laplacian)}
            solves["ducc0"] = functools.partial(baselines.cosine(shape, "ducc0"), laplacian)
            for name, solve in solves.items():
                checks.require_solved(name, solve(), laplacian)
            seconds = race(solves, 7)
            _row("{}×{}".format(*shape), seconds["ducc0"] / seconds["ours"], least=2.5)


PARTS = {each.__name__: each for each in (painting, curved, seams, steps, command, avx2)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(f"\n{PARTS[part].__doc__}", flush=True)
        PARTS[part]()
    exit_if_missed()
