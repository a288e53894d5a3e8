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
