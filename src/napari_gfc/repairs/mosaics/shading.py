"""The shading that all tiles share, from the gradient that they have in common.

A tile shows ``exp(s) (specimen + e)``: vignetting ``s``, and a glow ``e`` that does not grow
with the specimen, such as stray light or a camera's offset. So the gradient of its levels is
``∇s + ∇e exp(s) / tile``, plus the specimen's own, which differs from tile to tile and counts as
noise. Polynomials are fitted to that gradient for the broad shape; the rest, such as dust and
fringes, is integrated link by link. Each part is shrunk by a Wiener factor, whose noise is the
scatter between tiles.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import spsolve

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.links import (
    channel_shares,
    link_variance,
    links,
    pooled,
    zero_filled,
)
from napari_gfc.repairs.mosaics.sums import for_each, product
from napari_gfc.repairs.robust import median, ratio, wiener

_MIN_TILES = 3  # Fewer have no scatter that tells shading from the specimen.
_GLOW_CONTRAST = 2.0  # Only tiles this unequal in brightness tell a glow from vignetting.
_DEGREE = 6  # Of the polynomials. It holds any vignetting, and no dust.
_GROUP = 8  # Tiles that are weighed at once, which stay in the cache.
_SCALES = (1, 2, 4)  # In cells: the blurs that separate the frequency bands.
# Noise is counted this many times, because a false shading is worse than a weak one.
_BROAD_NOISE_MARGIN, _FINE_NOISE_MARGIN, _GLOW_NOISE_MARGIN = 2.5, 3.0, 5.0
_VIGNETTING_NOISE_MARGIN = 0.7  # For a tile that is darker at its rim, as nearly all are.


@dataclass(frozen=True)
class Slopes:
    """Arrays of shape ``(tiles, 2, rows, columns)``. A missing link has no weight."""

    values: Values
    weights: Values
    dimness: Values
    """``exp(s) / tile``: what turns the glow's gradient into a gradient of levels."""

    @classmethod
    def of(cls, values: Values, dimness: Values | None, maps: Values) -> "Slopes":
        """Gradients, weighted by how well `maps` explain them. `dimness` is ``1 / tile``."""
        maps = maps.astype(np.float32)
        common = links(maps)

        def weighed(tiles: slice) -> tuple[Values, Values]:
            residuals, own = values[tiles] - common[0], np.zeros((1, 1, 1, 1), np.float32)
            if dimness is not None:
                own = zero_filled(dimness[tiles] * np.exp(maps[0] + common[0] / 2))
                residuals -= own * common[1]
            return np.where(np.isnan(residuals), np.nan, link_variance(residuals)), own

        groups = [slice(start, start + _GROUP) for start in range(0, len(values), _GROUP)]
        variances, dims = zip(*for_each(weighed, groups, values.size), strict=True)
        known = ~np.isnan(variance := np.concatenate(variances))
        floor = float(0.1 * median(seen := variance[known][::3]) + 1e-4 * seen.mean())
        # Where the specimen is flat, the shading is seen best.
        weights = zero_filled(1 / (variance + floor)) if floor > 0 else np.zeros_like(variance)
        return cls(
            zero_filled(values), weights, dims[0] if dimness is None else np.concatenate(dims)
        )

    def beyond(self, maps: Values) -> Values:
        """What `maps` leave unexplained."""
        common = zero_filled(links(maps))
        return self.values - common[0] - self.dimness * common[1]

    def drift(self, maps: Values) -> Values:
        """The mean slope on each axis that `maps` leave, and its variance from tile to tile."""
        weights = self.weights.sum((2, 3))
        votes = ratio((self.weights * self.beyond(maps)).sum((2, 3)), weights.sum(0))
        scatter = votes - votes.sum(0) * ratio(weights, weights.sum(0))
        return np.array([votes.sum(0), (scatter**2).sum(0)])


@dataclass(frozen=True)
class Shading:
    """``s``, and any ``e exp(s)``, at each pixel of the frame; ``s`` and ``e`` have mean zero."""

    maps: Values
    corner: Values
    """Where the maps start in the frame."""
    tilt: Values
    """The slope of ``s`` on each axis. The steps at the seams correct it."""
    drift: Values
    """The slope that the tiles show beyond that, and its variance: ``(2, axes)``."""

    @classmethod
    def of(cls, levels: Values, frames: Frames, *, gain: bool) -> "Shading | None":
        """Estimate it from the levels ``(channels, tiles, *cells)``, if they show anything."""
        levels = np.where((~np.isnan(levels)).sum(1, keepdims=True) < _MIN_TILES, np.nan, levels)
        if min(frames.counts) < 4 or not (np.abs(links(levels)) > 0).any():
            return None
        seen = np.argwhere(~np.isnan(levels).all((0, 1)))
        first, last = seen.min(0), seen.max(0)
        maps, slopes = _fitted(levels[..., first[0] : last[0] + 1, first[1] : last[1] + 1], gain)
        if (axis := frames.unbroken) is not None:
            # All tiles show the same stretch of this axis, and so the specimen's trend along it.
            # Vignetting is even about the middle, and a strip has none along its length.
            profile = maps.mean(2 - axis, keepdims=True)
            odd = (profile - np.flip(profile, axis + 1)) / 2
            maps = (
                maps.mean(axis + 1, keepdims=True) + 0 * maps if frames.are_strips else maps - odd
            )
        cell = frames.size / frames.counts
        drift = slopes.drift(maps) / [cell, cell**2]

        low, high = (
            np.rint((end - frames.margins) * cell).astype(int) for end in (first - 1, last + 2)
        )
        for axis, margin in enumerate(frames.margins):
            knots = (np.arange(first[axis], last[axis] + 1) - margin + 0.5) * cell[axis]
            spline = make_interp_spline(knots, maps, min(2, len(knots) - 1), axis=axis + 1)
            maps = spline(np.arange(low[axis], high[axis]) + 0.5)
        frame = maps[:, *map(slice, (-low).clip(0), (frames.size - low).clip(2))]
        tilt = np.array([np.diff(frame[0], axis=axis).mean() for axis in range(2)])
        means = frame.mean((1, 2))
        if has_glow := maps[1].any():
            dim = np.exp(np.nanpercentile(levels[..., ::2, ::2], 10))
            maps[1] = ((maps[1] - means[1]) * np.exp(maps[0])).clip(-dim, dim)
        maps[0] -= means[0]
        return cls(np.ascontiguousarray(maps[: 1 + has_glow], np.float32), low, tilt, drift)

    def at(self, places: list[Values]) -> tuple[Values, Values | None]:
        """The vignetting, and the glow if there is one, at some places in the frame."""
        rows, columns = (
            (place - start).clip(0, length - 1)
            for place, start, length in zip(places, self.corner, self.maps.shape[1:], strict=True)
        )
        index = rows * self.maps.shape[2] + columns
        return self.maps[0].take(index), self.maps[1].take(index) if len(self.maps) > 1 else None


def _fitted(levels: Values, gain: bool) -> tuple[Values, Slopes]:
    """Each round weighs the tiles anew, by what the last one left unexplained."""
    brightness = median(levels.reshape(*levels.shape[:2], -1), 2)
    brightness -= median(brightness, 1)[:, None]
    glow = gain and np.ptp(np.nanpercentile(brightness, [15, 85])) > np.log(_GLOW_CONTRAST)
    gradients = links(levels)
    inverses = np.exp(-levels[:, :, None].astype(np.float32) - gradients / 2) if glow else None
    maps = np.zeros((2, *levels.shape[2:]))
    for turn in range(6 if glow else 3):
        if turn in (0, 2):  # Pooling is costly, and settles at once.
            expected = zero_filled(links(maps[0])) if turn else None
            shares = channel_shares(gradients, expected)
            values = pooled(gradients, shares)
            dimness = None if inverses is None else pooled(inverses, shares)
        maps = _broad_shading(Slopes.of(values, dimness, maps), glow and turn > 0)
    for _ in range(3):
        slopes = Slopes.of(values, dimness, maps)
        maps += (more := _fine_shading(slopes, maps))
        if not more.any():
            break
    return maps, slopes


def _broad_shading(slopes: Slopes, glow: bool) -> Values:
    """The vignetting, and the glow if that is asked for, as ``(2, rows, columns)``."""
    basis, degrees = _polynomials(slopes.weights.sum((0, 1)) > 0)
    design = zero_filled(links(basis)).reshape(len(basis), -1)
    factors = [np.ones((1, 1), np.float32), slopes.dimness][: 1 + glow]
    maps = np.zeros((2, *basis.shape[1:]))
    terms = _fit(slopes.values, slopes.weights, factors, design, degrees)
    maps[: len(factors)] = np.einsum("fk,kyx->fyx", terms, basis)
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
    weighted = [weights * f for f in factors]
    # Links that no tile shows are left out.
    seen = np.flatnonzero(weights.any(0))
    exact = design.take(seen, 1).astype(float)

    def block(pair: tuple[int, int]) -> Values:
        return product(exact * (weighted[pair[0]] * factors[pair[1]]).sum(0)[seen], exact.T)

    pairs = list(itertools.combinations_with_replacement(numbers := range(len(factors)), 2))
    blocks = dict(zip(pairs, for_each(block, pairs, weights.size), strict=True))
    normal = np.block([[blocks[min(i, j), max(i, j)] for j in numbers] for i in numbers])
    normal += np.diag(1e-6 * normal.diagonal() + (normal.diagonal() == 0))
    # In this basis each term holds only what the terms before it cannot explain.
    scales = 1 / np.sqrt(normal.diagonal())
    whiten = np.linalg.inv(np.linalg.cholesky(normal * np.outer(scales, scales))) * scales

    def votes(values: Values) -> Values:
        each = for_each(lambda own: product(own * values, design.T), weighted, weights.size)
        return product(np.hstack(each), whiten.T)

    terms = votes(slopes).sum(0)
    fields = product((terms @ whiten).reshape(len(factors), -1).astype(np.float32), design)
    noise = (votes(slopes - sum(f * g for f, g in zip(factors, fields, strict=True))) ** 2).sum(0)
    group = np.concatenate([degrees + k * _DEGREE for k in range(len(factors))])
    margins = np.full(group.max() + 1, _BROAD_NOISE_MARGIN)
    if (terms[group == 2][::2] < 0).all():  # Both y² and x² fall towards the rim.
        margins[2] = _VIGNETTING_NOISE_MARGIN
    kept = wiener(np.bincount(group, terms**2), margins * np.bincount(group, noise))
    glow = group > _DEGREE
    if np.sum(terms[glow] ** 2) < _GLOW_NOISE_MARGIN * noise[glow].sum():
        kept[_DEGREE + 1 :] = 0
    return (terms * kept[group] @ whiten).reshape(len(factors), -1)


def _fine_shading(slopes: Slopes, maps: Values) -> Values:
    """What to add to `maps`: a line through the tiles' slopes at each link, integrated."""
    residuals, weights = slopes.beyond(maps), slopes.weights
    field = np.zeros((2, *residuals.shape[1:]))
    field[0] = _common_slope(residuals, weights, np.ones(1))
    if maps[1].any():
        typical = ratio((weights * slopes.dimness).sum(0), weights.sum(0))
        field[1] = _common_slope(residuals - field[0], weights, slopes.dimness - typical)
        field[0] -= field[1] * typical
    return _integrated(field, weights.sum(0) > 0) if field.any() else np.zeros_like(maps)


def _common_slope(residuals: Values, weights: Values, factor: Values) -> Values:
    """The multiple of `factor` at each link, in the places and bands where the tiles agree."""
    information = weights * factor**2
    total = information.sum(0)
    damped = total + 0.02 * np.nan_to_num(median(total[total > 0]))
    votes, shares = ratio(weights * factor * residuals, damped), ratio(information, total)
    # Tiles that decide an estimate also hide their own noise from its scatter.
    scatter = ratio(votes - votes.sum(0) * shares, np.sqrt((1 - shares).clip(0.01)))
    rest = np.concatenate([votes.sum(0)[None], scatter], dtype=np.float32)
    field = np.zeros(votes.shape[1:])
    for scale in (*_SCALES, None):
        broader = _blurred(rest, scale) if scale else np.zeros_like(rest)
        band, rest = rest - broader, broader
        squares = (band**2).sum(1)
        window = 2 * (scale or _SCALES[-1])
        power, noise = _blurred(np.array([squares[0], squares[1:].sum(0)]), window)
        field += band[0] * wiener(power, _FINE_NOISE_MARGIN * noise)
    return field


def _blurred(values: Values, scale: float) -> Values:
    """``ndimage.gaussian_filter`` on the last two axes. On so few cells, matrices are quicker."""
    down, across = (_gaussian_matrix(length, scale) for length in values.shape[-2:])
    return product(down, product(values, across.T))


@functools.lru_cache(32)
def _gaussian_matrix(length: int, scale: float) -> Values:
    return ndimage.gaussian_filter1d(np.eye(length, dtype=np.float32), scale, 0, truncate=3)


def _integrated(fields: Values, seen: Values) -> Values:
    """The maps whose gradients are nearest to `fields` on the links that were seen."""
    rows, columns = (sparse.eye_array(n, format="csr") for n in seen.shape[1:])
    down, across = (sparse.eye_array(n, k=1) - sparse.eye_array(n) for n in seen.shape[1:])
    gradient = sparse.vstack([sparse.kron(down, columns), sparse.kron(rows, across)])
    weights = seen + 1e-3  # Elsewhere they only go on smoothly.
    weights[0, -1] = weights[1, :, -1] = 0
    weighted = gradient.T * weights.ravel()
    normal = weighted @ gradient + 1e-9 * sparse.eye_array(seen[0].size)
    maps = spsolve(normal.tocsc(), weighted @ (fields * seen).reshape(2, -1).T, "MMD_AT_PLUS_A")
    return maps.T.reshape(2, *seen.shape[1:])
