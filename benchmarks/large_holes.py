"""The texture fill of twenty large holes in camera photographs, beside OpenCV's SHIFTMAP.

    python -m benchmarks.large_holes FOLDER [--sheets OUT] [--only NAME ...]

FOLDER holds `photos` and `formats/cameras`. No number tells whether a removal looks right, so
`--sheets` writes a picture for each hole: the photograph, our fill and SHIFTMAP's, whole above and
at 100 % below. SHIFTMAP takes about 20 s for each.
"""

import argparse
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from skimage import draw

import napari_gfc as gfc
from benchmarks.checks import require_equal
from benchmarks.retouching import gradient_energy, shift_map, timed
from benchmarks.timing import THREADS
from napari_gfc.files import read_image

CAR_PARK, STREET = "formats/cameras/phone_p3_gain_map.jpg", "formats/cameras/phone.heif"
PIER, TOMB = "photos/sunset_by_the_pier.jpg", "photos/DFM_4209.jpg"
DAHLIA, WISTERIA = "photos/tj_holowaychuk.jpg", "photos/iphone_hdr_NO.jpg"
PANEL = 460, 400


def oval(x, y, across, down):
    """The corners of an ellipse with these radii."""
    angles = np.linspace(0, 2 * np.pi, 200)
    return np.stack([y + down * np.sin(angles), x + across * np.cos(angles)], 1)


def box(x, y, across, down):
    """The corners of a rectangle with these half sides."""
    return np.add((y, x), np.multiply((down, across), [(-1, -1), (-1, 1), (1, 1), (1, -1)]))


HOLES = {
    "pole": (CAR_PARK, np.array([(0, 3155), (0, 3275), (2660, 3636), (2660, 3516)])),
    "hedge": (CAR_PARK, oval(1850, 2620, 190, 170)),
    "jetty": (PIER, box(2215, 1950, 330, 200)),
    "island": (PIER, box(2850, 1580, 450, 130)),
    "rail": (PIER, oval(1750, 2600, 220, 220)),
    "window": (TOMB, oval(975, 1570, 110, 130)),
    "skyline": (TOMB, oval(1400, 300, 300, 150)),
    "bud": (DAHLIA, oval(1760, 2260, 190, 170)),
    "car": (STREET, box(140, 2725, 240, 230)),
    "towers": (STREET, oval(3000, 1910, 330, 110)),
    "cloud": (CAR_PARK, oval(900, 1630, 450, 150)),
    "tree": (CAR_PARK, oval(370, 2200, 290, 450)),
    "building": (CAR_PARK, oval(3750, 1950, 130, 130)),
    "horizon": (PIER, oval(4200, 1640, 400, 180)),
    "planks": (PIER, oval(2800, 2900, 300, 300)),
    "column": (TOMB, oval(1800, 1600, 200, 200)),
    "sprig": (WISTERIA, oval(2950, 550, 190, 140)),
    "branch": (WISTERIA, oval(2600, 2150, 150, 150)),
    "kerb": (STREET, oval(3500, 3080, 260, 200)),
    "traffic": (STREET, box(2215, 2390, 125, 110)),
}


def surroundings(image, corners):
    """The image and the hole's mask, cut to a margin of twice the hole's width."""
    margin = 24 + 2 * np.ptp(corners, axis=0).min()
    low, high = np.int_([corners.min(0) - margin, corners.max(0) + margin]).clip(0)
    image = image[low[0] : high[0], low[1] : high[1], :3]
    return np.ascontiguousarray(image), draw.polygon2mask(image.shape[:2], corners - low)


def sheet(pictures, mask):
    """The pictures side by side: around the whole hole, and its middle at 100 %."""
    places = np.argwhere(mask)[:, ::-1]
    middle, whole = places.mean(0), max(1.3 * (np.ptp(places, axis=0) / PANEL).max(), 1)
    rows = []
    for reduction in whole, 1:
        half = np.multiply(PANEL, reduction / 2)
        bounds = (*(middle - half), *(middle + half))
        rows.append(np.hstack([Image.fromarray(p).crop(bounds).resize(PANEL) for p in pictures]))
    return Image.fromarray(np.vstack(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sheets", type=Path)
    parser.add_argument("--only", nargs="+", choices=HOLES, default=HOLES)
    options = parser.parse_args()
    cv2.setNumThreads(THREADS)
    gfc.heal(np.eye(99), np.pad(np.ones((33, 33)), 33), fill="texture")  # Load the code.
    print(f"{'':12}{'Energy: ours':>14}{'SHIFTMAP':>10}{'Seconds':>10}{'SHIFTMAP':>10}")
    for name in options.only:
        path, corners = HOLES[name]
        image, mask = surroundings(np.asarray(read_image(options.folder / path).data), corners)
        damaged = image * ~mask[..., None]
        ours, seconds = timed(lambda *both: gfc.heal(*both, fill="texture"), damaged, mask)
        peer, theirs = timed(shift_map, damaged, mask)
        require_equal(name, ours[~mask], image[~mask], limit=0)
        energies = [gradient_energy(e, mask) / gradient_energy(image, mask) for e in (ours, peer)]
        times = f"{seconds:10.2f}{theirs / seconds:9.0f}×"
        print(f"{name:12}{energies[0]:14.2f}{energies[1]:10.2f}{times}", flush=True)
        if options.sheets:
            options.sheets.mkdir(parents=True, exist_ok=True)
            sheet([image, ours, peer], mask).save(options.sheets / f"{name}.png")
