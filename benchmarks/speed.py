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

import napari_gfc as gfc
from benchmarks import baselines, jobs
from benchmarks.checks import require, require_correlated, require_nearer
from benchmarks.timing import THREADS, photograph, race, report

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


def seamless_clone(paste, exact):
    """OpenCV solves over the mask's box, so it only comes near the `exact` blend."""
    target, source, mask, corner = paste
    counts = mask.astype(np.uint8) * 255
    centre = [corner[axis] + mask.shape[axis] // 2 for axis in (1, 0)]

    def job():
        return cv2.seamlessClone(source, target, counts.copy(), centre, cv2.NORMAL_CLONE)

    require_nearer("cv2.seamlessClone", job(), exact, start=target, share=0.7)
    return job


def blend_wide(paste, exact):
    """Pietorch's blend of the whole image."""

    def job():
        tensors = (torch.from_numpy(each).float() for each in paste[:3])
        blended = pietorch.blend_wide(*tensors, torch.tensor(paste.corner), False, channels_dim=2)
        return blended.clamp(0, 255).byte().numpy()

    require_nearer("pietorch.blend_wide", job(), exact, start=paste.target, share=0.7)
    return job


def jacobi_steps(paste, exact):
    """A title and the seconds of fpie. It does not converge, so the title has its error."""
    target, source, mask, corner = paste
    processor = GridProcessor("src", "numba")
    processor.reset(source, mask.astype(np.uint8) * 255, target.copy(), (0, 0), corner)
    processor.step(1)
    start, rough = time.perf_counter(), processor.step(1000)[0]
    seconds = time.perf_counter() - start
    require_nearer("fpie", rough, exact, start=target, share=0.8)
    error = abs(rough - exact.astype(float))[paste.box][mask].mean()
    return {f"fpie, 1000 steps, {error:.1f} levels off": seconds}


def blend_table():
    """Both extents."""
    for share, extent in ((LARGE, "mask"), (SMALL, "mask"), (LARGE, "image")):
        paste = jobs.Paste.centred(SIZE, share)
        ours = jobs.blend(paste, extent)
        contenders = {"ours": ours, "cv2.seamlessClone": seamless_clone(paste, ours())}
        if extent == "image":
            contenders["pietorch.blend_wide"] = blend_wide(paste, ours())
        seconds = race(contenders, 5)
        if share == SMALL:
            seconds |= jacobi_steps(paste, ours())
        report(f"blend, mask of {paste.mask.shape}, extent {extent!r}", seconds)


def texture_flattening(image):
    """OpenCV keeps the gradients on Canny's edges, so its result is smoother but still like it."""
    everywhere = np.full(image.shape[:2], 255, np.uint8)

    def job():
        return cv2.textureFlattening(image, everywhere.copy())

    def texture(picture):
        """Over steps of a fixed share of the picture, which rounding does not swamp."""
        step = max(picture.shape[1] // 600, 1)
        return np.median(np.hypot(*np.gradient(picture[::step, ::step].mean(-1))))

    result = job()
    require("cv2.textureFlattening", texture(result) / texture(image), 0.8)
    require_correlated("cv2.textureFlattening", result, image, least=0.4)
    return job


def threshold_table():
    """The default judges a reduced copy; ``detail=1`` judges every pixel."""
    image = photograph(SIZE)
    contenders = {
        "ours": jobs.threshold(image),
        "ours, detail=1": jobs.threshold(image, detail=1),
        "cv2.textureFlattening": texture_flattening(image),
    }
    report("threshold_gradient", race(contenders, 5))


if __name__ == "__main__":
    cv2.setNumThreads(THREADS)
    warnings.filterwarnings("ignore", module="pietorch")
    tables = {"solver": solver_table, "blend": blend_table, "threshold": threshold_table}
    print(f"{THREADS} threads")
    for table in sys.argv[1:] or tables:
        tables[table]()
