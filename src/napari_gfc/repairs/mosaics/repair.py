"""The repair of one channel of a mosaic: shading, a level for each tile, and residual steps.

With the shading removed, the step between tiles ``i`` and ``j`` measures ``level_j − level_i``.
The levels are the weighted least-squares solution on the graph of tiles, which is a Poisson
equation with one unknown a tile. What varies along a seam is left to the solve on pixels.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.seams import (
    OFFSETS,
    Borders,
    excess,
    regressed_excess,
    residual_steps,
    seam_steps,
)
from napari_gfc.repairs.mosaics.shading import Shading
from napari_gfc.repairs.robust import median, ratio, spread, wiener

_NOISE_MARGIN = 2.0  # The noise is counted this many times.
_SLIVER = 0.15  # Of a tile. The level of a smaller cut is known less well.
_MOST_WEIGHT = 1e4  # Of one seam. The pull, which fixes the mean level, must not round away.
_LEAST_TILES, _LEAST_SEAMS = 5, 8


@dataclass(frozen=True)
class Repair:
    """The repair of one channel."""

    lighting: Lighting
    frames: Frames
    seams: Borders
    shading: Shading | None
    tilt: Values
    """A slope in every tile, beyond the shading's."""
    levels: Values
    steps: Values

    @classmethod
    def of(
        cls,
        lighting: Lighting,
        frames: Frames,
        seams: Borders,
        cells: Values | None,
        whole: bool,
        joined: bool,
        sure: bool,
    ) -> "Repair":
        """Estimate it from a channel's seams and cells. With `whole`, each tile gets a level.

        Unless the tiles are `joined`, their steps are the specimen's, and only shading is removed.
        Unless the seams are `sure`, those that the others contradict count for little.
        """
        shading = None if cells is None else Shading.of(lighting.light(cells), frames, lighting)
        nothing = np.zeros(2), np.zeros(len(frames.labels)), np.zeros(len(seams.axis))
        repair = cls(lighting, frames, seams, shading, *nothing)
        if not joined:
            return repair
        pairs = frames.tile(seams.labels[:, np.diff(seams.seam, prepend=-1) > 0])

        # Rough levels first: the finer measure of the steps is learned from what they leave.
        raw = excess(lighting.level(lighting.light(seams.profile)))
        rough = tile_levels(frames, pairs, *seam_steps(seams, excess(repair._profile())))
        left = regressed_excess(seams, replace(repair, levels=rough)._profile())
        steps, variances = seam_steps(seams, left)
        steps += rough[pairs[1]] - rough[pairs[0]]

        if not sure:
            variances = _doubted(frames, pairs, steps, variances)
        levels = tile_levels(frames, pairs, steps, variances)
        tilt = missed_tilt(frames, pairs, levels, shading)
        steps += tilt @ (frames.origins[:, pairs[1]] - frames.origins[:, pairs[0]])
        levels = tile_levels(frames, pairs, steps, variances, shrink=True)
        repair = replace(repair, levels=levels * whole, tilt=tilt * (cells is not None))
        rest = residual_steps(seams, repair._profile())
        if whole and not sure:  # What is far larger than the seams' own steps is the specimen's.
            limit = 0.5 * median(np.abs(seam_steps(seams, raw)[0])) + 4 * spread(rest)
            rest = rest.clip(-limit, limit)
        return replace(repair, steps=rest)

    def change(self, light: Values, tile: Values, places: tuple[Values, ...]) -> Values:
        """What to add to the level of some pixels, the remaining steps aside."""
        own = self.frames.within(tile, places)
        shared = self.tilt @ (self.frames.size - 1) / 2
        shared -= self.tilt[0] * own[0] + self.tilt[1] * own[1]
        if self.shading:
            shared += self.shading.change(light, own)
        return shared * self.frames.framed[tile] - self.levels[tile]

    def laplacian(self, box: Box, spacing: tuple[float, ...]) -> Values:
        """The divergence, in a box, of the field that takes the remaining steps out."""
        out = np.zeros([side.stop - side.start for side in box])
        flux = self.steps / np.square(spacing)[self.seams.axis]
        for offset, sign in enumerate((-1, 1)):
            places = self.seams.places(offset) - [[side.start] for side in box]
            inside = ((places >= 0) & (places < np.c_[list(out.shape)])).all(0)
            np.add.at(out, tuple(places[:, inside]), sign * flux[inside])
        return out

    def _profile(self) -> Values:
        """The levels across each link once this much is repaired."""
        light, tiles = self.lighting.light(self.seams.profile), self.frames.tile(self.seams.labels)
        changes = [
            self.change(row, tiles[int(offset > 0)], tuple(self.seams.places(offset)))
            for row, offset in zip(light, OFFSETS.tolist(), strict=True)
        ]
        return self.lighting.level(light) + changes


def tile_levels(
    frames: Frames, pairs: Values, steps: Values, variances: Values, *, shrink: bool = False
) -> Values:
    """Least squares on the steps between `pairs` of tiles.

    If `shrink`, the levels are held to the spread that the steps show beyond their noise. A
    mosaic with nothing wrong is then left alone, and errors do not add up across a wide one.
    """
    known = np.isfinite(variances)
    usual = float(np.nan_to_num(median(variances[known])))
    weights = np.minimum(ratio(usual, variances, 1.0), _MOST_WEIGHT) * known
    pull = 1e-8
    if shrink and usual:
        power = np.average((steps**2 - _NOISE_MARGIN * variances)[known], weights=weights[known])
        if power <= 0:
            return np.zeros(len(frames.labels))
        pull += usual / power
    tiles = sparse.eye_array(len(frames.labels), format="csr")
    difference = tiles[pairs[1]] - tiles[pairs[0]]
    weighted = difference.T * weights
    levels = spsolve((weighted @ difference + pull * tiles).tocsc(), weighted @ steps)
    return levels - np.average(levels, weights=frames.areas)


def _doubted(frames: Frames, pairs: Values, steps: Values, variances: Values) -> Values:
    """The variances, raised for seams that do not close the loops round them.

    Such a seam has missed its step, or lies on an outline of the specimen.
    """
    known = np.isfinite(variances)
    # A sharp outline is measured precisely, so at first no seam counts for more than the usual one.
    doubted = np.maximum(variances, np.nan_to_num(median(variances[known])))
    for _ in range(5):
        misfit = steps - np.diff(tile_levels(frames, pairs, steps, doubted)[pairs], axis=0)[0]
        allowed = 9 * (variances + np.nan_to_num(spread(misfit[known])) ** 2) + 1e-20
        doubted = variances + misfit**2 * (misfit**2 / allowed).clip(max=4)
    return doubted


def missed_tilt(frames: Frames, pairs: Values, levels: Values, shading: Shading | None) -> Values:
    """The slope within each tile that shows as a ramp in the tiles' levels.

    A tilt in the shading makes every seam step the same way. Unequal tiles make a slight ramp
    by chance too, so the estimate is averaged with the slope seen inside the tiles.
    """
    weights = np.sqrt(frames.areas / frames.areas.max() / _SLIVER).clip(max=1) * frames.framed
    single = frames.unbroken is not None
    if frames.framed.sum() < (3 if single else _LEAST_TILES):
        return np.zeros(2)
    places = frames.origins - np.average(frames.origins, 1, weights**2)[:, None]
    places *= (np.ptp(places[:, frames.framed], axis=1) > frames.size / 2)[:, None] * weights
    levels = levels - np.average(levels, weights=weights**2)
    inverse = np.linalg.pinv(places.T)
    tilt = -inverse @ (levels * weights)
    if single:  # Nothing checks the steps of a single line, so no ramp is taken on trust.
        return tilt * frames.repeats
    scatter = np.sum((levels * weights + tilt @ places) ** 2) / (weights @ weights)
    noise = scatter / (1 - 3 / frames.framed.sum()) * (inverse**2) @ weights**2
    tilt += _unsupported_tilt(frames, pairs, levels + tilt @ frames.origins)
    known = np.zeros(2)
    if shading:
        known, (drift, variance) = shading.tilt, shading.drift
        # Where the two disagree, the specimen has a slope of its own.
        share = ratio(noise, noise + 4 * variance + (drift - tilt) ** 2 / 4)
        tilt += share * (drift - tilt)
        noise *= 1 - share
    # Vignetting is often centred, so a tilt within the noise is taken to be none.
    return (tilt + known) * wiener((tilt + known) ** 4, (1.5 * noise) ** 2) - known


def _unsupported_tilt(frames: Frames, pairs: Values, levels: Values) -> Values:
    """The part of a fitted tilt that most seams contradict, given the `levels` that it leaves.

    A change of exposure in mid-scan makes a ramp too, but with a single line of steps.
    """
    apart = np.diff(frames.origins[:, pairs], axis=1)[:, 0]
    steps, far = np.diff(levels[pairs], axis=0)[0], np.abs(apart) > frames.size[:, None] / 2
    unsupported = np.zeros(2)
    for axis in range(2):
        beside = far[axis] & ~far[1 - axis]
        if beside.sum() >= _LEAST_SEAMS:
            slopes = -steps[beside] / apart[axis, beside]
            usual = median(slopes)
            chance = 4 * spread(slopes - usual) / np.sqrt(len(slopes))
            unsupported[axis] = usual - usual.clip(-chance, chance)
    return unsupported
