"""The solver and the edits against their peers, from NumPy in to NumPy out."""

import functools
import sys
import time
import warnings

import cv2
import numpy as np
import pietorch
import torch
from fpie.process import GridProcessor
from scipy import ndimage
from skimage import data

import napari_gfc as gfc
from benchmarks import baselines
from benchmarks.timing import THREADS, ellipse, photograph, race, report, require

SIZE = (801, 1200)
SMALL, LARGE = 0.25, 0.95  # Masks, as a share of each side.


def solvers(shape, batch=(), more=False):
    """Contenders that each give back a known image from its Laplacian."""
    image = np.broadcast_to(photograph(shape[-2:])[..., 1], (*batch, *shape)).astype(np.float32)
    if len(shape) == 3:
        image = (
            image
            + np.float32(40) * np.cos(np.arange(shape[0], dtype=np.float32) / 5)[:, None, None]
        )
    axes = tuple(range(-len(shape), 0))
    laplacian = ndimage.laplace(image, axes=axes)
    contenders = {
        "ours": functools.partial(gfc.solve_laplacian, laplacian, axes=axes, device="cpu"),
        "ducc0": functools.partial(baselines.cosine(shape, "ducc0"), laplacian),
    }
    if more:
        contenders["scipy.fft"] = functools.partial(baselines.cosine(shape, "scipy"), laplacian)
        padded = ndimage.laplace(np.pad(image, 4), mode="wrap")
        contenders["Algorithm B in torch"] = functools.partial(baselines.algorithm_b(shape), padded)
    if more and shape == SIZE:
        contenders["pyamg"] = functools.partial(baselines.multigrid(shape), laplacian, image)
    for name, contender in contenders.items():
        require(name, np.std(contender() - image), 0.25)
    return contenders | {"memory copy": laplacian.copy}


def solver_table():
    """Planes, awkward sizes, a volume and a batch."""
    for shape in (SIZE, (2048, 2048)):
        report(f"solve_laplacian, {shape}", race(solvers(shape, more=True)))
    seconds = race(
        {"ours": solvers((1024, 1024))["ours"], "1021×1031": solvers((1021, 1031))["ours"]}, 21
    )
    seconds["1021×1031"] *= 1024**2 / (1021 * 1031)
    report("time for 1024² pixels, at 1024² and at prime sides", seconds)
    report("a volume of 64×512×512", race(solvers((64, 512, 512)), 5))
    report("100 planes of 801×1200", race(solvers(SIZE, (100,)), 3))


def blenders(shape, share, extent="mask"):
    """Functions that paste a source, under an ellipse that is a `share` of each side.

    Also returns the target, its box under the source, and the mask.
    """
    target, size = photograph(shape) // 2 + 20, [int(side * share) for side in shape]
    corner = [(whole - part) // 2 for whole, part in zip(shape, size, strict=True)]
    box = tuple(slice(start, start + length) for start, length in zip(corner, size, strict=True))
    mask = ellipse(size) & np.pad(np.ones(np.subtract(size, 2), bool), 1)
    counts, centre = mask.astype(np.uint8) * 255, [corner[i] + size[i] // 2 for i in (1, 0)]

    def ours(source):
        return gfc.blend(target, source, mask, offset=corner, extent=extent, device="cpu")

    def opencv(source):
        return cv2.seamlessClone(source, target, counts.copy(), centre, cv2.NORMAL_CLONE)

    def wide(source):
        tensors = (torch.from_numpy(each).float() for each in (target, source, mask))
        blended = pietorch.blend_wide(*tensors, torch.tensor(corner), False, channels_dim=2)
        return blended.clamp(0, 255).byte().numpy()

    contenders = {"ours": ours, "cv2.seamlessClone": opencv}
    contenders |= {"pietorch.blend_wide": wide} if extent == "image" else {}
    return contenders, target, box, mask


def with_source(contenders, target, box, checked):
    """Give each another photograph to paste. The `checked` must first undo a brightening."""
    for name in checked:
        error = contenders[name](target[box] + 60)[box] - target[box].astype(np.float32)
        require(name, abs(error).mean(), 2)
    source = photograph(target[box].shape[:2], data.chelsea)
    return {name: functools.partial(each, source) for name, each in contenders.items()}


def blend_table():
    """Both extents."""
    for share, extent in ((LARGE, "mask"), (SMALL, "mask"), (LARGE, "image")):
        contenders, target, box, mask = blenders(SIZE, share, extent)
        timed = with_source(contenders, target, box, checked=contenders)
        seconds = race(timed, 5)
        if share == SMALL:  # Jacobi iteration does not finish, so its error is told instead.
            processor, (source,) = GridProcessor("src", "numba"), timed["ours"].args
            corner = tuple(side.start for side in box)
            processor.reset(source, mask.astype(np.uint8) * 255, target.copy(), (0, 0), corner)
            processor.step(1)
            start, rough = time.perf_counter(), processor.step(1000)[0]
            taken = time.perf_counter() - start
            error = abs(rough[box] - timed["ours"]()[box].astype(float))[mask].mean()
            seconds[f"fpie, 1000 steps, {error:.1f} levels off"] = taken
        report(f"blend, mask of {mask.shape}, extent {extent!r}", seconds)


def flatteners(shape, checked):
    """All keep only strong gradients, though OpenCV picks them with Canny's detector."""
    image, everywhere = photograph(shape), np.full(shape, 255, np.uint8)
    contenders = {
        "ours": lambda: gfc.threshold_gradient(image, device="cpu"),
        "ours, detail=1": lambda: gfc.threshold_gradient(image, detail=1, device="cpu"),
        "cv2.textureFlattening": lambda: cv2.textureFlattening(image, everywhere.copy()),
    }

    def texture(picture):
        """Over steps of a fixed share of the picture, which rounding does not swamp."""
        step = max(shape[1] // 600, 1)
        return np.median(np.hypot(*np.gradient(picture[::step, ::step].mean(-1))))

    for name in checked:
        require(name, texture(contenders[name]()) / texture(image), 0.8)
    return contenders


def threshold_table():
    """The default judges a reduced copy; ``detail=1`` judges every pixel."""
    checked = "ours", "ours, detail=1", "cv2.textureFlattening"
    report("threshold_gradient", race(flatteners(SIZE, checked), 5))


if __name__ == "__main__":
    cv2.setNumThreads(THREADS)
    warnings.filterwarnings("ignore", module="pietorch")
    tables = {"solver": solver_table, "blend": blend_table, "threshold": threshold_table}
    print(f"{THREADS} threads")
    for table in sys.argv[1:] or tables:
        tables[table]()
