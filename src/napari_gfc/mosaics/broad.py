"""The broad shape of the shading: polynomials, fitted to the tiles' gradients."""

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import trust
from napari_gfc.mosaics.slopes import Slopes, cell_gradient

_DEGREE = 6
_GLOW_DOUBT = 5.0
_DOUBT = 2.5  # The noise is counted this many times: a false shading is worse than a weak one.


def broad_shading(slopes: Slopes, glow: bool) -> Values:
    """The vignetting, and the glow if that is asked for, as ``(2, rows, columns)``."""
    basis, degrees = _polynomials(slopes.weights.sum((0, 1)) > 0)
    design = np.nan_to_num(cell_gradient(basis)).reshape(len(basis), -1)
    factors = [np.ones_like(slopes.dimness), slopes.dimness][: 1 + glow]
    maps = np.zeros((2, *basis.shape[1:]))
    terms = _fit(slopes.values, slopes.weights, factors, design, degrees)
    maps[: len(factors)] = np.tensordot(terms, basis, 1)
    return maps


def _polynomials(seen: Values) -> tuple[Values, Values]:
    """Legendre's over the cells that were seen, level beyond them; and their degrees."""
    lines = []
    for shadow in seen.sum(1), seen.sum(0):
        first, last = np.flatnonzero(shadow)[[0, -1]]
        place = (np.arange(len(shadow)) - (first + last) / 2) / ((last - first + 1) / 2)
        lines.append(legendre.legvander(place.clip(-1.05, 1.05), _DEGREE).T)
    pairs = [(i, degree - i) for degree in range(1, _DEGREE + 1) for i in range(degree + 1)]
    return np.array([np.outer(lines[0][i], lines[1][j]) for i, j in pairs]), np.sum(pairs, 1)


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
    glow = group > _DEGREE
    if np.sum(terms[glow] ** 2) < _GLOW_DOUBT * noise[glow].sum():
        kept[_DEGREE + 1 :] = 0
    return (terms * kept[group] @ whiten).reshape(len(factors), -1)
