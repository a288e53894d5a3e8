"""The learned detector's speed, and what GDM does to annotated boundaries of BSDS500's val part."""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import napari_gfc as gfc
from benchmarks.checks import require_edges, require_nearer
from benchmarks.timing import photograph, race, report
from scripts import bsds

AWAY = 3  # Pixels from every annotator's boundary.


def contrast(image, boundaries):
    """The mean gradient on the boundaries over the mean gradient away from them."""
    lengths = np.hypot(*np.gradient(image.mean(-1)))
    away = ndimage.distance_transform_edt(~boundaries) > AWAY
    return lengths[boundaries].mean() / lengths[away].mean()


def gains(path):
    """How many times GDM raises that contrast, with each detector."""
    image, annotations = bsds.read(path)
    maps = [gfc.detect_edges(image, detector=name) for name in ("learned", "gradient")]
    before, *after = (
        contrast(each, annotations.any(0))
        for each in (image, *(gfc.merge_edges(image, edges, 0.5) for edges in maps))
    )
    return np.divide(after, before)


def boundary_table(folder):
    """The network was trained on part of val, so the rest is also told apart."""
    ratios = np.array([gains(path) for path in bsds.photographs(folder, "val")])
    print("\nboundary contrast after GDM at α = 0.5, over the input's")
    for name, rows in (("val", ratios), ("its held-out part", ratios[-bsds.HELD_OUT :])):
        print(f"  {name:20}learned {rows[:, 0].mean():.2f}×, gradient {rows[:, 1].mean():.2f}×")


def time_table():
    """On the same photograph."""
    image = photograph((801, 1200))
    contenders = {
        "ours": lambda: gfc.detect_edges(image, detail=1, device="cpu"),
        "denoise_tv_chambolle": lambda: denoise_tv_chambolle(image, channel_axis=-1),
    }
    require_edges("the network", contenders["ours"](), image)
    blurred, denoised = (
        ndimage.gaussian_filter(image / 255, (2, 2, 0)),
        contenders["denoise_tv_chambolle"](),
    )
    require_nearer("denoise_tv_chambolle", denoised, blurred, start=image / 255, share=0.95)
    report("learned edges of 801×1200 RGB", race(contenders, 3))


if __name__ == "__main__":
    time_table()
    boundary_table(Path(sys.argv[1]))
