"""Whether intensities, and ratios of channels, can be measured on a repaired mosaic.

    python scripts/dev.py bench intensities --data FOLDER

Real channels are cut into tiles under one flat field, and get shot noise and a camera's offset.
Errors are root mean squares in the specimen, which is the brighter half of each channel, over
blocks of 4 × 4 pixels. A mosaic has no absolute scale, so one common factor is left out.
The row "perfect" divides by the true flat field, and so shows what the noise alone gives.
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import tifffile

import napari_gfc as gfc
from benchmarks.fusing import fused, shaded_tiles

GRIDS = (4, 5), (5, 7), (3, 4)
OFFSETS = 100, 500


def specimens(folder):
    """Channels last. The first has a glow between its cells, and the second a black background."""
    cells = np.float32(tifffile.imread(folder / "formats/imagej/hela-cells.tif")[:470])
    yield "HeLa, 3 channels", cells
    yield "HeLa, background subtracted", (cells - np.percentile(cells, 3, axis=(0, 1))).clip(1)
    file = folder / "microscopy/fluorescence/membranes_nuclei_hot_pixel.tif"
    tissue = np.float32(np.moveaxis(tifffile.imread(file), 0, -1))
    yield "Membranes and nuclei", tissue * (1000 / np.percentile(tissue, 99, axis=(0, 1)))


def mosaic(picture, grid, offset, blend):
    """A mosaic in counts, the light that it would show without shading, its gain and its labels."""
    random = np.random.default_rng([*grid, offset])
    flat, corners, _ = shaded_tiles(np.ones_like(picture[..., :1]), random, grid, gains=0)
    gain, size = fused(flat, corners, blend), flat.shape[1:3]
    truth = picture[: gain.shape[0], : gain.shape[1]]
    # A blended seam lies in the middle of the overlap.
    pitch = corners[grid[1] + 1]
    starts = (size - pitch) // 2 if blend else (0, 0)
    rows, columns = (
        ((np.arange(n) - start) // step).clip(0, count - 1)
        for n, start, step, count in zip(gain.shape, starts, pitch, grid, strict=False)
    )
    labels = rows[:, None] * grid[1] + columns + 1
    return np.uint16(random.poisson(truth * gain) + offset), truth, gain, labels


def errors(image, truth, offset):
    """In per cent: of the intensities; of ratios as stored; and of ratios less the offset."""
    rows, columns = np.array(truth.shape[:2]) // 4
    image, truth = (
        each[: 4 * rows, : 4 * columns].reshape(rows, 4, columns, 4, -1).mean((1, 3))
        for each in (image, truth)
    )
    specimen = truth > np.median(truth, (0, 1))
    light, stored = np.log((image - offset).clip(1) / truth), np.log(image / (truth + offset))
    pairs = list(itertools.combinations(range(truth.shape[2]), 2))

    def of_ratios(logs):
        both = [
            (logs[..., a] - logs[..., b])[specimen[..., a] & specimen[..., b]] for a, b in pairs
        ]
        return np.concatenate(both).std()

    return 100 * np.array([light[specimen].std(), of_ratios(stored), of_ratios(light)])


def main(folder):
    """The mean, and the worst, of three grids and two offsets. A further word picks specimens."""
    print(f"{'':16}{'intensities':>14}{'ratios':>14}{'less offset':>14}")
    for (name, picture), blend in itertools.product(specimens(folder), (False, True)):
        if sys.argv[2:] and sys.argv[2] not in name:
            continue
        rows = {way: [] for way in ("unrepaired", "defaults", "tiles and dark", "perfect")}
        for grid, offset in itertools.product(GRIDS, OFFSETS):
            image, truth, gain, labels = mosaic(picture, grid, offset, blend)
            try:
                found = gfc.remove_seams(image, channel_axis=-1)
            except ValueError as error:
                if "no grid" not in str(error):
                    raise
                print(f"  No grid was found in {grid}, which counts as unrepaired")
                found = image
            told = gfc.remove_seams(image, labels, channel_axis=-1, dark=offset)
            results = image, found, told, (np.float32(image) - offset) / gain + offset
            for row, result in zip(rows.values(), results, strict=True):
                row.append(errors(result, truth, offset))
        print(f"{name}, {'blended' if blend else 'sharp'}")
        for way, found in rows.items():
            pairs = zip(np.mean(found, 0), np.max(found, 0), strict=True)
            print(
                f"  {way:14}" + "".join(f"{f'{a:.1f} ({b:.1f})':>14}" for a, b in pairs), flush=True
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
