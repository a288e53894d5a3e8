"""Threshold, GDM and painting on a folder of photographs as cameras give them.

python -m benchmarks.photographs FOLDER [likeness] [cost]
"""

import functools
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import napari_gfc as gfc
from benchmarks import jobs
from benchmarks.checks import require, require_correlated, require_merged
from benchmarks.memory import extra_bytes, in_new_process
from benchmarks.timing import race, report

SMALL = 500
TWELVE_MEGAPIXELS = (4000, 3000)
EDITS = {
    "threshold": gfc.threshold_gradient,
    "GDM": gfc.merge_edges,
    "painting": functools.partial(gfc.merge_edges, paint=True),
}


def paths(folder):
    """The photographs."""
    if not (found := sorted(folder.glob("*.jpg"))):
        raise SystemExit(f"no photographs in {folder}")
    return found


def reduced(image):
    """By area, to a longest side of `SMALL`."""
    size = [round(side * SMALL / max(image.shape)) for side in image.shape[1::-1]]
    return np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BOX))


def rms(first, second):
    """Of the difference, in levels."""
    return np.sqrt(np.mean((first.astype(np.float32) - second) ** 2))


def outline_points(grey, factor, count=2000):
    """The steepest pixel in each of the cells where the reduced picture is steepest."""
    cell = round(factor)
    rows, columns = (n // cell for n in grey.shape)
    cells = grey[: rows * cell, : columns * cell].reshape(rows, cell, columns, cell)
    steep = ndimage.gaussian_gradient_magnitude(cells.mean((1, 3)), 1)
    steep[:4] = steep[-4:] = steep[:, :4] = steep[:, -4:] = 0
    best = np.unravel_index(np.argsort(steep, axis=None)[-count:], steep.shape)
    normals = np.stack(np.gradient(ndimage.gaussian_filter(cells.mean((1, 3)), 1)))[:, *best]
    return (np.array(best) + 0.5) * cell - 0.5, normals / np.hypot(*normals)


def outline_width(grey, points, normals, factor):
    """The median, over profiles across the outlines, of their rise over their steepest step."""
    along = np.arange(-round(2 * factor), round(2 * factor) + 1)
    profiles = ndimage.map_coordinates(
        grey, points[..., None] + normals[..., None] * along, order=1
    )
    return np.median(np.ptp(profiles, axis=1) / np.diff(profiles, axis=1).max(1).clip(1e-3))


def grid_strength(grey, columns):
    """The curvature's amplitude at the period of the reduced grid, as a share of its mean.

    Blocks, or the creases of an interpolation, would repeat with that period.
    """
    curvature = np.abs(np.diff(grey, 2, axis=1)).mean(0)
    wave = np.exp(2j * np.pi * np.arange(len(curvature)) * columns / grey.shape[1])
    return 2 * abs((curvature - curvature.mean()) @ wave) / curvature.sum()


def likeness(folder):
    """Whether an edit at full size looks like the edit of a small copy, and is still sharp."""
    print("\ndifference: of the reduced edit from the reduced photograph's, over that one's change")
    print("width: of outlines, over the input's; grid: the trace of the reduced copy's pixels")
    figures = {name: [] for name in EDITS}
    for path in paths(folder):
        image = np.asarray(Image.open(path).convert("RGB"))
        small, grey, factor = reduced(image), image.mean(-1, np.float32), max(image.shape) / SMALL
        outlines = (*outline_points(grey, factor), factor)
        width = outline_width(grey, *outlines)
        print(f"  {path.name}, {image.shape[1]}×{image.shape[0]}: outlines {width:.1f} pixels wide")
        for name, edit in EDITS.items():
            result, expected = edit(image), edit(small)
            edited = result.mean(-1, np.float32)
            figures[name].append(
                [
                    rms(reduced(result), expected) / rms(expected, small),
                    outline_width(edited, *outlines) / width,
                    grid_strength(edited, small.shape[1]),
                ]
            )
            _print_row(name, figures[name][-1])
    print("  mean")
    for name, rows in figures.items():
        _print_row(name, np.mean(rows, 0))


def _print_row(name, row):
    print("    {:10} difference {:.2f}, width {:.2f}, grid {:.3f}".format(name, *row), flush=True)


def _twelve_megapixels(path):
    return np.asarray(Image.open(path).convert("RGB").resize(TWELVE_MEGAPIXELS))


def _planes_a_channel(path, name):
    image, edit = _twelve_megapixels(path), EDITS[name]
    edit(image[:800, :800], device="cpu")  # Loads the network and the compiled loops.
    return extra_bytes(lambda: edit(image, device="cpu")) / (4 * image.size)


def cost(folder):
    """Time and memory, with each photograph resized to 12 MP."""
    for path in paths(folder):
        image = _twelve_megapixels(path)
        contenders = {
            "ours": jobs.threshold(image),
            "GDM": functools.partial(gfc.merge_edges, image, device="cpu"),
            "threshold at detail=1": jobs.threshold(image, detail=1),
        }
        require_merged("GDM", contenders["GDM"](), image, gfc.detect_edges(image))
        report(f"{path.name} at 12 MP, against the default threshold", race(contenders, 2))
    painting = functools.partial(EDITS["painting"], image, device="cpu")
    painted = painting()
    require_correlated("the painting", reduced(painted), reduced(image), least=0.8)
    require("the share of pixels that the painting left alone", np.mean(painted == image), 0.5)
    print(f"\npainting: {race({'painting': painting}, 1)['painting']:.1f} s")
    for name in ("GDM", "painting"):
        planes = in_new_process(_planes_a_channel, path, name)
        print(f"{name}: {planes:.1f} float32 planes of memory a channel", flush=True)


if __name__ == "__main__":
    experiments = {each.__name__: each for each in (likeness, cost)}
    for name in sys.argv[2:] or experiments:
        experiments[name](Path(sys.argv[1]))
