"""Deflickering against a known truth: steady stacks, and the same with flicker laid on.

    python scripts/dev.py bench flicker --data FOLDER

``FOLDER`` holds ``microscopy`` and ``formats/imagej``. The estimate was tuned on the first group
of stacks, with other random flicker. The second group was held out.
"""

import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage

import napari_gfc as gfc

SEEDS = range(10, 16)
KINDS = "even", "tilted, offset", "patchy"


def steady_stacks(folder):
    """Stacks without flicker, or with very little, in two groups."""
    microscopy = folder / "microscopy"

    def read(name):
        return tifffile.imread(microscopy / f"fluorescence/{name}.tif")

    nanog = np.load(microscopy / "timelapse_nanog.npz")["images"]
    mito = np.stack([iio.imread(microscopy / f"bleaching_mito/mito_{n}.png") for n in range(47)])
    section = iio.imread(sorted((microscopy / "em_vnc/raw").iterdir())[0])
    tuned = {
        "Nuclei in depth": read("nuclei_z"),
        "Mitotic plate, 6 planes": read("mitotic_plate_z"),
        "Migrating nuclei": read("migrating_nuclei_t"),
        "Simulated nuclei": read("simulated_nuclei_z"),
        "Stem cells, early": nanog[1:50],
        "Mitochondria, top left": mito[:, :256, :256],
    }
    held_out = {
        "MRI of a head": tifffile.imread(folder / "formats/imagej/mri-stack.tif"),
        "Nuclei, cut along y": read("nuclei_z").swapaxes(0, 1)[30:80],
        "Simulated nuclei, cut along x": read("simulated_nuclei_z").T,
        "Stem cells, every fourth late frame": nanog[60::4],
        "Mitochondria, bottom right": mito[:, 256:, 256:],
        "Panning over an EM section": np.stack(
            [section[7 * t : 7 * t + 256, 12 * t : 12 * t + 256] for t in range(40)]
        ),
    }
    return {"Tuned on": tuned, "Held out": held_out}


def made_flicker(kind, shape, random):
    """The log gain, with a standard deviation of 0.1 in its level, each tilt, or each patch."""
    if kind == "patchy":
        knots = random.normal(0, 0.1, (shape[0], 3, 3))
        return ndimage.zoom(knots, (1, shape[1] / 3, shape[2] / 3), order=2)
    level, down, across = random.normal(0, 0.1, (3, shape[0], 1, 1))
    y, x = np.ix_(*(np.linspace(-0.5, 0.5, n) for n in shape[1:]))
    return level if kind == "even" else level + down * y + across * x


def flicker_of(error):
    """The mean absolute second difference of an error's means, in 3 × 3 blocks."""
    rows, columns = np.array(error.shape[1:]) // 3
    blocks = error[:, : 3 * rows, : 3 * columns].reshape(-1, 3, rows, 3, columns).mean((2, 4))
    return np.abs(np.diff(blocks, 2, axis=0)).mean()


def errors(steady, kind, seed):
    """The flicker and the mean absolute error against the steady stack, before and after."""
    dark = steady.mean() if "offset" in kind else 0
    gains = np.exp(made_flicker(kind, steady.shape, np.random.default_rng(seed)))
    flickering = np.float32(steady * gains + dark)
    before, after = (each - dark - steady for each in (flickering, gfc.deflicker(flickering)))
    return [(flicker_of(each), np.abs(each).mean()) for each in (before, after)]


def main(folder):
    """The change of each steady stack, and what stays of made flicker and of the error."""
    for group, stacks in steady_stacks(folder).items():
        print(f"{group:38}{'steady':>8}" + "".join(f"{kind:>16}" for kind in KINDS))
        for name, stack in stacks.items():
            steady = np.float32(stack)
            change = np.abs(gfc.deflicker(steady) - steady).sum() / steady.sum()
            print(f"  {name:36}{change:8.1%}", end="")
            for kind in KINDS:
                before, after = np.mean([errors(steady, kind, seed) for seed in SEEDS], 0)
                flicker, error = after / before
                print(f"{f'{flicker:.2f}, {error:.2f}':>16}", end="", flush=True)
            print()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
