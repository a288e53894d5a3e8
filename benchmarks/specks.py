"""The fill "curved" beside scikit-image's `inpaint_biharmonic`, on specks in EM sections.

    python -m benchmarks.specks FOLDER

FOLDER is `microscopy`, which holds `em_vnc/raw`.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import tifffile
from skimage import draw, restoration

import napari_gfc as gfc
from benchmarks import answers
from benchmarks.checks import require_equal, require_nearer
from benchmarks.memory import extra_bytes, in_new_process
from benchmarks.timing import race, report

CONTENDERS = {
    "ours": functools.partial(gfc.heal, fill="curved"),
    'fill="smooth"': gfc.heal,
    "inpaint_biharmonic": lambda image, mask: restoration.inpaint_biharmonic(image, mask) * 255,
}


def specks(side, count, radii):
    """Discs at random places of a square, with radii in a range."""
    mask, random = np.zeros((side, side), bool), np.random.default_rng(0)
    for *centre, radius in random.uniform((0, 0, radii[0]), (side, side, radii[1]), (count, 3)):
        mask[draw.disk(centre, radius, shape=mask.shape)] = True
    return mask


def check(runs, image, mask):
    """Our curved fill and scikit-image's solve one equation, and the smooth fill has its own."""
    smooth = answers.healed(image[..., None], mask)[..., 0]
    require_equal('fill="smooth"', runs['fill="smooth"'](), smooth)
    require_nearer('fill="curved"', runs["ours"](), runs["inpaint_biharmonic"](), smooth, share=0.3)


def quality(sections, radii):
    """Print the mean PSNR under 200 specks, and the times on the first section."""
    mask = specks(len(sections[0]), 200, radii)
    runs = {name: functools.partial(f, sections[0], mask) for name, f in CONTENDERS.items()}
    check(runs, sections[0], mask)
    report(f"200 specks with radii of {radii[0]} to {radii[1]} pixels", race(runs, rounds=5))
    for name, contender in CONTENDERS.items():
        errors = [(contender(s * ~mask, mask) - s.astype(float))[mask] for s in sections]
        psnr = np.mean([10 * np.log10(255**2 / np.mean(error**2)) for error in errors])
        print(f"  {name:34}{psnr:10.2f} dB")


def _spread_out(section, side):
    """The seconds of healing 50 specks and of copying the image, and the bytes beyond the copy."""
    image, mask = np.tile(section, (side // len(section),) * 2), specks(side, 50, (2, 8))
    gfc.heal(section, np.eye(len(section)), fill="curved")  # Load the code.
    runs = {"ours": lambda: gfc.heal(image, mask, fill="curved"), "copy": image.copy}
    held = extra_bytes(runs["ours"]) - image.nbytes
    healed = runs["ours"]()
    peer = CONTENDERS["inpaint_biharmonic"](image, mask)
    require_nearer('fill="curved"', healed[mask], peer[mask], image[mask], share=0.3)
    return *race(runs, rounds=3).values(), held


if __name__ == "__main__":
    sections = [tifffile.imread(p) for p in sorted(Path(sys.argv[1], "em_vnc/raw").glob("*.tif"))]
    for radii in ((1, 4), (2, 8)):
        quality(sections, radii)
    print("\n50 specks, spread over ever larger images")
    for side in (1024, 8192):
        seconds, copying, held = in_new_process(_spread_out, sections[0], side)
        print(
            f"  {side}²{seconds * 1e3:8.1f} ms, of which {copying * 1e3:.1f} copy the image; "
            f"{max(held, 0) / 1e6:.0f} MB beyond that copy"
        )
