"""How much GDM raises the contrast of outlines, with each detector, on photographs and in EM.

    python -m benchmarks.outlines FOLDER [grey] [colour] [em]

FOLDER holds `ecssd`, `ecssd_masks` and `microscopy`.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import segmentation

import napari_gfc as gfc
from benchmarks.edges import contrast

DETECTORS = ("learned_if_plane", "forest", "gradient")


def gains(image, outline):
    """The contrast after GDM over that before, for each detector."""
    maps = (gfc.detect_edges(image, detector=name) for name in DETECTORS)
    results = (gfc.merge_edges(image, edges, detail="auto", method="stable") for edges in maps)
    before, *after = (contrast(np.atleast_3d(each), outline) for each in (image, *results))
    return np.divide(after, before)


def table(title, pairs, mode):
    """Print the mean and median gain over pairs of paths: an image, and the mask of its objects."""
    rows = []
    for image, mask in pairs:
        outline = segmentation.find_boundaries(np.asarray(Image.open(mask).convert("L")) > 127)
        rows.append(gains(np.asarray(Image.open(image).convert(mode)), outline))
    print(f"\n{title}, {len(rows)} images")
    for name, column in zip(DETECTORS, np.transpose(rows), strict=True):
        print(f"  {name:10}mean {column.mean():.2f}×, median {np.median(column):.2f}×", flush=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    ecssd = [
        (path, folder / "ecssd_masks" / f"{path.stem}.png")
        for path in sorted(folder.glob("ecssd/*.jpg"))
    ]
    sections = [sorted(folder.glob(f"microscopy/em_vnc/{part}/*")) for part in ("raw", "membranes")]
    tables = {
        "grey": ("ECSSD in grey", ecssd, "L"),
        "colour": ("ECSSD in colour", ecssd, "RGB"),
        "em": ("EM membranes", zip(*sections, strict=True), "L"),
    }
    for name in sys.argv[2:] or tables:
        table(*tables[name])
