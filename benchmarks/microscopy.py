"""Measure seam removal and deflickering on real and simulated data.

    python benchmarks/microscopy.py DATA_FOLDER

The folder, or its ``microscopy`` subfolder, holds ``mosaic_wsi_brain/`` and
``timelapse_brightfield.npz`` (from peng-lab/BaSiCPy) and ``fluo3d_cellfinder/`` (from
brainglobe/cellfinder). BaSiCPy is compared if it can be imported. It pins an old NumPy, so
``--basic FILE`` also takes the tiles that it corrected elsewhere, as a ``.npy`` file.
"""

import argparse
import importlib.util
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage import color, data, exposure, measure

import napari_gfc as gfc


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


def real_mosaic(folder, basic):
    """The seam measure and the ramp, from the stitched image alone."""
    tiles = read_planes(folder / "mosaic_wsi_brain")
    raw, labels = stitched(tiles)
    counts = raw.astype(np.uint16)
    found = gfc.find_tiles(counts)
    print(f"Brain mosaic: {found.max()} tiles found, {np.mean(found != labels):.3%} mislabelled")
    results = {
        "raw": raw,
        "remove_seams, tiles found": gfc.remove_seams(counts, found),
        "remove_seams, tiles given": gfc.remove_seams(counts, labels),
        "remove_seams, shading=False": gfc.remove_seams(counts, labels, shading=False),
    }
    if basic:
        results["BaSiCPy, from the raw tiles"] = stitched(np.load(basic))[0]
    elif importlib.util.find_spec("basicpy"):
        from basicpy import BaSiC

        corrected = BaSiC(get_darkfield=True).fit_transform(tiles.astype(np.float32))
        results["BaSiCPy, from the raw tiles"] = stitched(corrected)[0]
    for name, result in results.items():
        down, across = ramp(result, raw, labels)
        seams = seam_measure(result, labels)
        print(f"  {name:30} seams {seams:5.2f}   ramp {down:+.1f} % down, {across:+.1f} % across")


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
    """A sheared mosaic with cut tiles, off-centre vignetting, gains of ±10 % and shot noise."""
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
            except ValueError:
                results.append(mosaic)
            before, *after = (np.log(result / truth).std() for result in results)
            change = np.abs(gfc.remove_seams(truth, labels) / truth - 1).mean()
            figures.append([*(before / after), 100 * change])
        (given, found, change), least = np.median(figures, 0), np.min(figures, 0)
        print(
            f"  {name:22} {given:4.1f} ({least[0]:4.1f})  {found:4.1f} ({least[1]:4.1f})   "
            f"a sound one changes by {change:.2f} % ({np.max(figures, 0)[2]:.2f} %)"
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
            print(f"  {name:32} flicker {flicker_measure(result):.4f}")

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


def main():
    """Print every figure."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--basic", type=Path, help="the brain's tiles as BaSiCPy corrected them")
    options = parser.parse_args()
    inner = options.folder / "microscopy"
    folder = inner if inner.is_dir() else options.folder
    real_mosaic(folder, options.basic)
    simulated_mosaics()
    real_stacks(folder)


if __name__ == "__main__":
    main()
