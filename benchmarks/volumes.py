"""Blending, thresholding and edge merging as volumes, on a real stack and through its layers.

    python scripts/dev.py bench volumes --data FOLDER

``FOLDER/microscopy/fluo3d_cellfinder`` holds the planes, 5 × 2 × 2 µm. Each edit is measured as a
volume and plane by plane, and a check that fails ends the run with an error. Sections of the
results go to ``volumes.png`` in a new temporary folder.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from napari.layers import Image, Labels
from scipy import ndimage

from benchmarks.microscopy import read_planes
from napari_gfc import layers
from scripts.pictures.sheets import sheet

SPACING, VOLUME = (5, 2, 2), (0, 1, 2)
PLACE = {"scale": SPACING, "units": ("um",) * 3}


def check(holds, words):
    """Print a finding, or stop."""
    if not holds:
        raise SystemExit(f"  FAILED: {words}")
    print(f"  {words}")


def slopes(volume):
    """The rise per micrometre on each axis."""
    volume = np.asarray(volume, float)
    return np.array(
        [np.diff(volume, axis=a, append=volume.take([-1], a)) / SPACING[a] for a in VOLUME]
    )


def laplacian(volume):
    """With the stack's spacing."""
    volume = np.asarray(volume, float)
    return sum(ndimage.correlate1d(volume, [1, -2, 1], a) / SPACING[a] ** 2 for a in VOLUME)


def rms(values):
    """The root mean square."""
    return np.sqrt(np.mean(np.square(values)))


def blending(target):
    """An ellipsoid of the stack, 400 counts too bright, goes into a dim part of it."""
    print("Blend")
    source = target.data[5:25, 30:130, 20:120] + np.uint16(400)
    z, y, x = np.indices(source.shape, sparse=True)
    inside = ((z - 9.5) / 8) ** 2 + ((y - 49.5) / 45) ** 2 + ((x - 49.5) / 45) ** 2 < 1
    place, box = PLACE | {"translate": (25, 180, 400)}, np.s_[5:25, 90:190, 200:300]
    inputs = target, Image(source, **place), Labels(inside.astype(np.uint8), **place)
    volume = layers.blend(*inputs, axes=VOLUME, dtype=np.float32)
    unscaled = layers.blend(*inputs, axes=VOLUME, dtype=np.float32, spacing=1)
    pasted, outside = target.data.copy(), np.ones(target.data.shape, bool)
    pasted[box][inside], outside[box] = source[inside], ~inside

    check(np.array_equal(volume.data[outside], target.data[outside]), "nothing outside changes")
    check(tuple(volume.scale) == SPACING, "the result has the stack's scale")
    right, wrong = (
        rms((laplacian(each.data[box]) - laplacian(source))[inside])
        / rms(laplacian(source)[inside])
        for each in (volume, unscaled)
    )
    check(
        right < 1e-3 < wrong,
        f"the 3-D Laplacian is the source's to {right:.0e}; ignoring the spacing, to {wrong:.0e}",
    )
    # Along z, what the blend adds to the source should be smooth.
    planes = layers.blend(*inputs, dtype=np.float32)
    links = inside[1:] & inside[:-1]
    smooth, rough = (rms(np.diff(e.data[box] - source, axis=0)[links]) for e in (volume, planes))
    check(smooth < rough / 1.5, f"steps added along z: {smooth:.0f} counts; by planes, {rough:.0f}")
    return {"pasted": pasted, "blended by planes": planes.data, "blended as a volume": volume.data}


def thresholding(image, cells):
    """Weak gradients go on all three axes, and cells stay."""
    print("Threshold")
    volume, planes = (layers.threshold_gradient(image, 0.15, axes=a).data for a in (VOLUME, None))
    far = ~ndimage.binary_dilation(cells, iterations=4)
    left, by_planes = (
        [rms(a[far]) / rms(b[far]) for a, b in zip(slopes(each), slopes(image.data), strict=True)]
        for each in (volume, planes)
    )
    check(
        max(left) < 0.7 and left[0] < by_planes[0],
        f"gradients left between cells, z y x: {np.round(left, 2)}; "
        f"by planes, {np.round(by_planes, 2)}",
    )
    kept = contrast(volume, cells) / contrast(image.data, cells)
    check(kept > 0.8, f"cells have {kept:.2f} times their contrast")
    return {"stack": image.data, "thresholded by planes": planes, "thresholded as a volume": volume}


def contrast(volume, cells):
    """The cells' mean over that of a shell round them."""
    shell = ndimage.binary_dilation(cells, iterations=2) & ~cells
    return volume[cells].mean() - volume[shell].mean()


def merging(image, cells):
    """The cells' outlines gain on the texture, their tops and bottoms too."""
    print("Merge edges, from a Labels layer")
    labels = Labels(ndimage.label(cells)[0], **PLACE)
    volume, planes = (layers.merge_edges(image, labels, 0.5, axes=a).data for a in (VOLUME, None))
    crossing, far = slopes(cells) != 0, ~ndimage.binary_dilation(cells, iterations=4)

    def outlines(data):
        pairs = zip(np.abs(slopes(data)), crossing, strict=True)
        return np.array([slope[links].mean() / slope[far].mean() for slope, links in pairs])

    gain, by_planes = (outlines(each) / outlines(image.data) for each in (volume, planes))
    check(
        gain.min() > 2 and gain[0] > by_planes[0],
        f"outlines gain on the texture, z y x: {gain.round(1)}; by planes, {by_planes.round(1)}",
    )
    return {"labels": cells * 1e4, "merged by planes": planes, "merged as a volume": volume}


def main(folder):
    """Check the three edits, and draw them."""
    stack = read_planes(folder / "fluo3d_cellfinder")[:, 200:456, 120:440]
    image = Image(stack, **PLACE, contrast_limits=(0, np.percentile(stack, 99.9)))
    blurs = (ndimage.gaussian_filter(stack.astype(float), s / np.array(SPACING)) for s in (3, 25))
    cells = np.divide(*blurs) > 1.7
    results = blending(image) | thresholding(image, cells) | merging(image, cells)
    sections = {  # A plane, and under it a cut along z in true proportion.
        name: np.vstack([each[15, 60:220], np.full((3, 320), 1e4), each[:, 140].repeat(5, 0)[::2]])
        / np.percentile(stack, 99.5)
        for name, each in results.items()
    }
    sheet(path := Path(tempfile.mkdtemp(prefix="napari-gfc-")) / "volumes.png", sections, width=480)
    print(f"Sections are in {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
