"""A frozen corpus of mosaics with known tiles, and of pictures that are no mosaics.

Everything follows from the seeds and the data folder. The two halves share no source picture.
The finder's constants are chosen on ``"tuning"``, and its figures are reported on ``"held out"``.
Changing a case makes the scores in ``corpus_release.json`` useless, so add kinds instead.
"""

import functools
import io
import zlib
from dataclasses import dataclass

import imageio.v3 as iio
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

HALVES = "tuning", "held out"
SPECIMENS = 8  # Of each kind of mosaic, in each half.
_SHAPE = 440, 600

TILES = {
    "grid": {},
    "sheared": {"shear": 0.03},
    "jittered": {"jitter": 6},
    "staggered": {"stagger": 0.5, "jitter": 2},
    "3 x 3": {"counts": (3, 3)},
    "unshaded grid": {"vignetting": 0, "gains": 0.1},
    "unshaded, jittered": {"vignetting": 0, "gains": 0.15, "jitter": 5},
}
STRIPS = {
    "strips": {},
    "slanted strips": {"slope": 0.045},
    "uneven strips": {"uneven": 0.15},
    "banded strips": {"bands": 0.03, "vignetting": 0.25, "slope": 0.02, "uneven": 0.02},
    "unshaded strips": {"vignetting": 0, "gains": 0.15},
}
_ONLY_SHARP = "unshaded grid", "unshaded, jittered", "unshaded strips"
MOSAICS = [
    *(f"{name}, sharp" for name in (*TILES, *STRIPS)),
    *(f"{name}, blended" for name in (*TILES, *STRIPS) if name not in _ONLY_SHARP),
    "real strip scan",
]
OTHERS = {"photographs": 60, "micrographs": 24, "JPEG blocks": 8, "enlarged": 4, "patterns": 6}


@dataclass(frozen=True)
class Case:
    """An image, the true label of each pixel, and the image without its faults, where known."""

    image: np.ndarray
    labels: np.ndarray | None = None
    truth: np.ndarray | None = None


def case(folder, half, kind, number):
    """One picture of the corpus. `kind` is one of `MOSAICS` or `OTHERS`."""
    random = np.random.default_rng([HALVES.index(half), zlib.crc32(kind.encode()), number])
    if kind in OTHERS:
        return Case(_other(folder, HALVES.index(half), kind, number, random))
    if kind == "real strip scan":
        return _real_strips(folder, random)
    name, _, seams = kind.rpartition(", ")
    picture = _specimen(folder, HALVES.index(half), number, random)
    if name in TILES:
        gain, labels = _tile_gains(random, seams == "blended", **TILES[name])
    else:
        gain, labels = _strip_gains(random, seams == "blended", **STRIPS[name])
    truth = picture[: gain.shape[0], : gain.shape[1]]
    arrays = random.poisson(truth * gain).astype(np.float32), labels, truth
    return Case(*(each.T.copy() if number % 3 == 2 else each for each in arrays))


@functools.cache
def _files(folder, pattern, half):
    """Every other file that is no label image."""
    return [f for f in sorted(folder.glob(pattern)) if "labels" not in f.name][half::2]


def _grey(file):
    picture = np.atleast_3d(iio.imread(file))[..., :3].mean(-1, dtype=np.float32)
    return picture * 255 / picture.max()


@functools.lru_cache(4)
def _photograph(file):
    image = Image.open(file)
    image.draft("L", (1200, 1200))
    return np.float32(image.convert("L").resize((900, 900 * image.height // image.width)))


_SOURCES = (
    "microscopy/em_vnc/raw/*",
    "microscopy/nuclei/fluorescence/*",
    "microscopy/nuclei/brightfield/*",
    "microscopy/fluo3d_cellfinder/*",
    "microscopy/nuclei/stained/*",
    "photos/*",
    "bsds500/images/val/*.jpg",
    "ecssd/*",
)


def _specimen(folder, half, number, random):
    """A part of a clean picture, enlarged if need be, in photons."""
    files = _files(folder, _SOURCES[number], half)
    file = files[random.integers(len(files))]
    picture = _photograph(file) if file.parent.name == "photos" else _grey(file)
    picture = picture.T if picture.shape[0] > picture.shape[1] else picture
    if (zoom := max(np.divide(_SHAPE, picture.shape))) > 1:
        size = [int(n * zoom) + 1 for n in picture.shape[::-1]]
        picture = np.float32(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC))
    top, left = random.integers(np.subtract(picture.shape, _SHAPE) + 1)
    return 200 + 12 * picture[top : top + _SHAPE[0], left : left + _SHAPE[1]].clip(0)


def _fused(shape, pieces, blend):
    """The gain and the label at each pixel, from each tile's box, gain and weight."""
    total, weights, best = np.zeros((3, *shape), np.float32)
    labels = np.zeros(shape, np.int32)
    for number, (box, gain, weight) in enumerate(pieces, 1):
        labels[box][weight > best[box] * blend] = number
        best[box] = np.maximum(best[box], weight)
        kept = blend | (weight == 0)
        total[box] = kept * total[box] + weight * gain
        weights[box] = kept * weights[box] + weight
    return total / weights.clip(1e-9), labels


def _tile_gains(
    random, blend, *, counts=None, jitter=0, stagger=0, shear=0, vignetting=1, gains=0.02
):
    counts = np.array(counts or random.integers([4, 5], [6, 8]))
    overlap = random.uniform(0.1, 0.2)
    spans = counts + overlap / (1 - overlap) + [0, stagger] + shear * counts[::-1]
    pitch = ((np.array(_SHAPE) - 2 * jitter - 2) / spans).astype(int)
    size, index = (pitch / (1 - overlap)).astype(int), np.indices(counts).reshape(2, -1).T
    corners = index * pitch + np.outer(index[:, 0] % 2, [0, int(stagger * pitch[1])])
    corners += np.int64(index[:, ::-1] * pitch * shear * [1, -1])
    corners += random.integers(0, 2 * jitter + 1, corners.shape)
    corners -= corners.min(0)
    y, x = (np.linspace(-0.5, 0.5, n) + random.uniform(-0.12, 0.12) for n in size)
    shading = np.exp(-vignetting * random.uniform(0.6, 1.4) * np.add.outer(y**2, x**2))
    weight = np.outer(*(np.minimum(np.arange(1, n + 1), np.arange(n, 0, -1)) for n in size))
    pieces = (
        (tuple(map(slice, at, at + size)), shading * np.exp(random.normal(0, gains)), weight)
        for at in corners
    )
    return _fused(corners.max(0) + size, pieces, blend)


def _strip_gains(random, blend, *, slope=0, uneven=0, bands=0, vignetting=1, gains=0.02):
    """With `bands`, each strip has two to four waves, which are stronger than its vignetting."""
    count, waves = random.integers(5, 7 if bands else 10), random.integers(2, 5)
    pitch, centre = _SHAPE[1] / count, random.uniform(0.35, 0.65)
    steps = pitch * (1 + random.uniform(-uneven, uneven, count + 5))
    width, (y, x) = pitch * (1.15 + uneven), np.indices(_SHAPE, np.float32)

    def strip(start):
        across = (x - slope * (y - _SHAPE[0] / 2) - start) / width
        level = random.normal(0, gains) - 1.2 * vignetting * (across.clip(0, 1) - centre) ** 2
        level += bands * np.sin(2 * np.pi * waves * across * width / pitch)
        return ..., np.exp(level), (0.5 - np.abs(across - 0.5)).clip(0)

    return _fused(_SHAPE, map(strip, np.cumsum(steps) - random.uniform(2, 3) * pitch), blend)


@functools.cache
def _scan(folder):
    return Image.open(folder / "microscopy/fused/oblique_stripe_2.jpg").convert("RGB")


def _real_strips(folder, random):
    """A reduced part of one channel of a real scan, whose strips are 427 pixels apart.

    There is only one such scan, so both halves take parts of it.
    """
    factor = int(random.integers(4, 7))
    box = np.int64([*random.integers([0, 0], [700, 1100]), *random.integers([3400, 2500], 3737)])
    image = np.float32(_scan(folder).reduce(factor, tuple(box.tolist())))[..., random.integers(3)]
    y, x = np.indices(image.shape) * factor + box[1::-1, None, None]
    return Case(image, np.int32((x - 0.051 * y) // 427) + 2)


def _other(folder, half, kind, number, random):
    if kind == "photographs":
        pattern = "ecssd/*" if number % 2 else "bsds500/images/test/*.jpg"
        return iio.imread(_files(folder, pattern, half)[number // 2])
    if kind == "micrographs":
        return random.poisson(_specimen(folder, half, number % 5, random)).astype(np.float32)
    if kind == "patterns":
        names = (
            ["brick", "page", "grass", "coins", "rocket", "cell"],
            ["text", "gravel", "logo", "coffee", "moon", "clock"],
        )
        return getattr(data, names[half][number])()
    picture = np.uint8(((_specimen(folder, half, number, random) - 200) / 12).clip(0, 255))
    if kind == "enlarged":
        return ndimage.zoom(picture[:140, :190], number % 2 + 3, order=0)
    Image.fromarray(picture).save(file := io.BytesIO(), "JPEG", quality=10 + 5 * number)
    return np.array(Image.open(file))
