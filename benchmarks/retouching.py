"""Mattes beside GrabCut, pastes beside seamlessClone, and texture beside SHIFTMAP, on ECSSD.

    python -m benchmarks.retouching FOLDER [--every N] [--only mattes,pastes,holes]

FOLDER is `ecssd`, with `ecssd_masks` beside it. Only even-numbered photographs are used: the
methods were tuned on the odd ones.
"""

import argparse
import time
import warnings
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage
from skimage import color, draw, io, morphology

import napari_gfc as gfc
from benchmarks.checks import require, require_equal
from benchmarks.timing import THREADS

HOLE_RADIUS = 20


def photograph(path):
    """An RGB photograph."""
    image = io.imread(path)
    return color.gray2rgb(image) if image.ndim == 2 else image


def outlines(path):
    """The object's true mask, and a loose one: its convex hull, grown by 15 pixels."""
    truth = np.atleast_3d(io.imread(path.parents[1] / "ecssd_masks" / f"{path.stem}.png"))[..., 0]
    hull = morphology.convex_hull_image(truth > 127)
    return truth > 127, ndimage.distance_transform_edt(~hull) <= 15


def hole(path, shape):
    """A disc 40 pixels wide, anywhere at least 50 pixels from the border."""
    random, mask = np.random.default_rng(int(path.stem)), np.zeros(shape[:2], bool)
    mask[draw.disk([random.integers(50, n - 50) for n in shape[:2]], HOLE_RADIUS)] = True
    return mask


def grab_cut(image, mask, outside=cv2.GC_BGD):
    """Five rounds. Inside the mask is probably the object, and `outside` says what the rest is."""
    labels = np.where(mask, cv2.GC_PR_FGD, outside).astype(np.uint8)
    cv2.grabCut(image, labels, None, None, None, 5, cv2.GC_INIT_WITH_MASK)
    return labels == cv2.GC_PR_FGD


def seamless_clone(target, source, mask):
    """OpenCV's blend, in place. It drops the mask's pixels on the image's border."""
    mask = np.pad(mask[1:-1, 1:-1], 1).astype(np.uint8) * 255
    x, y, width, height = cv2.boundingRect(mask)
    return cv2.seamlessClone(
        source, target, mask, (x + width // 2, y + height // 2), cv2.NORMAL_CLONE
    )


def shift_map(image, mask):
    """OpenCV's patch-based inpainting, in Lab as its manual advises."""
    lab = cv2.cvtColor(image, cv2.COLOR_RGB2Lab)
    filled = np.empty_like(lab)
    cv2.xphoto.inpaint(lab, (~mask).astype(np.uint8) * 255, filled, cv2.xphoto.INPAINT_SHIFTMAP)
    return np.where(mask[..., None], cv2.cvtColor(filled, cv2.COLOR_Lab2RGB), image)


def timed(work, *arguments):
    """The result and its seconds."""
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def mattes(paths):
    """Intersection over union with the true outline, and time."""
    contenders = {
        "cut_out": lambda image, mask: gfc.cut_out(image, mask) > 0.5,
        "GrabCut, sure outside": grab_cut,
        "GrabCut, likely outside": lambda image, mask: grab_cut(image, mask, cv2.GC_PR_BGD),
    }
    gfc.cut_out(photograph(paths[0]), outlines(paths[0])[0])  # Load the code.
    rows, loose = {name: [] for name in contenders}, []
    for path in paths:
        image, (truth, mask) = photograph(path), outlines(path)
        loose.append(truth.sum() / mask.sum())
        for name, contender in contenders.items():
            found, seconds = timed(contender, image, mask)
            rows[name].append(((found & truth).sum() / (found | truth).sum(), seconds))
    for name, row in rows.items():
        (overlap, seconds), ours = np.mean(row, 0), np.mean(rows["cut_out"], 0)[1]
        require(name, (1 - overlap) / (1 - np.mean(loose)), 0.95)  # It must beat the mask itself.
        print(f"  {name:24} IoU {overlap:.3f}{seconds * 1e3:8.0f} ms{seconds / ours:6.1f}×")


def pastes(paths):
    """Each object on the next photograph: its mean Lab distance from its source."""
    contenders = {
        **{f"keep_colour={k}": lambda *a, k=k: gfc.blend(*a, keep_colour=k) for k in (0, 0.5, 1)},
        "seamlessClone": seamless_clone,
    }
    rows = {name: [] for name in contenders}
    for path, other in zip(paths, [*paths[1:], paths[0]], strict=True):
        source, (truth, mask) = photograph(path), outlines(path)
        target = cv2.resize(photograph(other), source.shape[1::-1], interpolation=cv2.INTER_AREA)
        for name, contender in contenders.items():
            result = contender(target, source, mask)
            distance = color.deltaE_cie76(
                *(color.rgb2lab(each[truth]) for each in (result, source))
            )
            rows[name].append((distance.mean(), np.any(result != target, -1)[~mask].sum()))
    for name, row in rows.items():
        distance, moved = np.mean(row, 0)
        print(f"  {name:24} ΔE {distance:5.1f}{moved:8.0f} pixels move outside the mask")


def gradient_energy(image, mask):
    """The sum of the squared differences between neighbours that are both in the mask."""
    down, across = (np.diff(image.astype(float), axis=axis) ** 2 for axis in (0, 1))
    return down[mask[1:] & mask[:-1]].sum() + across[mask[:, 1:] & mask[:, :-1]].sum()


def psnr(values, truth):
    """In decibels, for 8 bits."""
    return 10 * np.log10(255**2 / np.mean((values - truth.astype(float)) ** 2))


def holes(paths):
    """A 40-pixel hole: gradient energy over the truth's (median, and of the sums), PSNR, time."""
    contenders = {
        **{f: lambda *a, f=f: gfc.heal(*a, fill=f) for f in ("texture", "smooth", "curved")},
        "SHIFTMAP": shift_map,
    }
    rows, unfilled = {name: [] for name in contenders}, []
    for number, path in enumerate([paths[0], *paths]):  # The first round loads the code.
        image = photograph(path)
        mask = hole(path, image.shape)
        unfilled.append(psnr(0, image[mask]))
        for name, contender in contenders.items():
            result, seconds = timed(contender, image * ~mask[..., None], mask)
            require_equal(name, result[~mask], image[~mask], limit=0)
            energies = [gradient_energy(each, mask) for each in (result, image)]
            if number > 0:
                rows[name].append((*energies, psnr(result[mask], image[mask]), seconds))
    for name, row in rows.items():
        (energy, truth, decibels, seconds), ours = np.transpose(row), np.mean(rows["texture"], 0)[3]
        # A fill must leave at most half the error of a black hole.
        require(name, 10 ** ((np.mean(unfilled[1:]) - decibels.mean()) / 20), 0.5)
        median, pooled = np.median(energy / truth), energy.sum() / truth.sum()
        print(
            f"  {name:24} energy {median:.2f} and {pooled:.2f}"
            f"{decibels.mean():7.2f} dB{seconds.mean() * 1e3:8.0f} ms{seconds.mean() / ours:6.1f}×"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=5, help="of the even-numbered photographs")
    parser.add_argument("--only", default="mattes,pastes,holes")
    options = parser.parse_args()
    chosen = sorted(options.folder.glob("*.jpg"))[1 :: 2 * options.every]
    cv2.setNumThreads(THREADS)
    warnings.filterwarnings("ignore", "no object was found")  # That scores 0.
    for part in (mattes, pastes, holes):
        if part.__name__ in options.only:
            print(f"\n{len(chosen)} photographs. {part.__doc__}", flush=True)
            part(chosen)
