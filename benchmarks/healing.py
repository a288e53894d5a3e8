"""`heal` beside scikit-image's and OpenCV's inpainting: time, PSNR under the mask, and memory."""

import functools

import cv2
import numpy as np
from skimage import data, draw, restoration

import napari_gfc as gfc
from benchmarks import answers
from benchmarks.checks import require, require_equal, require_nearer
from benchmarks.memory import extra_bytes, in_new_process
from benchmarks.timing import THREADS, ellipse, photograph, race

SIZE = (2048, 2048)
CONTENDERS = {
    "heal": gfc.heal,
    'heal, fill="curved"': functools.partial(gfc.heal, fill="curved"),
    "cv2.inpaint (Telea)": lambda image, mask: cv2.inpaint(
        image, mask.view(np.uint8), 3, cv2.INPAINT_TELEA
    ),
    "inpaint_biharmonic": lambda image, mask: restoration.inpaint_biharmonic(image, mask) * 255,
}


def specks():
    """500 discs with radii of 2 to 8 pixels."""
    mask, random = np.zeros(SIZE, bool), np.random.default_rng(0)
    for centre, radius in zip(
        random.uniform(0, 2048, (500, 2)), random.uniform(2, 8, 500), strict=True
    ):
        mask[draw.disk(tuple(centre), radius, shape=SIZE)] = True
    return mask


def hole():
    """One disc, 1000 pixels wide."""
    return np.pad(ellipse((1000, 1000)), 524)


def _measure(name, damage):
    cv2.setNumThreads(THREADS)
    image, mask = photograph(SIZE, data.camera), damage()
    work = functools.cache(functools.partial(CONTENDERS[name], image * ~mask, mask))
    CONTENDERS[name](image[:64, :64].copy(), np.eye(64, dtype=bool))  # Load the code.
    held, error = extra_bytes(work), work() - image.astype(float)
    seconds = race({name: work.__wrapped__}, rounds=3)[name]
    require(name, abs(error[~mask]).max(), 0.01)
    require_nearer(name, work(), image, start=image * ~mask, share=0.9 if damage is hole else 0.2)
    if name == "heal":
        require_equal(name, work(), answers.healed(image[..., None], mask))
    return seconds, 10 * np.log10(255**2 / np.mean(error[mask] ** 2)), held


if __name__ == "__main__":
    # On the hole, a biharmonic fill takes minutes.
    for damage, names in ((specks, CONTENDERS), (hole, ["heal", "cv2.inpaint (Telea)"])):
        print(f"\n2048² grey uint8. {damage.__doc__}")
        figures = {name: in_new_process(_measure, name, damage) for name in names}
        for name, (seconds, psnr, held) in figures.items():
            ratio = seconds / figures["heal"][0]
            planes = held / (4 * np.prod(SIZE))
            print(f"  {name:22}{seconds:8.3f} s{ratio:8.1f}×{psnr:7.1f} dB{planes:6.1f} planes")
