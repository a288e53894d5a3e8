"""The repair of tiles with sharp seams: shading, a level for each tile, and residual steps.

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
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.seams import (
    DEPTH,
    Borders,
    excess,
    regressed_excess,
    residual_steps,
    seam_steps,
)
from napari_gfc.repairs.mosaics.shading import Shading
from napari_gfc.repairs.mosaics.survey import Survey
from napari_gfc.repairs.robust import median, ratio, spread, wiener

_NOISE_MARGIN = 2.0  # The noise is counted this many times.
_SLIVER = 0.15  # Of a tile. The level of a smaller cut is known less well.
_MAX_WEIGHT = 1e4  # Of one seam. The pull, which fixes the mean level, must not round away.
_MIN_TILES, _MIN_SEAMS = 5, 8  # Fewer tell no tilt from chance.


@dataclass(frozen=True, eq=False)
class SharpRepair:
    """A repair ``(light − glow) exp(change)``, and the steps that it leaves to the solve."""

    frames: Frames
    seams: Borders
    shading: Shading | None
    tilt: Values
    """A slope in every tile, beyond the shading's."""
    levels: Values
    steps: Values

    @classmethod
    def of_shading(cls, frames: Frames, seams: Borders, shading: Shading | None) -> "SharpRepair":
        """One that only removes shading."""
        nothing = np.zeros(2), np.zeros(len(frames.labels)), np.zeros(len(seams.axis))
        return cls(frames, seams, shading, *nothing)

    def levelled(
        self,
        raw: Values,
        flat: Values,
        places: tuple[Values, list[Values]],
        *,
        levels: bool,
        tilt: bool,
        trusted: bool,
    ) -> "SharpRepair":
        """Also remove the steps in the seams' profiles: `raw`, and `flat` without the shading.

        `places` are those of the profiles' pixels. `levels` and `tilt` say whether tiles get them.
        Unless the seams are `trusted`, those that the others contradict count for little.
        """
        frames, seams = self.frames, self.seams
        pairs = frames.tile(seams.labels[:, np.diff(seams.seam, prepend=-1) > 0])

        # Rough levels first: the finer measure of the steps is learned from what they leave.
        rough = tile_levels(frames, pairs, *seam_steps(seams, excess(flat)))
        steps, variances = seam_steps(seams, regressed_excess(seams, flat - rough[places[0]]))
        steps += rough[pairs[1]] - rough[pairs[0]]

        if not trusted:
            variances = _raised_for_outliers(frames, pairs, steps, variances)
        own = tile_levels(frames, pairs, steps, variances)
        slope = missed_tilt(frames, pairs, own, self.shading)
        steps += slope @ (frames.origins[:, pairs[1]] - frames.origins[:, pairs[0]])
        own = tile_levels(frames, pairs, steps, variances, shrink=True)
        repair = replace(
            self, levels=own if levels else self.levels, tilt=slope if tilt else self.tilt
        )
        rest = residual_steps(seams, flat + replace(repair, shading=None).at(*places)[0])
        if levels and not trusted:  # What is far larger than the seams' steps is the specimen's.
            limit = 0.5 * median(np.abs(seam_steps(seams, excess(raw))[0])) + 4 * spread(rest)
            rest = rest.clip(-limit, limit)
        return replace(repair, steps=rest)

    def at(self, tile: Values, places: list[Values]) -> tuple[Values, Values | None]:
        """The change and the glow of some pixels, from their tiles and places in the frame."""
        tilt, glow = self.tilt.astype(np.float32), None
        change = np.asarray(self.tilt @ (self.frames.size - 1) / 2, np.float32)
        for slope, place in zip(tilt, places, strict=True):
            change = change - slope * place.astype(np.float32)
        if self.shading:
            vignetting, glow = self.shading.at(places)
            change -= vignetting
        if not self.frames.framed.all():
            change = change * (framed := self.frames.framed[tile])
            glow = None if glow is None else glow * framed
        return change - self.levels.astype(np.float32).take(tile), glow

    def at_seams(self, survey: Survey) -> tuple[Values, Values | None]:
        """The same on the seams' profiles, with the remaining steps taken out."""
        change, glow = self.at(*survey.in_seams)
        change[DEPTH:] -= self.steps
        return change, glow

    def in_frame(self) -> tuple[Values, Values | None]:
        """The same on the cells of `Frames.means`."""
        return self.at(self.frames.sampled[:, None, None], list(self.frames.cell_centres))

    def add_laplacian(self, out: Values, box: Box, spacing: tuple[float, ...]) -> None:
        """Add the divergence, in a box, of the field that takes the remaining steps out."""
        rows = self.seams.start[0]
        near = np.flatnonzero((rows >= box[0].start - 1) & (rows < box[0].stop))
        seams = self.seams[near]
        flux = self.steps[near] / np.square(spacing)[seams.axis]
        for offset, sign in enumerate((-1, 1)):
            places = seams.places(offset) - [[side.start] for side in box]
            inside = ((places >= 0) & (places < np.c_[list(out.shape)])).all(0)
            np.add.at(out, tuple(places[:, inside]), sign * flux[inside])


def tile_levels(
    frames: Frames, pairs: Values, steps: Values, variances: Values, *, shrink: bool = False
) -> Values:
    """Least squares on the steps between `pairs` of tiles.

    If `shrink`, the levels are held to the spread that the steps show beyond their noise. A
    mosaic with nothing wrong is then left alone, and errors do not add up across a wide one.
    """
    known = np.isfinite(variances)
    typical = float(np.nan_to_num(median(variances[known])))
    weights = np.minimum(ratio(typical, variances, 1.0), _MAX_WEIGHT) * known
    pull = 1e-8
    if shrink and typical:
        power = np.average((steps**2 - _NOISE_MARGIN * variances)[known], weights=weights[known])
        if power <= 0:
            return np.zeros(len(frames.labels))
        pull += typical / power
    tiles = sparse.eye_array(len(frames.labels), format="csr")
    difference = tiles[pairs[1]] - tiles[pairs[0]]
    weighted = difference.T * weights
    levels = spsolve((weighted @ difference + pull * tiles).tocsc(), weighted @ steps)
    return levels - np.average(levels, weights=frames.areas)


def _raised_for_outliers(frames: Frames, pairs: Values, steps: Values, variances: Values) -> Values:
    """The variances, raised for seams that do not close the loops round them.

    Such a seam has missed its step, or lies on an outline of the specimen.
    """
    known = np.isfinite(variances)
    # A sharp outline is measured precisely, so at first no seam counts for more than the usual one.
    raised = np.maximum(variances, np.nan_to_num(median(variances[known])))
    for _ in range(5):
        misfit = steps - np.diff(tile_levels(frames, pairs, steps, raised)[pairs], axis=0)[0]
        allowed = 9 * (variances + np.nan_to_num(spread(misfit[known])) ** 2)
        raised = variances + misfit**2 * ratio(misfit**2, allowed, 4).clip(max=4)
    return raised


def missed_tilt(frames: Frames, pairs: Values, levels: Values, shading: Shading | None) -> Values:
    """The slope within each tile that shows as a ramp in the tiles' levels.

    A tilt in the shading makes every seam step the same way. Unequal tiles make a slight ramp
    by chance too, so the estimate is averaged with the slope seen inside the tiles.
    """
    weights = np.sqrt(frames.areas / frames.areas.max() / _SLIVER).clip(max=1) * frames.framed
    single = frames.unbroken is not None
    if frames.framed.sum() < (3 if single else _MIN_TILES):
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
        if beside.sum() >= _MIN_SEAMS:
            slopes = -steps[beside] / apart[axis, beside]
            middle = median(slopes)
            chance = 4 * spread(slopes - middle) / np.sqrt(len(slopes))
            unsupported[axis] = middle - middle.clip(-chance, chance)
    return unsupported
