"""Seam removal, deflickering and integration, on real and simulated data.

    python scripts/dev.py bench microscopy --data FOLDER

``FOLDER/microscopy`` holds ``mosaic_wsi_brain/`` and ``timelapse_brightfield.npz`` (from
peng-lab/BaSiCPy), ``fluo3d_cellfinder/`` (from brainglobe/cellfinder), and
``bleaching_mito/`` (from marx-alex/napari-bleach-correct).

BaSiCPy is compared if it can be imported. It needs an older SciPy than this package does, so the
variable ``BASICPY_PYTHON`` can name the Python of another environment that has it.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage
from skimage import color, data, exposure, measure

import napari_gfc as gfc
from benchmarks.memory import extra_bytes, in_new_process

_BASIC = """
import sys, numpy, basicpy
model = basicpy.BaSiC(get_darkfield=sys.argv[2] == "True", sort_intensity=True)
numpy.save(sys.argv[1], model.fit_transform(numpy.load(sys.argv[1])))
"""


def read_planes(folder):
    """The TIFF files of a folder, in order."""
    return np.stack([tifffile.imread(path) for path in sorted(folder.glob("*.tif*"))])


def stitched(tiles):
    """The brain's 7×9 tiles, later ones pasted over earlier ones, and their labels."""
    mosaic, labels = np.zeros((3342, 4248), np.float32), np.zeros((3342, 4248), np.int32)
    for r, c in np.ndindex(7, 9):
        y, x = 461 * r + 8 * c, 461 * c - 8 * r + 48
        mosaic[y : y + 512, x : x + 512] = tiles[9 * r + (c if r % 2 else 8 - c)]
        labels[y : y + 512, x : x + 512] = 9 * r + c + 1
    return mosaic, labels


def seam_measure(mosaic, labels):
    """The mean absolute log step on seams, smoothed over 33 pixels along them, over that 7 away."""
    on, away = [], []
    for image, tiles in (mosaic, labels), (mosaic.T, labels.T):
        steps = np.diff(np.log(np.maximum(image, 1.0)), axis=0)
        steps = np.abs(ndimage.uniform_filter1d(steps, 33, axis=1))
        inner = ndimage.minimum_filter(tiles, (17, 33))[1:] > 0
        rows, columns = np.nonzero((tiles[1:] != tiles[:-1]) & inner)
        on.append(steps[rows, columns])
        away += [steps[rows - 7, columns], steps[rows + 7, columns]]
    return np.concatenate(on).mean() / np.concatenate(away).mean()


def ramp(mosaic, raw, labels):
    """How much the correction, averaged over each tile, changes from side to side, in per cent."""
    change = np.log(np.maximum(mosaic, 1.0) / np.maximum(raw, 1.0))
    means = ndimage.mean(change, labels, np.arange(1, 64)).reshape(7, 9)[:-1, :-1]
    lines = means.mean(1), means.mean(0)
    return [100 * np.polyfit(np.linspace(0, 1, len(line)), line, 1)[0] for line in lines]


def basic(tiles, darkfield=True):
    """The tiles as BaSiCPy corrects them, with the best of its settings that we tried; or None."""
    python = os.environ.get("BASICPY_PYTHON")
    if not (python or importlib.util.find_spec("basicpy")):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "tiles.npy", tiles.astype(np.float32))
        subprocess.run(
            [python or sys.executable, "-W", "ignore", "-c", _BASIC, file, str(darkfield)],
            check=True,
        )
        return np.load(file)


def real_mosaic(folder):
    """The seam measure and the ramp, from the stitched image alone."""
    tiles = read_planes(folder / "mosaic_wsi_brain")
    raw, labels = stitched(tiles)
    counts = raw.astype(np.uint16)
    found = gfc.find_tiles(counts)
    print(f"Brain mosaic: {found.max()} tiles found, {np.mean(found != labels):.3%} mislabelled")
    print(f"  {'raw':30} seams {seam_measure(raw, labels):5.2f}")
    for name, shading in {"remove_seams": True, "remove_seams, shading=False": False}.items():
        result = gfc.remove_seams(counts, found, shading=shading)
        down, across = ramp(result, raw, labels)
        print(
            f"  {name:30} seams {seam_measure(result, labels):5.2f}   "
            f"ramp {down:+.1f} % down, {across:+.1f} % across   "
            f"{np.count_nonzero(result[labels == 0])} empty pixels filled"
        )
    if (corrected := basic(tiles)) is None:
        print("  BaSiCPy is not installed")
    else:
        print(
            f"  {'BaSiCPy, from the raw tiles':30} seams {seam_measure(*stitched(corrected)):5.2f}"
        )


def specimens():
    """Known images, in counts."""
    pictures = {
        "immunohistochemistry": 1 - color.rgb2gray(data.immunohistochemistry()),
        "cell": data.cell()[:512, :512] / 255,
        "deep field": color.rgb2gray(data.hubble_deep_field())[:860, :860],
        "camera": data.camera() / 255,
        "gravel": data.gravel() / 255,
    }
    return {name: 300 + 3000 * picture for name, picture in pictures.items()}


def simulated(truth, random, count=5):
    """A sheared mosaic with cut tiles, off-centre vignetting and gains of ±10 %."""
    pitch = len(truth) // count
    y, x = np.indices(truth.shape) + random.integers(pitch, size=(2, 1, 1))
    row, y = np.divmod(y, pitch)
    column, x = np.divmod(x + 2 * row, pitch)
    labels = row * (count + 3) + column + 1
    centre = random.uniform(0.4, 0.6, 2)
    shading = 1 - 0.8 * ((y / pitch - centre[0]) ** 2 + (x / pitch - centre[1]) ** 2)
    gains = np.exp(random.normal(0, 0.1, labels.max() + 1))
    return truth * shading * gains[labels], labels


def simulated_mosaics():
    """By what factor the log error falls, and how much a sound mosaic changes."""
    print("Simulated mosaics, median (worst) of 5: error falls by, with tiles given and found")
    for name, specimen in specimens().items():
        figures = []
        for seed in range(5):
            random = np.random.default_rng(seed)
            truth = random.poisson(specimen).astype(np.float32)
            mosaic, labels = simulated(truth, random)
            results = [mosaic, gfc.remove_seams(mosaic, labels)]
            try:
                results.append(gfc.remove_seams(mosaic))
            except ValueError as error:
                if "no grid" not in str(error):
                    raise
                print(f"  {name}, seed {seed}: no grid was found, which counts as 1.0")
                results.append(mosaic)
            before, *after = (np.log(result / truth).std() for result in results)
            change = np.abs(gfc.remove_seams(truth, labels) / truth - 1).mean()
            figures.append([*(before / after), 100 * change])
        (given, found, change), least = np.median(figures, 0), np.min(figures, 0)
        print(
            f"  {name:22} {given:4.1f} ({least[0]:4.1f})  {found:4.1f} ({least[1]:4.1f})   "
            f"a sound one changes by {change:.2f} % ({np.max(figures, 0)[2]:.2f} %)",
            flush=True,
        )


def flicker_measure(stack):
    """The mean absolute second difference of the means of 64-pixel blocks, over the mean."""
    _, rows, columns = np.array(stack.shape) // 64 * 64
    blocks = measure.block_reduce(stack[:, :rows, :columns].astype(float), (1, 64, 64), np.mean)
    return np.abs(np.diff(blocks, 2, axis=0)).mean() / blocks.mean()


def real_stacks(folder):
    """Flicker beside Fiji's two usual corrections; what becomes of a spot and a blank plane."""
    stacks = {
        "Fluorescence z-stack": read_planes(folder / "fluo3d_cellfinder"),
        "Brightfield series": np.load(folder / "timelapse_brightfield.npz")["images"],
    }
    for title, stack in stacks.items():
        stack, middle = stack.astype(np.float32), len(stack) // 2
        steady = gfc.deflicker(stack)
        results = {
            "raw": stack,
            "plane means matched": stack / stack.mean((1, 2), keepdims=True),
            "histograms matched": np.stack([exposure.match_histograms(p, stack[0]) for p in stack]),
            "deflicker": steady,
            "deflicker, in the input's dtype": gfc.deflicker(stacks[title]),
        }
        print(title)
        for name, result in results.items():
            print(f"  {name:32} flicker {flicker_measure(result):.5f}")

        others, spot = np.arange(len(stack)) != middle, np.s_[60:69, 60:69]
        spotted, blanked = stack.copy(), stack.copy()
        spotted[middle][spot] *= 3
        blanked[middle] = 0
        added = (gfc.deflicker(spotted) - steady)[:, *spot].mean((1, 2))
        added /= 2 * steady[middle][spot].mean()
        drag = np.abs(gfc.deflicker(blanked).mean((1, 2)) / steady.mean((1, 2)) - 1)[others].max()
        leak = np.abs(added[others]).max()
        print(f"  a spot keeps {added[middle]:.1%} of its contrast, and leaks {leak:.2%}")
        print(f"  a blank plane moves its neighbours by at most {drag:.2%}")


def bleaching(folder):
    """A real series that bleaches, and a made one with cells that flash."""
    files = (folder / f"bleaching_mito/mito_{number}.png" for number in range(47))
    series = np.stack([iio.imread(file) for file in files])
    means = gfc.deflicker(series, bleaching=True).mean((1, 2)) / series[0].mean()
    print(f"Mitochondria, which fade to {series[-1].mean() / series[0].mean():.0%}")
    print(f"  with bleaching=True, means are {means.min():.1%} to {means.max():.1%} of the first")
    random, time = np.random.default_rng(0), np.arange(40)[:, None, None]
    y, x = np.indices((192, 192))
    for keep_events in True, False:
        first = gfc.deflicker(series[:16], keep_events=keep_events)[0].mean() / series[0].mean()
        kept = []
        for radius, height in (4, 0.5), (8, 0.3), (8, 1), (16, 1):
            cells = np.hypot(y % 48 - 24, x % 48 - 22) < radius
            active = cells & ((y // 48 + x // 48) % 3 == 0)
            transient = height * active * (time >= 20) * np.exp((20 - time) / 4)
            lamp = np.exp(random.normal(0, 0.05, time.shape))
            quiet, flashing = (
                gfc.deflicker(
                    random.poisson(lamp * (100 + 500 * cells) * gain).astype("f4"),
                    keep_events=keep_events,
                )
                for gain in (1, 1 + transient)
            )
            kept.append((flashing[20][active].mean() / quiet[20][active].mean() - 1) / height)
        print(
            f"  keep_events={keep_events}: the first frame keeps {first:.1%}; "
            f"made transients keep {min(kept):.0%} to {max(kept):.0%} of their ΔF/F"
        )


def tilted_bump():
    """A surface from its exact slopes, on pixels of 0.25 × 0.6."""
    y, x = np.indices((160, 100)) * np.reshape([0.25, 0.6], (2, 1, 1))
    bump = 3 * np.exp(-((y - 18) ** 2 + (x - 28) ** 2) / 18)
    slopes = 0.2 - bump * (y - 18) / 9, -0.1 - bump * (x - 28) / 9
    error = gfc.integrate_slopes(*slopes, spacing=(0.25, 0.6)) - (0.2 * y - 0.1 * x + bump)
    worst = np.abs(error - error.mean()).max() / 3
    print(f"A tilted plane with a bump comes back within {worst:.2%} of the bump's height")


def _seams_held(folder):
    mosaic = stitched(read_planes(folder / "mosaic_wsi_brain"))[0].astype(np.uint16)
    gfc.remove_seams(mosaic[:1500, :1500])  # Load the code.
    return extra_bytes(lambda: gfc.remove_seams(mosaic)) / (4 * mosaic.size)


def _deflicker_held(planes, reach):
    scene = np.tile(specimens()["cell"], (2, 2))
    stack = np.stack([(scene * (1 + np.sin(2 * t) / 10)).astype(np.uint16) for t in range(planes)])
    gfc.deflicker(stack[:3, :64, :64])
    return extra_bytes(lambda: gfc.deflicker(stack, reach=reach)) / (4 * scene.size)


def memory(folder):
    """In float32 planes."""
    print("Peak memory beyond input and output, in planes")
    print(f"  {'remove_seams, the brain':36}{in_new_process(_seams_held, folder):5.1f}")
    for planes, reach in (40, None), (200, None), (40, 8):  # That reach has the finest cells.
        held = in_new_process(_deflicker_held, planes, reach)
        print(f"  {f'deflicker, {planes} × 1024², reach {reach}':36}{held:5.1f}")


if __name__ == "__main__":
    real_mosaic(microscopy := Path(sys.argv[1]))
    simulated_mosaics()
    real_stacks(microscopy)
    bleaching(microscopy)
    tilted_bump()
    if sys.platform == "linux":
        memory(microscopy)
