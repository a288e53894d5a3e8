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


def cloning(size):
    """A patch of the target itself, brightened: a right answer takes the brightness off again."""
    target = photograph(SIZE) // 2 + 20
    corner = [(whole - part) // 2 for whole, part in zip(SIZE, size, strict=True)]
    box = tuple(slice(start, start + length) for start, length in zip(corner, size, strict=True))
    return target, target[box] + 60, corner, box


def blend_table():
    """Both extents, timed on two different photographs."""
    for size, extent in (((760, 1140), "mask"), ((200, 300), "mask"), ((760, 1140), "image")):
        target, brighter, corner, box = cloning(size)
        mask = ellipse(size) & np.pad(np.ones(np.subtract(size, 2), bool), 1)
        counts, centre = mask.astype(np.uint8) * 255, [corner[i] + size[i] // 2 for i in (1, 0)]

        def ours(source, target=target, mask=mask, corner=corner, extent=extent):
            return gfc.blend(target, source, mask, offset=corner, extent=extent, device="cpu")

        def opencv(source, target=target, counts=counts, centre=centre):
            return cv2.seamlessClone(source, target, counts.copy(), centre, cv2.NORMAL_CLONE)

        def wide(source, target=target, mask=mask, corner=corner):
            tensors = (torch.from_numpy(each).float() for each in (target, source, mask))
            blended = pietorch.blend_wide(*tensors, torch.tensor(corner), False, channels_dim=2)
            return blended.clamp(0, 255).byte().numpy()

        def jacobi(source, steps, target=target, counts=counts, corner=corner):
            processor = GridProcessor("src", "numba")
            processor.reset(source, counts, target.copy(), (0, 0), tuple(corner))
            return processor.step(steps)[0]

        contenders = {"ours": ours, "cv2.seamlessClone": opencv}
        contenders |= {"pietorch.blend_wide": wide} if extent == "image" else {}
        for name, contender in contenders.items():
            require(name, abs(contender(brighter)[box] - target[box].astype(float)).mean(), 2)
        source = photograph(size, data.chelsea)
        timed = {name: functools.partial(each, source) for name, each in contenders.items()}
        seconds = race(timed, 9)
        if size == (200, 300):  # Jacobi iteration does not finish, so its error is told instead.
            jacobi(source, 1)
            start, rough = time.perf_counter(), jacobi(source, 5000)
            taken = time.perf_counter() - start
            error = abs(rough[box] - ours(source)[box].astype(float))[mask].mean()
            seconds[f"fpie, 5000 steps, {error:.1f} levels off"] = taken
        report(f"blend, mask of {size}, extent {extent!r}", seconds)


def threshold_table():
    """Both keep only strong gradients, though OpenCV picks them with Canny's detector."""
    image, everywhere = photograph(SIZE), np.full(SIZE, 255, np.uint8)
    contenders = {
        "ours": lambda: gfc.threshold_gradient(image, 0.1, device="cpu"),
        "cv2.textureFlattening": lambda: cv2.textureFlattening(image, everywhere.copy()),
    }

    def texture(picture):
        return np.median(np.hypot(*np.gradient(picture.mean(-1))))

    for name, contender in contenders.items():
        require(name, texture(contender()) / texture(image), 0.8)
    report("threshold_gradient", race(contenders | {"memory copy": image.copy}))


if __name__ == "__main__":
    cv2.setNumThreads(THREADS)
    warnings.filterwarnings("ignore", module="pietorch")
    tables = {"solver": solver_table, "blend": blend_table, "threshold": threshold_table}
    print(f"{THREADS} threads")
    for table in sys.argv[1:] or tables:
        tables[table]()
