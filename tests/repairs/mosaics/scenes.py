"""Mosaics made from a known image."""

import numpy as np
from scipy import ndimage


def specimen(shape, seed=0):
    """Texture at two scales, with shot noise."""
    random = np.random.default_rng(seed)
    layers = (ndimage.gaussian_filter(random.normal(size=shape), s) * s for s in (2, 8))
    return random.poisson(3000 * np.exp(0.25 * sum(layers))).astype(np.float32)


def stitched(
    counts=(5, 5),
    pitch=(60, 60),
    *,
    shear=0,
    overlap=0,
    wander=0,
    backwards=False,
    gains=0.1,
    seed=0,
):
    """The mosaic, the truth and the labels. Later tiles cover earlier ones; the rest is 0."""
    random, size = np.random.default_rng(seed), np.add(pitch, overlap)
    rows, columns = np.indices(counts)
    corners = np.array([pitch[0] * rows + shear * columns, pitch[1] * columns - shear * rows])
    corners += random.integers(-wander, wander + 1, corners.shape)
    corners -= corners.min((1, 2), keepdims=True)
    truth = specimen(corners.max((1, 2)) + size, seed)
    y, x = (np.linspace(-0.5, 0.5, n) for n in size)
    vignetting = 1 - 0.8 * np.add.outer((y - 0.1) ** 2, x**2)
    mosaic, labels = np.zeros_like(truth), np.zeros(truth.shape, np.int32)
    for number, index in list(enumerate(np.ndindex(counts), 1))[:: -1 if backwards else 1]:
        box = tuple(map(slice, corners[:, *index], corners[:, *index] + size))
        mosaic[box] = truth[box] * vignetting * np.exp(random.normal(0, gains))
        labels[box] = number
    return mosaic, truth, labels


def fused(blend, *, jitter=0, stagger=0, gains=0.02, vignetting=1.2):
    """5 × 6 tiles of 96², 80 pixels apart, pasted or feathered; and the truth."""
    random, (rows, columns) = np.random.default_rng(1), np.indices((5, 6)).reshape(2, -1)
    corners = np.c_[80 * rows, 80 * columns + stagger * (rows % 2)]
    corners += random.integers(-jitter, jitter + 1, corners.shape)
    corners -= corners.min(0)
    truth, place = specimen(corners.max(0) + 96), np.linspace(-0.5, 0.5, 96)
    shading = np.exp(-vignetting * np.add.outer((place - 0.05) ** 2, (place - 0.03) ** 2))
    feather = np.outer(*[(0.51 - np.abs(place)).clip(max=0.2)] * 2)
    total, weights = np.zeros((2, *truth.shape), np.float32)
    for corner in corners:
        box = tuple(map(slice, corner, corner + 96))
        total[box] = blend * total[box] + feather * shading * np.exp(random.normal(0, gains))
        weights[box] = blend * weights[box] + feather
    return truth * total / weights.clip(1e-9), truth


def strips(blend, *, slope=0.0, uneven=0.0):
    """The gains of a scan of 400 × 640 in strips that are about 80 pixels apart."""
    steps = 80 * (1 + np.random.default_rng(1).uniform(-uneven, uneven, 12))
    y, x = np.indices((400, 640))
    total, weights = np.zeros((2, *y.shape))
    for start in np.cumsum(steps) - 210:
        across = (x - slope * y - start) / (80 * (1.15 + uneven))
        weight = (0.5 - np.abs(across - 0.5)).clip(0)
        kept = blend | (weight == 0)
        total = kept * total + weight * np.exp(-1.2 * (across.clip(0, 1) - 0.6) ** 2)
        weights = kept * weights + weight
    return total / weights
