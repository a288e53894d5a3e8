"""L0 smoothing beside OpenCV's: the objective on ECSSD, and the time at 801×1200."""

import sys
from pathlib import Path

import cv2
import numpy as np
from skimage import io

import napari_gfc as gfc
from benchmarks.checks import require
from benchmarks.timing import photograph, race, report

STRENGTH = 0.02
CONTENDERS = {
    "ours": lambda image: gfc.sparsify_gradient(image, STRENGTH, value_range=(0, 255)),
    "cv2.ximgproc.l0Smooth": lambda image: cv2.ximgproc.l0Smooth(image, None, STRENGTH),
}


def objective(result, image):
    """Per pixel, of uint8 results: a pixel has a gradient if any channel differs by a count."""
    result = result.astype(float)
    differs = [np.diff(result, axis=a, append=result.take([-1], a)).any(-1) for a in (0, 1)]
    return (((result - image) / 255) ** 2).sum(-1).mean() + STRENGTH * np.any(differs, 0).mean()


def main(folder):
    """Every fourth colour photograph, then the race."""
    images = [each for each in map(io.imread, sorted(folder.iterdir())[::4]) if each.ndim == 3]
    scores = {
        name: np.array([objective(smooth(image), image) for image in images])
        for name, smooth in CONTENDERS.items()
    }
    print(f"Mean objective on {len(images)} photographs")
    for name, values in scores.items():
        print(f"  {name:34}{values.mean():10.4f}")
    ours, theirs = scores.values()
    print(f"  ratio {ours.mean() / theirs.mean():.2f}; worst photograph {max(ours / theirs):.2f}")
    image = photograph((801, 1200))
    jobs = {name: lambda smooth=smooth: smooth(image) for name, smooth in CONTENDERS.items()}
    for name, job in jobs.items():  # Doing nothing costs `STRENGTH` on almost every pixel.
        require(name, objective(job(), image) / objective(image, image), 0.95)
    report("801×1200 RGB", race(jobs, rounds=5))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
