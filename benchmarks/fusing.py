"""Fusing tiles as stitchers do, to make mosaics whose truth is known."""

import numpy as np


def fused(tiles, corners, blend):
    """Later tiles cover earlier ones; or, with `blend`, each fades linearly towards its rim."""
    corners = np.asarray(corners) - np.min(corners, 0)
    size, channels = tiles[0].shape[:2], tiles[0].shape[2:]
    shape = tuple(corners.max(0) + size)
    total, weights = np.zeros((2, *shape, *channels), np.float32)
    ramps = (np.minimum(np.arange(1, n + 1), np.arange(n, 0, -1)) for n in size)
    weight = np.outer(*ramps).reshape(*size, *[1] * len(channels)).astype(np.float32)
    for tile, corner in zip(tiles, corners, strict=True):
        box = tuple(map(slice, corner, corner + size))
        if blend:
            total[box] += weight * tile
            weights[box] += weight
        else:
            total[box], weights[box] = tile, 1
    return total / np.maximum(weights, 1)


def shaded_tiles(picture, random, counts=(5, 7), *, gains=0.02):
    """Tiles of a picture that overlap by 10 to 20 %, their corners, and the part they cover."""
    overlap, counts = random.uniform(0.1, 0.2), np.array(counts)
    spans = counts + (counts > 1) * overlap / (1 - overlap)
    pitch = ((np.array(picture.shape[:2]) - 2) / spans).astype(int)
    size = np.where(counts > 1, pitch / (1 - overlap), pitch).astype(int)
    index = np.indices(counts).reshape(2, -1).T
    corners = index * pitch
    y, x = (np.linspace(-0.5, 0.5, n) + random.uniform(-0.12, 0.12) for n in size)
    shading = np.exp(-random.uniform(0.9, 1.4) * np.add.outer(y**2, x**2))
    shading = shading.reshape(*size, *[1] * (picture.ndim - 2))
    tiles = [
        picture[*map(slice, corner, corner + size)] * shading * np.exp(random.normal(0, gains))
        for corner in corners
    ]
    return np.float32(tiles), corners, picture[*map(slice, corners.min(0), corners.max(0) + size)]


def strip_gains(shape, random, blend, *, slope=0.0, uneven=0.0, count=8):
    """The gain at each pixel of a scan in strips, whose steps differ by a share `uneven`."""
    pitch = shape[1] / count
    steps = pitch * (1 + random.uniform(-uneven, uneven, count + 3))
    width, centre = pitch * (1.15 + uneven), random.uniform(0.35, 0.65)
    y, x = np.indices(shape, np.float32)
    total, weights = np.zeros((2, *shape), np.float32)
    for start in np.cumsum(steps) - random.uniform(2, 3) * pitch:
        across = (x - slope * (y - shape[0] / 2) - start) / width
        weight = (0.5 - np.abs(across - 0.5)).clip(0)
        gain = np.exp(random.normal(0, 0.02) - 1.2 * (across.clip(0, 1) - centre) ** 2)
        if not blend:
            total[weight > 0] = weights[weight > 0] = 0
        total += weight * gain
        weights += weight
    return total / weights
