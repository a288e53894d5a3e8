"""Sample layers, made from pictures that scikit-image ships. Nothing is downloaded."""

from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data

LayerData = tuple[Any, dict[str, Any], str]

_MICROMETRES = {"units": ("um", "um", "um"), "axis_labels": ("z", "y", "x")}


def blend() -> list[LayerData]:
    """Galaxies from the Hubble deep field, for the dusk sky over a launch pad."""
    # With its sky made black, the deep field brings no grain into the smooth dusk.
    deep_field = data.hubble_deep_field()[20:225, 205:580].astype(float)
    lit = (ndimage.gaussian_filter(deep_field.max(-1), 0.8)[..., None] / 20 - 1.5).clip(0, 1)
    deep_field = ((deep_field - 25).clip(0) * 1.1 * lit).round().astype(np.uint8)
    rows, columns = np.indices(deep_field.shape[:2])
    oval = np.hypot((rows - 102) / 90, (columns - 180) / 165) < 1
    # A rim that cut through a galaxy would leave a shadow, so it goes round them.
    galaxies, _ = ndimage.label(ndimage.binary_dilation(deep_field.any(-1), iterations=2))
    mask = oval | ((galaxies > 0) & np.isin(galaxies, galaxies[oval]))
    place = {"translate": (2, 330), "scale": (0.58, 0.58)}
    return [
        (data.rocket(), {"name": "launch pad"}, "image"),
        (deep_field, {"name": "galaxies", **place}, "image"),
        (mask.astype(np.uint8), {"name": "galaxies mask", "opacity": 0.25, **place}, "labels"),
    ]


def photograph() -> list[LayerData]:
    """A photograph with texture and outlines."""
    return [(data.astronaut(), {"name": "astronaut"}, "image")]


def scratched() -> list[LayerData]:
    """A photograph with a scratch, three specks of dust and a blot, to retouch."""
    photograph = data.coffee()
    rows, columns = np.indices(photograph.shape[:2])
    scratch = (np.abs(rows - 45 - (columns - 430) * 0.6) < 1.5) & (np.abs(columns - 500) < 70)
    photograph[scratch] = 245, 240, 230
    for row, column, radius in ((60, 70, 3), (150, 285, 3), (340, 40, 4), (320, 540, 16)):
        photograph[np.hypot(rows - row, columns - column) <= radius] = 25, 25, 45
    return [(photograph, {"name": "coffee"}, "image")]


def _tissue() -> Any:
    """A stained section, bright on dark like a fluorescence image."""
    return 300 + 12 * (255 - data.immunohistochemistry().mean(-1))


def _counted(light: Any) -> Any:
    return np.random.default_rng(0).poisson(light).astype(np.uint16)


def stack() -> list[LayerData]:
    """A simulated confocal stack of cells, textured by a stained section, with its labels."""
    random, spacing = np.random.default_rng(1), (1.5, 0.5, 0.5)
    z, y, x = np.indices((24, 256, 256), sparse=True)
    labels, light = np.zeros((24, 256, 256), np.uint8), np.full((24, 256, 256), 150.0)
    tissue = _tissue()
    for label, cell in enumerate(np.ndindex(3, 3), 1):
        centre = random.uniform(9, 14), *(np.multiply(cell, 80) + random.uniform(38, 58, 2))
        radii = random.uniform(10, 15, 3) / spacing
        inside = (
            sum(((i - c) / r) ** 2 for i, c, r in zip((z, y, x), centre, radii, strict=True)) < 1
        )
        labels[inside] = label
        light += inside * tissue[y + 4 * z + 15 * label, x + 3 * z] * random.uniform(0.5, 1)
    keywords = {"scale": spacing, **_MICROMETRES}
    image = _counted(ndimage.gaussian_filter(light, (0.6, 0.8, 0.8)))
    return [
        (image, {"name": "cells", **keywords}, "image"),
        (labels, {"name": "cell labels", "opacity": 0.3, **keywords}, "labels"),
    ]


def nuclei() -> list[LayerData]:
    """Simulated nuclei in dim light, some of which touch, with their true labels (hidden)."""
    random, shape = np.random.default_rng(6), (384, 384)
    centres: list[complex] = []
    for centre in random.uniform(12, 372, (130, 2)) @ [1, 1j]:
        if all(abs(centre - other) > 21 for other in centres):
            centres.append(centre)
    y, x = np.indices(shape)
    turned = [(y + 1j * x - c) * np.exp(1j * random.uniform(0, np.pi)) for c in centres]
    # Each pixel's distance from each nucleus, in units of that nucleus's radius.
    distances = np.array([np.hypot(t.real / 14, t.imag / random.uniform(9, 12)) for t in turned])
    nearest = distances.min(0)
    labels = np.where(nearest < 1, distances.argmin(0) + 1, 0).astype(np.uint8)
    levels = np.r_[0, random.uniform(6, 13, len(centres))]
    chromatin = 1 + ndimage.gaussian_filter(random.normal(0, 0.8, shape), 1.5)
    photons = ndimage.gaussian_filter(levels[labels] * (1 - 0.5 * nearest**3) * chromatin, 1) + 0.7
    counts = 100 + 40.0 * _counted(photons) + random.normal(0, 25, shape)
    return [
        (counts.clip(0).astype(np.uint16), {"name": "noisy nuclei"}, "image"),
        (labels, {"name": "true nuclei", "visible": False}, "labels"),
    ]


def mosaic() -> list[LayerData]:
    """A section as five by five tiles, each vignetted and of its own brightness."""
    tissue, pitch = ndimage.zoom(_tissue(), 2, order=3)[:1000, :1000], 200
    across = np.linspace(-1, 1, pitch)
    shading = np.tile(1 - 0.2 * np.add.outer((across - 0.2) ** 2, across**2), (5, 5))
    gains = np.kron(np.random.default_rng(2).uniform(0.85, 1.15, (5, 5)), np.ones((pitch, pitch)))
    return [(_counted(tissue * shading * gains), {"name": "mosaic"}, "image")]


def flicker() -> list[LayerData]:
    """A section that drifts under a lamp that flickers unevenly."""
    tissue, random = _tissue(), np.random.default_rng(3)
    y, x = np.indices((256, 256), sparse=True)
    planes = [
        tissue[t : t + 256, 100:356]
        * np.exp(level + down * (y / 256 - 0.5) + across * (x / 256 - 0.5))
        for t, (level, down, across) in enumerate(random.normal(0, 0.17, (40, 3)))
    ]
    return [
        (
            _counted(np.stack(planes)),
            {"name": "flickering", "axis_labels": ("t", "y", "x")},
            "image",
        )
    ]


def stripes() -> list[LayerData]:
    """A section in a light sheet that comes from the upper left, with shadows behind obstacles."""
    random = np.random.default_rng(5)
    obstacles = random.random((640, 640)) * (random.random((640, 640)) < 0.002)
    shadows = ndimage.gaussian_filter1d(obstacles.cumsum(1), 1, 0)
    shadows = ndimage.rotate(shadows - shadows.mean(0), -8, reshape=False)[64:-64, 64:-64]
    return [(_counted(_tissue() * np.exp(-0.5 * shadows)), {"name": "striped"}, "image")]


def slopes() -> list[LayerData]:
    """The two slopes of a cell's quantitative phase image, with noise."""
    phase, pixel = ndimage.gaussian_filter(data.cell() / 50, 1.5), 0.107
    noise = np.random.default_rng(4).normal(0, 0.02, (2, *phase.shape))
    down, across = (np.gradient(phase, pixel) + noise).astype(np.float32)
    keywords = {"scale": (pixel, pixel), "units": ("um", "um")}
    return [
        (down, {"name": "slope down", **keywords}, "image"),
        (across, {"name": "slope across", **keywords}, "image"),
    ]


def curves() -> list[LayerData]:
    """Four curves that diffuse into a sunset."""
    x = np.linspace(0, 511, 40)
    paths = [
        np.stack([y + swing * np.sin(x / length), x], 1)
        for y, swing, length in ((15, 4, 90), (330, 22, 70), (440, 25, -110))
    ]
    keywords = {
        "name": "sunset",
        "shape_type": ["path", "path", "path", "ellipse"],
        "edge_color": ["#141a4d", "#ff8040", "#27305e", "#ffb85c"],
        "face_color": ["#27307a", "#5b3a70", "#0b1030", "#fff6cf"],
        "edge_width": 2,
    }
    return [([*paths, np.array([[235, 330], [42, 42]])], keywords, "shapes")]
