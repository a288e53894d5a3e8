"""The ways in which tiles are proposed. Each detector yields candidates, and judges none."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array
from napari_gfc.chunked.pieces import Values, collect_pieces
from napari_gfc.repairs.mosaics.finder import sides
from napari_gfc.repairs.mosaics.finder.lattice import best_lattice
from napari_gfc.repairs.mosaics.finder.lines import LabelledLines, Lines
from napari_gfc.repairs.mosaics.finder.snapping import are_kinks, snapped_corners
from napari_gfc.repairs.mosaics.finder.steps import StepMap, channel_sum
from napari_gfc.repairs.mosaics.finder.strips import (
    seams_show_throughout,
    snapped_strips,
    uneven_strips,
)
from napari_gfc.repairs.mosaics.finder.tiling import Tiling, corners_on
from napari_gfc.repairs.mosaics.finder.valleys import Repeats
from napari_gfc.repairs.mosaics.links import above_background, cells_for, weighted_links
from napari_gfc.repairs.mosaics.sums import for_each, running_mean

Tiles = Tiling | LabelledLines

_VIEW_COST = 3.0  # In nats: about the chance of one more try.
_MIN_SNAPPED = 5.0  # In nats. Sides that seek steps in a texture often score this much.


class Scene:
    """A plane ``(channels, rows, columns)``, and the views of it that detectors share."""

    def __init__(self, plane: Array, pitch: Sequence[float] | None) -> None:
        self.plane, self.pitch, self.shape = plane, pitch, np.array(plane.shape[1:])
        self.maps, self.cells = StepMap.of(plane), cells_for(plane.shape[1:])
        self.samples = int(self.shape.prod())

    @functools.cached_property
    def shadings(self) -> list[Repeats]:
        """What repeats in the gradient of the levels; and of those above a dark background."""

        def sums(box: Box, piece: Values) -> tuple[Box, Values]:
            filled = ~np.isnan(channel_sum(piece))
            return cells.sums(box, piece if filled.all() else np.where(filled, piece, np.nan))

        cells = self.cells  # Tasks must not carry the scene.
        means = cells.means(dask.compute(collect_pieces(sums, self.plane))[0])
        views = [means] if (lit := above_background(means)) is None else [means, lit]
        links = for_each(weighted_links, views, self.samples)
        return [Repeats(*each, cells, self.pitch) for each in links]

    def comb_score(self, axis: int, pitch: float, tolerance: float, *, in_lines: bool) -> float:
        """The best `Repeats.score` of the shading. A second view pays for being a second try."""
        if any(each.is_harmonic(axis, pitch, tolerance) for each in self.shadings):
            return 0.0
        scores = [each.score(axis, pitch, tolerance, in_lines=in_lines) for each in self.shadings]
        return max(score - _VIEW_COST * number for number, score in enumerate(scores))


@dataclass(frozen=True)
class Candidate:
    """A division of the plane into tiles or strips."""

    pitch: Values
    """In pixels. It is infinite along strips."""
    steps: Sequence[sides.StepEvidence] | None
    """What its sides show across each axis; `None` if its seams are taken to be blended."""
    tiles: Callable[[], Tiles]
    """Makes the labels, which only the winner needs."""
    may_stagger: bool = False
    """Whether every other line of tiles could be moved along itself."""


def lattice_of_steps(scene: Scene) -> Iterator[Candidate]:
    """Sharp tiles from an exact stage."""
    if lattice := best_lattice(scene.maps, scene.pitch):
        yield from _sharp_tiles(scene, corners_on(lattice, scene.maps), lattice.pitch)


def steps_near_shading(scene: Scene) -> Iterator[Candidate]:
    """Sharp tiles or strips whose shading repeats, with each seam on the step nearby."""
    for shading in scene.shadings:
        yield from _snapped(scene, shading)


def repeated_shading(scene: Scene) -> Iterator[Candidate]:
    """Blended tiles or strips, with their seams in the valleys of the shading."""
    for shading in scene.shadings:
        for lines in filter(None, [shading.tiles, *shading.strips]):
            labels = functools.partial(_blended_labels, lines, scene.maps)
            yield Candidate(lines.pitch, None, labels, may_stagger=lines.are_cut)


def steps_near_lattice(scene: Scene) -> Iterator[Candidate]:
    """Sharp tiles that lie a few pixels off a lattice, as after registration."""
    if lattice := best_lattice(for_each(StepMap.widened, scene.maps, scene.samples), scene.pitch):
        corners = corners_on(lattice, scene.maps)
        yield from _sharp_tiles(scene, corners, lattice.pitch)
        yield from _snapped_tiles(scene, corners, lattice.pitch)


def repeated_steps(scene: Scene) -> Iterator[Candidate]:
    """Sharp tiles or strips without shading, which may be staggered or slanted."""
    cells = scene.cells

    def power_across(axis: int) -> Values:
        each, width = scene.maps[axis], int(cells.steps[axis]) + 1
        across, along = (np.rint(cells.centres[a].ravel()).astype(int) for a in (axis, 1 - axis))
        power = running_mean(each.signed.scores, 3, 1) ** 2
        # Each cell gets the strongest step within it.
        near = (across + np.arange(width)[:, None] - width // 2).clip(0, len(power) - 1)
        power = np.ascontiguousarray(power)[near].max(0)
        power = (power - power.mean()) * each.filled[across]
        return np.moveaxis(power[:, along // each.band], 0, axis)

    powers = np.array(for_each(power_across, (0, 1), scene.samples))
    yield from _snapped(scene, Repeats(powers, powers != 0, cells, scene.pitch))


def long_steps(scene: Scene) -> Iterator[Candidate]:
    """Sharp strips, or a row of tiles, at uneven distances. It does not use a given pitch."""
    for axis, step_map in enumerate([] if scene.pitch else scene.maps):
        if strips := uneven_strips(step_map, axis):
            yield _sharp_strips(scene, strips)


DETECTORS = (
    lattice_of_steps,
    steps_near_shading,
    repeated_shading,
    steps_near_lattice,
    repeated_steps,
    long_steps,
)
"""Those for the commonest mosaics come first, since a decisive candidate ends the search."""


def _snapped(scene: Scene, repeats: Repeats) -> Iterator[Candidate]:
    if lines := repeats.tiles:
        for candidate in _snapped_tiles(scene, lines.corners(), lines.pitch):
            yield replace(candidate, may_stagger=True)

    def on_steps(rough: Lines) -> Candidate | None:
        strips = snapped_strips(rough, scene.maps[rough.axis])
        return _sharp_strips(scene, strips) if strips else None

    yield from filter(None, for_each(on_steps, repeats.strips, scene.samples))


def _sharp_tiles(scene: Scene, corners: Values, pitch: Values) -> Iterator[Candidate]:
    if not are_kinks(corners, pitch, scene.maps):
        tiles = functools.partial(Tiling.of, corners, pitch, scene.maps, scene.plane)
        yield Candidate(pitch, _steps(scene, corners, pitch, snapped=False), tiles)


def _snapped_tiles(scene: Scene, rough: Values, pitch: Values) -> Iterator[Candidate]:
    corners = snapped_corners(rough, pitch, scene.maps)
    if not are_kinks(corners, pitch, scene.maps):
        steps = _steps(scene, corners, pitch, snapped=True)
        # Even vignetting makes no step, and sides that find none would follow the specimen.
        for axis in range(2):
            if steps[axis].score < _MIN_SNAPPED:
                corners[axis] = np.rint(rough[axis])
        tiles = functools.partial(Tiling.of, corners, pitch, scene.maps, scene.plane, ragged=True)
        yield Candidate(pitch, steps, tiles)


def _steps(
    scene: Scene, corners: Values, pitch: Values, *, snapped: bool
) -> list[sides.StepEvidence]:
    def across(axis: int) -> sides.StepEvidence:
        return sides.of_tiles(corners, pitch, scene.maps[axis], axis, snapped=snapped)

    return for_each(across, (0, 1), scene.samples)


def _sharp_strips(scene: Scene, strips: Lines) -> Candidate:
    steps, step_map = [sides.StepEvidence()] * 2, scene.maps[strips.axis]
    if seams_show_throughout(strips, step_map):
        steps[strips.axis] = sides.of_strips(strips, step_map)
    return Candidate(strips.pitch, steps, functools.partial(LabelledLines.of, strips, scene.maps))


def _blended_labels(lines: Lines, maps: Sequence[StepMap]) -> LabelledLines:
    return LabelledLines.of(lines.without_rims([each.hull for each in maps]), maps)
