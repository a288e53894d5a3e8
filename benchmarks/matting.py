"""Mattes and composites beside pymatting's, corrections by one stroke, and the preview's delay.

    python -m benchmarks.matting FOLDER [--only trimaps,composites,strokes,preview]

FOLDER holds `matting`, `ecssd` and `ecssd_masks`. The constants were tuned on five of the
nine pictures of `matting`, and on ECSSD's odd-numbered photographs.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import morphology

import napari_gfc as gfc
from benchmarks import checks
from benchmarks.retouching import outlines, photograph, timed
from benchmarks.timing import ellipse, race

TUNED_ON = "01", "04", "07", "13", "19"
GROUNDS = (255, 255, 255), (0, 0, 0), (255, 0, 255), (128, 128, 128)
SCREENS = (60, 160, 70), (110, 160, 230), (225, 225, 220)  # Grass, sky and a wall.


def pictures(folder):
    """The name, the picture, its trimap and its true matte."""
    for path in sorted((folder / "matting").glob("??.png")):
        trimap, alpha = (
            np.array(Image.open(path.with_stem(f"{path.stem}_{kind}")).convert("L")) / 255
            for kind in ("trimap", "alpha")
        )
        yield path.stem, photograph(path), trimap, alpha


def trimaps(folder):
    """From a trimap: the sum of absolute differences in thousands, and the seconds."""
    import pymatting

    contenders = (
        lambda image, trimap: gfc.cut_out(image, trimap > 0, keep=trimap == 1),
        lambda image, trimap: pymatting.estimate_alpha_cf(image / 255, trimap),
    )
    rows = {}
    for name, image, trimap, alpha in pictures(folder):
        if not rows:  # Load the code.
            for contender in contenders:
                contender(image[::4, ::4], trimap[::4, ::4])
        results = [timed(contender, image, trimap) for contender in contenders]
        rows[name] = [(abs(matte - alpha).sum() / 1000, seconds) for matte, seconds in results]
        print(f"  {name}: ours, closed form: {np.round(rows[name], 2).tolist()}", flush=True)
    for title, names in (("all", rows), ("not tuned on", rows.keys() - TUNED_ON)):
        ours, theirs = np.mean([rows[name] for name in names], 0)
        error, time = ours / theirs
        print(
            f"  {title}: error {ours[0]:.2f} and {theirs[0]:.2f}, {error:.2f}× "
            f"({checks.judged(error, most=1)}); time {time:.2f}× ({checks.judged(time, most=1)})"
        )


def composites(folder):
    """The error of partly transparent pixels over four colours, over that of the matte alone.

    Each object is first laid, with its true matte, on a new background. Its colours for that are
    pymatting's estimate from the true matte.
    """
    import pymatting

    def over(colours, alpha, ground):
        return alpha[..., None] * colours + (1 - alpha[..., None]) * ground

    def error(colours, matte):
        differences = [over(colours, matte, g) - over(front, alpha, g) for g in np.array(GROUNDS)]
        return np.mean([abs(each[(alpha > 0) & (alpha < 1)]).mean() for each in differences])

    rows = {"plain colours": [], "photographs": []}
    others = sorted((folder / "ecssd").glob("*.jpg"))[1::2]
    for number, (_, image, trimap, alpha) in enumerate(pictures(folder)):
        front = 255 * pymatting.estimate_foreground_ml(image / 255, alpha)
        scene = np.array(Image.fromarray(photograph(others[number])).resize(alpha.shape[::-1]))
        plain = SCREENS[number % 3] + np.random.default_rng(number).normal(0, 2, image.shape)
        for row, back in zip(rows.values(), (plain, scene), strict=True):
            made = over(front, alpha, back).round().clip(0, 255).astype(np.uint8)
            rgba = gfc.cut_out(made, trimap > 0, keep=trimap == 1, output="rgba")
            matte = rgba[..., 3] / 255
            peer = 255 * pymatting.estimate_foreground_ml(made / 255, matte)
            row.append([error(colours, matte) for colours in (made, rgba[..., :3], peer, front)])
    for name, row in rows.items():
        alone, *errors = np.mean(row, 0)
        ours, peer, true = np.divide(errors, alone)
        print(
            f"  on {name}: the matte alone {alone:.1f} counts; with our colours {ours:.2f}×, "
            f"pymatting's {peer:.2f}×, the true ones {true:.2f}×"
        )
        if name == "plain colours":  # On photographs, even the true colours do not halve it.
            print(f"    {checks.judged(ours, most=0.5)}")


def stroke_on_largest_mistake(matte, truth):
    """`keep` or `drop`: a line 5 pixels wide along the middle of the largest wrong region."""
    regions = []
    for name, wrong in (("keep", truth & (matte <= 0.5)), ("drop", ~truth & (matte > 0.5))):
        regions.append((name, largest_part(ndimage.binary_opening(wrong))))
    name, region = max(regions, key=lambda each: each[1].sum())
    depth = ndimage.distance_transform_edt(region)
    middle = morphology.skeletonize(region) & (depth >= depth.max() / 3)
    line = largest_part(middle, np.ones((3, 3)))
    return {name: ndimage.binary_dilation(line, iterations=2) & region}


def largest_part(mask, structure=None):
    """The largest connected part of a mask."""
    labels, count = ndimage.label(mask, structure)
    return labels == np.bincount(labels.ravel())[1:].argmax() + 1 if count else mask


def strokes(folder):
    """On ECSSD, the mean intersection over union: with no stroke, and with one."""
    rows = []
    for path in sorted((folder / "ecssd").glob("*.jpg"))[1::2]:
        image, (truth, mask) = photograph(path), outlines(path)
        first = gfc.cut_out(image, mask)
        second = gfc.cut_out(image, mask, **stroke_on_largest_mistake(first, truth))
        found = np.stack([first, second]) > 0.5
        rows.append((found & truth).sum((1, 2)) / (found | truth).sum((1, 2)))
    none, one = np.mean(rows, 0)
    print(f"  no stroke {none:.4f}, {checks.judged(none, least=0.91)}")
    print(f"  one stroke {one:.4f}, {checks.judged(one, least=0.94)}")


def preview(folder):
    """At 12 megapixels, in thresholds' time: the draft after a stroke, and the full size."""
    from napari.components import ViewerModel

    from napari_gfc.layers.calls import Call
    from napari_gfc.layers.previews import View
    from napari_gfc.requests.previewing import Previewer
    from napari_gfc.widgets.cut_out import DRAFT_PIXELS

    with Image.open(folder / "matting" / "07.png") as small:
        image = np.array(small.resize((4032, 3024), Image.Resampling.BICUBIC))
    noise = np.random.default_rng(0).integers(-3, 4, image.shape, np.int16)
    image, viewer = (image + noise).clip(0, 255).astype(np.uint8), ViewerModel()
    loose = np.pad(ellipse((2900, 3400)), [(124, 0), (316, 316)])
    layers = SimpleNamespace(
        image=viewer.add_image(image),
        mask=viewer.add_labels(loose.view(np.uint8)),
        keep=viewer.add_labels(np.zeros(loose.shape, np.uint8)),
    )
    rows, previewer = itertools.count(1500, 20), Previewer()

    def after_a_stroke(pixels):
        row = next(rows)
        layers.keep.data[row : row + 40, 1800:2200], layers.keep.data[2000:2040, 800:900] = 1, 2
        labels = {"drop": layers.keep, "keep_label": 1, "drop_label": 2, "output": "rgba"}
        call = Call("cut_out", vars(layers) | labels)
        call.draft_pixels = pixels
        view = View.of(call, viewer.dims)
        shown = previewer.plane(view.request, view.at, 0)[1]
        middle = [shown[len(shown) // 2, shown.shape[1] // 2, :3], image[1512, 2016]]
        checks.require_equal("the preview", *middle, limit=12)

    seconds = race(
        {
            "threshold": lambda: gfc.threshold_gradient(image, 0.02),
            "draft": lambda: after_a_stroke(DRAFT_PIXELS),
            "full size": lambda: after_a_stroke(None),
        },
        rounds=5,
    )
    for name, each in seconds.items():
        print(f"  {name:10}{each * 1e3:8.0f} ms{each / seconds['threshold']:6.1f}×")
    print(f"  The draft {checks.judged(seconds['draft'] / seconds['threshold'], most=3)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="trimaps,composites,strokes,preview")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "no object was found")  # That scores 0.
    for part in (trimaps, composites, strokes, preview):
        if part.__name__ in options.only:
            print(f"\n{part.__doc__.splitlines()[0]}", flush=True)
            part(options.folder)
    checks.exit_if_missed()
