"""The adaptive threshold and GDM: on nuclei, on a volume, on photographs, and their cost.

    python -m benchmarks.adaptive FOLDER [nuclei] [volume] [photographs] [sizes] [kinds] [cost]

FOLDER holds `microscopy`, `photos`, `ecssd` and `ecssd_masks`. Every second field and photograph is
used; the others served for training and tuning.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import color, filters, measure, restoration, segmentation

import napari_gfc as gfc
from benchmarks.checks import exit_if_missed, judged, require
from benchmarks.edges import contrast
from benchmarks.memory import extra_bytes, in_new_process
from benchmarks.timing import photograph, race
from napari_gfc import samples
from napari_gfc.pipeline.pixels import Pixels

PHOTONS, GAIN, OFFSET, READ_NOISE = 12, 40, 100, 30
SMALLEST_OBJECT = 16  # Pixels.
WEAK, STRONG = 0.05, 0.2  # Gradients, in ranges a pixel.
TV_WEIGHT = 130  # The best for PSNR on the tuning fields.


def expected_counts(field):
    """What a camera would read on average, with 12 photons at the 99.5th percentile."""
    return OFFSET + GAIN * PHOTONS * (field / np.percentile(field, 99.5))


def in_dim_light(field, random):
    """One exposure of a field."""
    shot = GAIN * random.poisson((expected_counts(field) - OFFSET) / GAIN)
    return np.uint16(np.maximum(random.normal(OFFSET + shot, READ_NOISE), 0))


def f1(image, truth):
    """How well the objects above Otsu's threshold match the true ones, at an IoU over a half."""
    found, _ = ndimage.label(ndimage.binary_fill_holes(image > filters.threshold_otsu(image)))
    objects = [each for each in measure.regionprops(found) if each.area >= SMALLEST_OBJECT]
    areas, matches = np.bincount(truth.ravel()), 0
    for each in objects:
        shared = np.bincount(truth[each.slice][each.image], minlength=len(areas))
        matches += (2 * shared > areas + each.area - shared)[1:].any()
    return 2 * matches / max(len(objects) + np.count_nonzero(areas[1:]), 1)


def held_out(paths):
    """Every second file."""
    return sorted(path for path in paths if not path.stem.endswith("_labels"))[1::2]


def nuclei(folder):
    """F1 on clean and on noisy fields, and PSNR on the noisy ones."""
    peers = {
        f"Gaussian of {sigma}": functools.partial(ndimage.gaussian_filter, sigma=sigma, output="f4")
        for sigma in (0, 1, 1.5, 2)
    }
    edits = peers | {"threshold": gfc.threshold_gradient, "GDM": gfc.merge_edges}
    random, rows, variation = np.random.default_rng(0), {name: [] for name in edits}, []
    for path in held_out((folder / "microscopy/nuclei/fluorescence").glob("*.png")):
        field = np.asarray(Image.open(path))
        truth = np.asarray(Image.open(path.with_stem(f"{path.stem}_labels")))
        noisy, expected = in_dim_light(field, random), expected_counts(field)

        def psnr(image, expected=expected):
            return -10 * np.log10(np.mean(((image - expected) / (GAIN * PHOTONS)) ** 2))

        for name, edit in edits.items():
            result = edit(noisy)
            rows[name].append((f1(edit(field), truth), f1(result, truth), psnr(result)))
        smoothed = restoration.denoise_tv_chambolle(noisy.astype("f4"), TV_WEIGHT)
        variation.append((f1(smoothed, truth), psnr(smoothed)))
    means = {name: np.mean(each, 0) for name, each in rows.items()}
    print(f"\n{len(variation)} fields: F1 clean, F1 noisy, PSNR noisy")
    for name, each in means.items():
        print(f"  {name:18}{each[0]:7.3f}{each[1]:7.3f}{each[2]:7.1f}")
    print("  {:25}{:7.3f}{:7.1f}".format("total variation", *np.mean(variation, 0)))
    best = np.max([means[name] for name in peers], 0)
    for name, margins in {"GDM": (0, 0.015), "threshold": (-0.02, -0.03, -1)}.items():
        for figure, least in zip(means[name] - best, margins, strict=False):
            print(f"  {name} less the best peer: {figure:+.3f}, {judged(figure, least=least)}")


def volume(folder):
    """F1 in a simulated volume of crowded nuclei."""
    image, truth = (
        tifffile.imread(folder / f"microscopy/fluorescence/simulated_nuclei_z{end}.tif")
        for end in ("", "_labels")
    )
    results = {"no edit": image, "Gaussian of 1": ndimage.gaussian_filter(image * 1.0, 1)}
    for weight in 5, 10, 20, 40:
        results[f"total variation, {weight}"] = restoration.denoise_tv_chambolle(
            image * 1.0, weight
        )
    results["threshold"] = gfc.threshold_gradient(image, axes=(0, 1, 2))
    results["GDM"] = gfc.merge_edges(image, axes=(0, 1, 2))
    print("\nA volume: F1")
    for name, result in results.items():
        print(f"  {name:22}{f1(result, truth):7.3f}")


def slopes(image):
    """The gradient's length, as the RMS over channels."""
    steps = (np.diff(image / 255, axis=a, append=image.take([-1], a) / 255) for a in (0, 1))
    return np.sqrt(sum(step**2 for step in steps).mean(-1))


def drift(before, after):
    """The difference in Lab, after a blur of 4 pixels."""
    return ndimage.gaussian_filter(color.rgb2lab(after) - color.rgb2lab(before), (4, 4, 0))


def photographs(folder):
    """Fog, gradients, colours and outlines on ECSSD."""
    rows = {"adaptive": [], "stable": []}
    for path in held_out((folder / "ecssd").iterdir()):
        image, grey = (np.asarray(Image.open(path).convert(mode)) for mode in ("RGB", "L"))
        mask = np.asarray(Image.open(next(folder.glob(f"ecssd_masks/{path.stem}.*"))).convert("L"))
        outline, before = segmentation.find_boundaries(mask > 127), slopes(image)
        weak, strong, edges = before < WEAK, before > STRONG, gfc.detect_edges(image)
        for method, row in rows.items():
            flat = gfc.threshold_gradient(image, method=method)
            merged, after = gfc.merge_edges(image, edges, method=method), slopes(flat)
            clipped = [np.isin(each, (0, 255)).any(-1) for each in (image, merged)]
            merged_grey = gfc.merge_edges(grey, method=method)
            row.append(
                (
                    np.linalg.norm(drift(image, flat), axis=-1).mean(),
                    after[weak].sum() / before[weak].sum(),
                    after[strong].sum() / before[strong].sum() if strong.any() else np.nan,
                    np.linalg.norm(drift(image, merged)[..., 1:], axis=-1).mean(),
                    100 * np.mean(clipped[1] & ~clipped[0]),
                    contrast(merged, outline) / contrast(image, outline),
                    contrast(merged_grey[..., None], outline) / contrast(grey[..., None], outline),
                )
            )
    targets = {
        "threshold: fog": {"most": 1.6},
        "  weak gradients left": {"most": 0.38},
        "  strong gradients kept": {"least": 0.95},
        "GDM: chroma drift": {"most": 1},
        "  newly clipped, %": {"most": 0.5},
        "  contrast of outlines": {"least": 1.6},
        "  the same in grey": {"least": 1.6},
    }
    print(f"\n{len(rows['stable'])} photographs: adaptive, stable")
    means = (np.nanmean(each, 0) for each in rows.values())
    for (name, target), ours, stable in zip(targets.items(), *means, strict=True):
        print(f"  {name:26}{ours:7.3f}{stable:7.3f}  {judged(ours, **target)}")


def sizes(folder):
    """A camera's photograph, edited and then reduced, against the reduced one, edited."""
    rows = []
    for path in sorted((folder / "photos").glob("*.jpg")):
        large = Image.open(path).convert("RGB")
        size = [round(side * 500 / max(large.size)) for side in large.size]
        small = np.asarray(large.resize(size, Image.Resampling.BOX))
        for edit in gfc.threshold_gradient, gfc.merge_edges:
            edited = Image.fromarray(edit(np.asarray(large), method="adaptive"))
            expected = edit(small, method="adaptive") * 1.0
            difference = np.asarray(edited.resize(size, Image.Resampling.BOX)) - expected
            rows.append((difference.std(), difference.std() / (expected - small).std()))
    print("\nAt full size against 500 pixels: RMS difference in levels, and over the edit's change")
    for name, each in ("threshold", rows[::2]), ("GDM", rows[1::2]):
        print("  {:12}{:6.2f}{:6.2f}".format(name, *np.mean(each, 0)))


def kinds(folder):
    """How often one grey plane is taken for microscopy."""
    random = np.random.default_rng(0)
    fields, pictures = (
        [np.asarray(Image.open(path).convert("L")) for path in held_out(folder.glob(pattern))]
        for pattern in ("microscopy/nuclei/fluorescence/*.png", "ecssd/*")
    )
    noisy = [in_dim_light(each, random) for each in fields]
    print("\nTaken for microscopy, as floats, so that the counts give no hint")
    for name, images in {"clean fields": fields, "noisy": noisy, "photographs": pictures}.items():
        taken = sum(Pixels("image", each / 1, None).statistics.is_microscopy for each in images)
        print(f"  {name:16}{taken} of {len(images)}")


def _scene(shape):
    if len(shape) == 3:
        return photograph(shape[:2])
    tile = samples.nuclei()[0][0]
    return np.pad(tile, [(0, n - len(tile)) for n in shape], "symmetric")


def _planes_held(name, shape):
    image, edit = _scene(shape), functools.partial(getattr(gfc, name), method="adaptive")
    edit(image[:600, :600])
    return extra_bytes(lambda: edit(image)) / (4 * image.size)


def cost(_):
    """Time against the stable threshold's and total variation's, and memory."""
    print("\nThe adaptive threshold: its time, over the stable one's, and over total variation's")
    for shape in (512, 512), (1024, 1024), (2048, 2048), (801, 1200, 3), (3024, 4032, 3):
        image, channel = _scene(shape), -1 if len(shape) == 3 else None
        contenders = {
            method: functools.partial(gfc.threshold_gradient, image, method=method)
            for method in ("adaptive", "stable")
        }
        blurred, result = (
            ndimage.gaussian_filter(each * 1.0, 2, axes=(0, 1))[::8, ::8]
            for each in (image, contenders["adaptive"]())
        )
        require("the threshold's tones", np.std(result - blurred) / np.std(blurred), 0.15)
        seconds = race(contenders)
        ratio = seconds["adaptive"] / seconds["stable"]
        peer = functools.partial(
            restoration.denoise_tv_chambolle, np.float32(image / image.max()), channel_axis=channel
        )
        share = seconds["adaptive"] / race({"peer": peer}, 1)["peer"]
        print(
            f"  {shape!s:18}{seconds['adaptive'] * 1e3:7.1f} ms{ratio:6.2f}, "
            f"{judged(ratio, most=4)}{share:7.3f}, {judged(share, most=0.2)}"
        )
    print("\nFloat32 planes a channel, beyond input and output")
    for name in "threshold_gradient", "merge_edges":
        for shape in (2048, 2048), (3024, 4032, 3):
            planes = in_new_process(_planes_held, name, shape)
            print(f"  {name:20}{shape!s:18}{planes:5.1f}, {judged(planes, most=8)}")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (nuclei, volume, photographs, sizes, kinds, cost)}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]))
    exit_if_missed()
