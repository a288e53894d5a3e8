"""Reading BSDS500, and the split that training and scoring share."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat
from skimage.io import imread

HELD_OUT = 30
"""The last photographs of val, by name, are never trained on: choices are made on them."""


def photographs(folder: Path, part: str) -> list[Path]:
    """List a part: "train", "val", "test", or our own "fit" and "held-out"."""
    if part == "fit":
        return photographs(folder, "train") + photographs(folder, "val")[:-HELD_OUT]
    if part == "held-out":
        return photographs(folder, "val")[-HELD_OUT:]
    paths = sorted((folder / "images" / part).glob("*.jpg"))
    if not paths:
        raise SystemExit(f"no photographs in {folder / 'images' / part}")
    return paths


def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return a photograph and its boundaries, one boolean plane an annotator."""
    truth = path.parents[2] / "groundTruth" / path.parent.name / f"{path.stem}.mat"
    annotations = loadmat(truth)["groundTruth"][0]
    return imread(path), np.stack([each["Boundaries"][0, 0] > 0 for each in annotations])
