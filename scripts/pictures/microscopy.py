"""The pictures of the microscopy pages, from the sample data."""

from pathlib import Path

import numpy as np
from skimage import color

import napari_gfc as gfc
from napari_gfc import samples
from scripts.pictures.sheets import sheet


def make(folder: Path) -> None:
    """Write them all."""
    for name, panels in {
        "seams": _seams(),
        "stripes": _stripes(),
        "deflicker": _deflicker(),
        "integrate": _integrate(),
        "volumes": _volumes(),
    }.items():
        sheet(folder / f"{name}.jpg", panels, columns=len(panels), width=840 // len(panels))


def _shown(image: np.ndarray, like: np.ndarray) -> np.ndarray:
    low, high = np.percentile(like, [0.2, 99.8])
    return (image - low) / (high - low)


def _seams() -> dict[str, np.ndarray]:
    mosaic = samples.mosaic()[0][0]
    tiles = gfc.find_tiles(mosaic)
    before = _shown(mosaic, mosaic).clip(0, 1)
    return {
        "Stitched": before,
        "Tiles found": color.label2rgb(tiles, before, alpha=0.2),
        "Repaired": _shown(gfc.remove_seams(mosaic, tiles), mosaic),
    }


def _stripes() -> dict[str, np.ndarray]:
    striped = samples.stripes()[0][0]
    result = gfc.remove_stripes(striped)
    return {
        "Striped": _shown(striped, striped),
        "Repaired": _shown(result, striped),
        "What was removed": 0.5 + np.log(striped / result),
    }


def _deflicker() -> dict[str, np.ndarray]:
    stack = samples.flicker()[0][0]
    return {
        "One plane": _shown(stack[0], stack),
        "One row, with time running down": _shown(stack[:, 128].repeat(6, 0), stack),
        "The same, deflickered": _shown(gfc.deflicker(stack)[:, 128].repeat(6, 0), stack),
    }


def _integrate() -> dict[str, np.ndarray]:
    (down, keywords, _), (across, _, _) = samples.slopes()
    phase = gfc.integrate_slopes(down, across, spacing=keywords["scale"])
    return {
        "Slope down": _shown(down, down),
        "Slope across": _shown(across, down),
        "Integrated": _shown(phase, phase),
    }


def _volumes() -> dict[str, np.ndarray]:
    (cells, keywords, _), (labels, _, _) = samples.stack()
    volume = {"axes": (0, 1, 2), "spacing": keywords["scale"]}
    row = np.count_nonzero(labels, (0, 2)).argmax()
    results = {
        "A plane, and a cut along z": cells,
        "Threshold, as a volume": gfc.threshold_gradient(cells, **volume),
        "Merge edges from labels": gfc.merge_edges(
            cells, gfc.label_edges(labels, axes=(0, 1, 2)), **volume
        ),
    }
    return {
        caption: np.vstack(
            [_shown(each[12], cells), np.ones((3, 256)), _shown(each[:, row].repeat(3, 0), cells)]
        )
        for caption, each in results.items()
    }
