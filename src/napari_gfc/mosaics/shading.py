"""The shading that all tiles share, from the gradient that they have in common.

A tile shows ``exp(s) (specimen + e)``: vignetting ``s``, and a glow ``e`` that does not grow
with the specimen, such as stray light or a camera's offset. So the gradient of its levels is
``∇s + ∇e exp(s) / tile``, plus the specimen's own, which differs from tile to tile and counts as
noise. The fit integrates that gradient, and keeps only as much as the tiles agree on.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, ndimage

from napari_gfc.mosaics.lighting import Lighting
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import mean, median, ratio, trust

_DEGREE = 8
_ROUNDS = 4
_DOUBT = 2.5  # The noise is counted this many times: a false shading is worse than a weak one.
_LEAST_TILES = 3


def shared_shading(light: Values, lighting: Lighting) -> Values:
    """``s`` and ``e`` on the cells of ``(tiles, rows, columns)``, each up to a constant."""
    levels = lighting.level(light)
    levels[:, (~np.isnan(levels)).sum(0) < _LEAST_TILES] = np.nan
    maps = np.zeros((2, *levels.shape[1:]))
    slopes = _gradient(levels)
    if not np.nan_to_num(slopes).any():
        return maps
    basis, degrees = _polynomials(~np.isnan(levels).all(0))
    design = np.nan_to_num(_gradient(basis)).reshape(len(basis), -1)
    for turn in range(_ROUNDS):
        dimness = _dimness(levels - maps[0]) if lighting.gain else np.zeros_like(slopes)
        common = _gradient(maps)
        weights = _weights(slopes - common[0] - dimness * common[1])
        factors = [np.ones_like(dimness), dimness][: 1 + (lighting.gain and turn > 0)]
        fitted = _fit(np.nan_to_num(slopes), weights, factors, design, degrees)
        maps[: len(factors)] = np.tensordot(fitted, basis, 1)
    return maps


def _gradient(values: Values) -> Values:
    """``(..., 2, rows, columns)``, with NaN for the links that lead out."""
    return np.stack([np.diff(values, axis=axis, append=np.nan) for axis in (-2, -1)], -3)


def _dimness(levels: Values) -> Values:
    """``exp(−level)`` in the middle of each link."""
    return np.nan_to_num(np.exp(-levels[:, None] - _gradient(levels) / 2))


def _polynomials(seen: Values) -> tuple[Values, Values]:
    """Legendre's over the cells that were seen, level beyond them; and their degrees."""
    lines = []
    for shadow in seen.any(1), seen.any(0):
        first, last = np.flatnonzero(shadow)[[0, -1]]
        place = (np.arange(len(shadow)) - (first + last) / 2) / ((last - first + 1) / 2)
        lines.append(legendre.legvander(place.clip(-1.05, 1.05), _DEGREE).T)
    pairs = [(i, degree - i) for degree in range(1, _DEGREE + 1) for i in range(degree + 1)]
    return np.array([np.outer(lines[0][i], lines[1][j]) for i, j in pairs]), np.sum(pairs, 1)


def _weights(residuals: Values) -> Values:
    """One over the local variance: where the specimen is flat, the shading is seen best."""
    squares = mean(residuals**2, 1)
    known = ~np.isnan(squares)
    blurred = (ndimage.uniform_filter(a, (1, 3, 3)) for a in (np.nan_to_num(squares), known * 1.0))
    variance = ratio(*blurred).clip(0)
    floor = 0.1 * median(variance[known]) + 1e-4 * variance[known].mean()
    return ratio(1, variance + floor)[:, None] * ~np.isnan(residuals)


def _fit(
    slopes: Values, weights: Values, factors: list[Values], design: Values, degrees: Values
) -> Values:
    """Weighted least squares, with each degree shrunk by how much the tiles disagree on it."""
    slopes, weights, *factors = (a.reshape(len(a), -1) for a in (slopes, weights, *factors))
    normal = np.block(
        [[design * (weights * f * g).sum(0) @ design.T for g in factors] for f in factors]
    )
    normal += np.diag(1e-6 * normal.diagonal() + (normal.diagonal() == 0))
    # In this basis each term holds only what the terms before it cannot explain.
    whiten = linalg.solve_triangular(np.linalg.cholesky(normal), np.eye(len(normal)), lower=True)

    def votes(values: Values) -> Values:
        return np.hstack([weights * f * values @ design.T for f in factors]) @ whiten.T

    terms = votes(slopes).sum(0)
    fields = (terms @ whiten).reshape(len(factors), -1) @ design
    noise = (votes(slopes - sum(f * g for f, g in zip(factors, fields, strict=True))) ** 2).sum(0)
    group = np.concatenate([degrees + k * _DEGREE for k in range(len(factors))])
    kept = trust(np.bincount(group, terms**2), _DOUBT * np.bincount(group, noise))
    return (terms * kept[group] @ whiten).reshape(len(factors), -1)
