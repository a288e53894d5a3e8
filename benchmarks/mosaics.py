"""`remove_seams` with no option set: beside a peer, on real mosaics, and on large ones.

    python scripts/dev.py bench mosaics --data FOLDER

``FOLDER`` holds ``photos`` and ``microscopy``. See `benchmarks.microscopy` for BaSiCPy.
To run some parts only: ``python -m benchmarks.mosaics FOLDER made real large``.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import imageio.v3 as iio
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import color, data

import napari_gfc as gfc
from benchmarks.fusing import fused, shaded_tiles, strip_gains
from benchmarks.memory import in_new_process
from benchmarks.microscopy import basic, read_planes
from napari_gfc.messages import listening


def pictures(folder):
    """Eight clean pictures, of 512 to 1300 pixels a side, in counts."""
    photos = (Image.open(file).convert("L") for file in sorted((folder / "photos").iterdir()))
    greys = [
        iio.imread(min((folder / "microscopy/em_vnc/raw").iterdir())),
        255 * color.rgb2gray(data.immunohistochemistry()),
        255 * color.rgb2gray(data.hubble_deep_field()),
        data.camera(),
        *(photo.resize((1300, 1300 * photo.height // photo.width)) for photo in photos),
    ]
    return [200 + 12 * np.float32(grey) for grey in greys]


def left(result, mosaic, truth):
    """The share of the spread of the log error that is left."""
    after, before = (
        np.log(each[mosaic > 0] / truth[mosaic > 0]).std() for each in (result, mosaic)
    )
    return after / before


def made(folder):
    """The blended grids that `peer` gets. The benchmark `finder` has the other kinds."""
    shares = []
    for seed, picture in enumerate(pictures(folder)):
        tiles, corners, truth = shaded_tiles(picture, np.random.default_rng(seed))
        mosaic = fused(tiles, corners, True)
        shares.append(left(gfc.remove_seams(mosaic), mosaic, truth))
    print(f"Share of the log error that is left: {np.mean(shares):.2f} ({max(shares):.2f})")


def peer(folder):
    """BaSiCPy gets the tiles of the blended grids, and is told that they have no dark field."""
    shares = []
    for seed, picture in enumerate(pictures(folder)):
        tiles, corners, truth = shaded_tiles(picture, np.random.default_rng(seed))
        if (corrected := basic(tiles, darkfield=False)) is None:
            return print("BaSiCPy is not installed")
        shares.append(left(fused(corrected, corners, True), fused(tiles, corners, True), truth))
    return print(f"BaSiCPy, from the tiles: {np.mean(shares):.2f} ({max(shares):.2f})")


def waves(image, inside, pitch, slope=0.0):
    """The amplitude of the strongest harmonic of `pitch` across the columns, within a mask."""
    y, x = np.nonzero(inside)
    place = np.rint(x - slope * y + abs(slope) * len(image)).astype(int)
    counts, sums = (np.bincount(place, each) for each in (None, np.log(image[inside])))
    profile = (sums / counts.clip(1))[counts > counts.max() / 8]
    profile -= ndimage.gaussian_filter1d(profile, pitch)
    window, size = np.hanning(len(profile)), 16 * len(profile)
    spectrum = 2 * np.abs(np.fft.rfft(profile * window, size)) / window.sum()
    harmonic = np.fft.rfftfreq(size) * pitch
    return spectrum[(harmonic > 0.5) & (np.abs(harmonic - np.rint(harmonic)) < 0.05)].max()


def real_mosaics(folder):
    """Each with its pitch across the columns, its slope, and the least value of its specimen."""
    folder = folder / "microscopy"
    yield "strip scan", iio.imread(folder / "fused/oblique_stripe_2.jpg"), 427, 0.051, 40
    yield "histology", iio.imread(folder / "fused/CoNSep_1.png")[..., :3], 334, 0, 0
    tiles, index = read_planes(folder / "mosaic_wsi_brain"), list(np.ndindex(7, 9))
    tiles = [tiles[9 * r + (c if r % 2 else 8 - c)] for r, c in index]
    corners = [(461 * r + 8 * c, 461 * c - 8 * r) for r, c in index]
    zircon = [iio.imread(file)[::2, ::2] for file in sorted(folder.glob("mosaic_zircon/*.jpg"))]
    places = np.loadtxt(folder / "mosaic_zircon/positions.csv", int, delimiter=",", skiprows=1)
    for blend, word in enumerate(["sharp", "blended"]):
        yield f"brain, {word}", np.uint16(fused(tiles, corners, blend) + 0.5), 461, -8 / 461, 4000
        yield f"zircon, {word}", np.uint8(fused(zircon, places // 2, blend) + 0.5), 1075, 0, 1


def real(folder):
    """The wave of the tiles, and how alike the fine detail is before and after."""
    for name, mosaic, pitch, slope, least in real_mosaics(folder):
        with listening() as heard:
            result = gfc.remove_seams(mosaic)
        greys = [np.atleast_3d(each[::4, ::4]).mean(-1) for each in (mosaic, result)]
        inside = ndimage.binary_erosion(greys[0] > least, iterations=4)
        if "zircon" in name:  # The grains repeat too; the resin round them is even.
            inside &= ndimage.maximum_filter(greys[0], 9) < 135
        before, after = (waves(each, inside, pitch / 4, slope) for each in greys)
        logs = (np.log(each.clip(1)) for each in greys)
        detail = [(each - ndimage.gaussian_filter(each, 3))[inside] for each in logs]
        print(
            f"{name}: {heard[0]}\n  the wave falls from {before:.1%} to {after:.1%} "
            f"({after / before:.2f}); detail correlates by {np.corrcoef(detail)[0, 1]:.3f}",
            flush=True,
        )


def _repair_lazily(side, blend):
    scene = 200 + 12 * np.float32(data.gravel()[:500, :500])
    profile = strip_gains((1, side), np.random.default_rng(0), blend, count=side // 900)[0]

    def block(block_id=(0, 0)):
        y, x = (np.arange(2048) + 2048 * each for each in block_id)
        return np.uint16(scene[np.ix_(y % 487, x % 499)] * profile[y, None] * profile[x])

    with tempfile.TemporaryDirectory() as folder:
        source = da.map_blocks(block, chunks=((2048,) * (side // 2048),) * 2, dtype="u2")
        source.to_zarr(f"{folder}/in")
        start = time.process_time()
        gfc.remove_seams(da.from_zarr(f"{folder}/in")).rechunk(2048).to_zarr(f"{folder}/out")
        seconds = time.process_time() - start
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def large(_):
    """From one Zarr store to another."""
    for side, blend in (16384, False), (8192, False), (16384, True):
        seconds, peak = in_new_process(_repair_lazily, side, blend)
        print(
            f"{side}², {blend=}: {seconds:.0f} s of CPU, and a peak of {peak:.2f} GiB", flush=True
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (made, peer, real, large)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
