"""`integrate_slopes` inside a mask, beside a sparse direct solve: DiLiGenT's objects, and a pupil.

    python -m benchmarks.surfaces FOLDER

FOLDER is `diligent`. Each object has `normal_map.png`, `mask.png`, `K.txt` and `depth_gt.npz`.
"""

import functools
import sys
import time
from pathlib import Path

import imagecodecs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import napari_gfc as gfc
from benchmarks.checks import require


def log_depth_slopes(folder):
    """The slopes of log depth per pixel, down and across, under a perspective camera."""
    right, up, towards = np.moveaxis(
        imagecodecs.imread(folder / "normal_map.png") / 32767.5 - 1, -1, 0
    )
    (focus_x, _, centre_x), (_, focus_y, centre_y), _ = np.loadtxt(folder / "K.txt")
    rows, columns = np.indices(right.shape)
    facing = towards + up * (rows - centre_y) / focus_y - right * (columns - centre_x) / focus_x
    with np.errstate(divide="ignore", invalid="ignore"):
        return -up / facing / focus_y, right / facing / focus_x


def direct(slope_y, slope_x, mask, weights=1.0):
    """Least squares over the links inside the mask, by a sparse factorisation."""
    weights = np.broadcast_to(weights, mask.shape)
    numbers, blocks, wanted = np.cumsum(mask).reshape(mask.shape) - 1, [], []
    identity = sparse.eye_array(mask.sum(), format="csr")
    for slope, turn in ((slope_y, np.asarray), (slope_x, np.transpose)):
        slope, inside, nodes, trust = map(turn, (slope, mask, numbers, weights))
        linked = inside[1:] & inside[:-1]
        difference = identity[nodes[1:][linked]] - identity[nodes[:-1][linked]]
        for end in np.s_[:-1], np.s_[1:]:  # A link has a slope at each end.
            roots = np.sqrt(trust[end][linked])
            blocks.append(sparse.diags_array(roots) @ difference)
            wanted.append(roots * slope[end][linked])
    differences, surface = sparse.vstack(blocks), np.full(mask.shape, np.nan)
    matrix = (differences.T @ differences + 1e-12 * identity).tocsc()
    surface[mask] = spsolve(matrix, differences.T @ np.concatenate(wanted))
    return surface


def as_surface(y, x, mask, focus, **options):
    """Log depth times the focal length has the surface's own slopes."""
    return gfc.integrate_slopes(y * focus, x * focus, mask=mask, surface=True, **options) / focus


CONTENDERS = {
    "direct solve": lambda y, x, mask, _: direct(y, x, mask),
    "no mask": lambda y, x, mask, _: gfc.integrate_slopes(*np.where(mask, [y, x], 0)),
    "mask": lambda y, x, mask, _: gfc.integrate_slopes(y, x, mask=mask),
    "surface": as_surface,
    "mask, steps": lambda y, x, mask, _: gfc.integrate_slopes(y, x, mask=mask, steps=True),
    "surface, steps": functools.partial(as_surface, steps=True),
}


def check(name, depth, truth, slopes, mask, focus):
    """Our least squares must match the direct solve. The others must be near the true depth."""
    if name == "direct solve" or "steps" in name:
        require(name, depth_error(depth, truth) / depth_error(np.ones_like(depth), truth), 0.1)
        return
    if name == "no mask":
        answer = direct(*np.where(mask, slopes, 0), np.ones_like(mask))[mask]
    elif name == "surface":
        answer = direct(*slopes, mask, 1 / (1 + (focus * np.hypot(*slopes)) ** 2))[mask]
    else:
        answer = direct(*slopes, mask)[mask]
    require(name, np.nanstd(np.log(depth) - answer) / np.std(answer), 1e-4)


def depth_error(depth, truth):
    """The mean error, once the scale that slopes cannot give has been matched."""
    return np.nanmean(abs(depth * np.nanmedian(truth / depth) - truth))


def objects(root):
    """Print the depth errors and the times."""
    folders = sorted(path for path in root.iterdir() if path.is_dir())
    print(f"\nMean depth error in mm: {', '.join(f.name for f in folders)}, and their mean")
    for name, contender in CONTENDERS.items():
        errors, seconds = [], 0.0
        for folder in folders:
            mask, slopes = imagecodecs.imread(folder / "mask.png") > 0, log_depth_slopes(folder)
            focus, start = np.loadtxt(folder / "K.txt")[0, 0], time.perf_counter()
            depth = np.exp(contender(*slopes, mask, focus)[mask])
            seconds += time.perf_counter() - start
            truth = np.load(folder / "depth_gt.npz")["depth_gt"][mask]
            check(name, depth, truth, slopes, mask, focus)
            errors.append(depth_error(depth, truth))
        figures = "".join(f"{error:7.2f}" for error in (*errors, np.mean(errors)))
        print(f"  {name:14}{figures}{seconds / len(folders):8.2f} s each", flush=True)


def pupil(side):
    """Print the error of Zernike's coma, from slopes that are NaN outside a round pupil."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    inside, coma = y**2 + x**2 <= 1, (3 * (y**2 + x**2) - 2) * x
    slopes = [np.where(inside, each, np.nan) for each in (6 * x * y, 9 * x**2 + 3 * y**2 - 2)]
    start = time.perf_counter()
    error = (gfc.integrate_slopes(*slopes, spacing=2 / (side - 1)) - coma)[inside]
    share, seconds = error.std() / coma[inside].std(), time.perf_counter() - start
    require("the coma", share, 20 / side**2 + 1e-4)  # Second order, down to the solve's tolerance.
    print(f"  {side:5} pixels wide: RMS error {share:.4%} of the coma's{seconds:8.2f} s")


if __name__ == "__main__":
    gfc.integrate_slopes(*np.ones((2, 30, 30)), mask=np.tri(30))  # Load the code.
    objects(Path(sys.argv[1]))
    print("\nComa in a round pupil")
    for side in (32, 128, 1024):
        pupil(side)
