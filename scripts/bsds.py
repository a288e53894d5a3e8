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
    return imread(path), _annotations(path, "Boundaries") > 0


def read_segments(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return a photograph and its segments, one plane of uint8 labels an annotator."""
    return imread(path), _annotations(path, "Segmentation").astype(np.uint8)


def _annotations(path: Path, kind: str) -> np.ndarray:
    truth = path.parents[2] / "groundTruth" / path.parent.name / f"{path.stem}.mat"
    return np.stack([each[kind][0, 0] for each in loadmat(truth)["groundTruth"][0]])
