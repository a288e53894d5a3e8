"""Simulated specimens for training the detector "cells": clean light, and a label for each object.

The outline of a label is where the detector is to draw a line. A membrane lies between two labels,
and a filament is a very thin label, so each gets one line.
"""

import numpy as np
from scipy import ndimage, spatial

SIDE = 224


def log_uniform(random, low, high, size=None):
    """Numbers whose logarithms are evenly spread."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def clouds(random, sigma):
    """Smooth noise with a standard deviation of 1."""
    spectrum = np.fft.rfft2(random.normal(size=(SIDE, SIDE)))
    noise = np.fft.irfft2(ndimage.fourier_gaussian(spectrum, sigma, SIDE))
    return (noise - noise.mean()) / noise.std()


def _warped_grid(random, size):
    """Each pixel's position, ``(rows, columns, 2)``, bent on the scale of an object's `size`."""
    bend = random.uniform(0.02, 0.1) * size
    bends = [bend * clouds(random, min(size / 2, 30)) for _ in range(2)]
    return np.moveaxis(np.indices((SIDE, SIDE)) + bends, 0, -1)


def _scattered(random, distance, tries):
    """Random points, no two of which are nearer than `distance`."""
    points = np.empty((0, 2))
    for point in random.uniform(0, SIDE, (tries, 2)):
        if not len(points) or np.hypot(*(points - point).T).min() > distance:
            points = np.vstack([points, point])
    return points


def nuclei(random):
    """Textured ellipses, some crowded so that they touch, over the haze of other planes."""
    radius = log_uniform(random, 3.5, 32)
    tries = int((SIDE / radius) ** 2 * log_uniform(random, 0.03, 0.6)) + 3
    centres, grid = _scattered(random, 1.6 * radius, tries), _warped_grid(random, radius)
    nearest, second = np.full((2, SIDE, SIDE), 9.0)  # In radii of the nucleus.
    labels = np.zeros((SIDE, SIDE), int)
    for label, centre in enumerate(centres, 1):
        box = tuple(slice(max(int(c - 2.5 * radius), 0), int(c + 2.5 * radius)) for c in centre)
        turned = (grid[box] - centre) @ [1, 1j] * np.exp(2j * np.pi * random.random())
        long, short = radius * random.uniform((0.9, 0.65), (1.4, 1.05))
        distance = np.hypot(turned.real / long, turned.imag / short)
        second[box] = np.minimum(second[box], np.maximum(distance, nearest[box]))
        labels[box][distance < np.minimum(nearest[box], 1)] = label
        nearest[box] = np.minimum(nearest[box], distance)
    levels = np.r_[0, np.exp(random.normal(0, random.uniform(0.1, 0.5), len(centres)))]
    dome = (1 - random.uniform(0, 0.8) * nearest**2).clip(0)
    gap = 1 - random.uniform(0.2, 0.7) * np.exp(-(((second - nearest) * radius / 2.5) ** 2))
    chromatin = np.exp(random.uniform(0, 0.35) * clouds(random, log_uniform(random, 0.8, 3)))
    light = levels[labels] * dome * gap * chromatin
    haze = ndimage.gaussian_filter(light, radius) * np.exp(0.4 * clouds(random, radius))
    blur = random.uniform(0.5, min(0.6 + radius / 5, 3))
    return ndimage.gaussian_filter(light, blur) + log_uniform(random, 0.03, 1.5) * haze, labels


def membranes(random):
    """A sheet of cells with bright membranes; or with dark ones, as electron microscopes show."""
    size = log_uniform(random, 14, 80)
    centres = _scattered(random, 0.6 * size, int(2 * (SIDE / size) ** 2) + 6)
    distances, cells = spatial.KDTree(centres).query(_warped_grid(random, size / 2), 2)
    apart = np.linalg.norm(centres[cells[..., 0]] - centres[cells[..., 1]], axis=-1)
    to_wall = (distances[..., 1] ** 2 - distances[..., 0] ** 2) / (2 * apart)
    present = random.random(len(centres)) < random.choice([1, 1, 0.6])
    width = random.uniform(0.6, min(size / 12, 3.2))
    walls = np.exp(-0.5 * (to_wall / width) ** 2) * present[cells].any(-1)
    walls *= np.exp(random.uniform(0.1, 0.5) * clouds(random, log_uniform(random, 2, 15)))
    inside = (random.uniform(0, log_uniform(random, 0.05, 0.7), len(centres)) * present)[cells]
    grain = np.exp(random.uniform(0.1, 0.5) * clouds(random, log_uniform(random, 1, 4)))
    light = ndimage.gaussian_filter(walls + inside[..., 0] * grain, random.uniform(0.4, 1.2))
    labels = (cells[..., 0] + 1) * present[cells[..., 0]]
    return (np.exp(-1.5 * light) if random.random() < 0.2 else light), labels


def spots(random):
    """Points of light, blurred by the optics, on a cloudy background."""
    sigma = random.uniform(1, 3)
    centres = _scattered(random, 4 * sigma, int(log_uniform(random, 10, 300)))
    distance, spot = spatial.KDTree(centres).query(np.moveaxis(np.indices((SIDE, SIDE)), 0, -1))
    light = log_uniform(random, 0.3, 1, len(centres))[spot] * np.exp(-0.5 * (distance / sigma) ** 2)
    return light + _background(random), (spot + 1) * (distance < 1.4 * sigma)


def filaments(random):
    """Thin, bending fibres that cross each other."""
    light = np.zeros((SIDE, SIDE))
    for _ in range(int(log_uniform(random, 3, 30))):
        turns = ndimage.gaussian_filter1d(random.normal(0, 0.06, random.integers(60, 500)), 8)
        path = np.cumsum(0.5 * np.exp(1j * (turns.cumsum() + random.uniform(0, 7))))
        points = (np.c_[path.real, path.imag] + random.uniform(0, SIDE, 2)).astype(int)
        points = points[((points >= 0) & (points < SIDE)).all(1)]
        light[tuple(points.T)] = random.uniform(0.3, 1)
    sigma = random.uniform(0.8, 2)
    blurred = ndimage.gaussian_filter(light, sigma) * sigma * 2.5
    return blurred + _background(random), ndimage.maximum_filter(light > 0, 2).astype(int)


def empty(random):
    """A field with uneven light, and nothing in it."""
    return 1 + log_uniform(random, 0.001, 0.1) * clouds(random, 40), np.zeros((SIDE, SIDE), int)


def _background(random):
    return log_uniform(random, 0.01, 0.3) * np.exp(0.4 * clouds(random, 15))
