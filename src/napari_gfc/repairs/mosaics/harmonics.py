"""The shading of tiles whose overlaps were blended, so that it has no steps.

In levels the mosaic is ``specimen + s``, and ``s`` has the period of the tiles. So the gradient of
``s`` is the mean gradient over all tiles. That is integrated on one period, where the Green's
function is a division of harmonics. Each harmonic is shrunk by a Wiener factor, whose noise is the
scatter between tiles. Being periodic, ``s`` can neither add a trend nor remove one.

At the rim a tile is blended with nothing, and goes on darkening. Across an overlap, ``t`` from 0 to
1, the missing neighbour has the weight ``1 − t`` and differs in proportion to ``2t − 1``. So one
multiple of their product is fitted on each side.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.mosaics.frames import RIM, Frames, sheared
from napari_gfc.repairs.mosaics.links import link_weights, links, pooled_links, zero_filled
from napari_gfc.repairs.mosaics.sums import for_each, running_mean
from napari_gfc.repairs.robust import median, ratio, wiener

_GROUPS = 64  # Tiles are pooled into this many, to measure their scatter.
_FINE = 256  # Samples of a period in the table from which the shading is rendered.
_OVERLAP = 0.15  # The usual one, in periods.
_ROUNDS = 4  # Of fitting and weighing. More change nothing that shows.
_MIN_CELLS = 4  # Along a tile. Fewer show no shading.
_CLEAR_SHADING = 8.0  # Times the noise, in two harmonics. A few large cells can give half of it.


@dataclass(frozen=True)
class Places:
    """For each cell of a plane, its tile and where it lies in that."""

    frames: Frames
    cells: Cells
    tile: Values
    phases: Values
    """``(2, *cells)``: from 0 at a tile's first seam to 1 at its last."""

    @classmethod
    def of(cls, frames: Frames, cells: Cells, labels: Values) -> "Places":
        """From the label of each cell. The background belongs to the nearest tile."""
        if not labels.all() and labels.any():
            nearest = ndimage.distance_transform_edt(labels == 0, None, False, True)
            labels = labels[*nearest]
        tile, phases = frames.tile(labels), []
        for axis, place in enumerate(sheared(cells.centres, frames.slopes)):
            size, (start, end) = frames.size[axis], frames.seams[axis]
            start = np.where(np.isnan(start), frames.origins[axis], start)
            width = np.nan_to_num(end - start, nan=size).clip(size / 2, 2 * size)
            phases.append((place + 0.5 - start.take(tile)) / width.take(tile))
        return cls(frames, cells, tile, np.array(phases, np.float32))

    @property
    def sides(self) -> Values:
        """The usual tile's, in cells."""
        return self.frames.size / self.cells.steps

    @functools.cached_property
    def in_frames(self) -> list[Values]:
        """Where each cell lies in its tile's frame, in pixels."""
        return self.frames.within(self.tile, [np.rint(a).astype(int) for a in self.cells.centres])

    def blended(self, values: Values, overlap: float, axes: tuple[int, ...] = (0, 1)) -> Values:
        """Values on the cells, with their steps spread over the overlaps across some axes."""
        for axis in np.intersect1d(axes, np.flatnonzero(self.frames.repeats)):
            width = 2 * int(overlap * self.sides[axis] / 2) + 1
            values = running_mean(values, width, axis, mode="edge")
        return values


def periodic_shading(channels: Values, places: Places) -> Values:
    """The shading in the `links` of some channels. Each round weighs them by what is left."""
    axes = np.flatnonzero(places.frames.repeats & (places.sides >= _MIN_CELLS)).tolist()
    total = np.zeros(channels.shape[2:], np.float32)
    if not axes:
        return total
    # A fold is for one axis or both, and has so many bins on each at most.
    kinds: list[tuple[tuple[int, ...], int]] = [((axis,), 96) for axis in axes]
    if places.sides.min() >= _MIN_CELLS:
        kinds.append(((0, 1), 24))
    folds = for_each(lambda kind: _Fold.of(places, *kind), kinds, 4 * total.size)
    sides = itertools.product(axes, (0, 1))
    shapes = [*filter(None, for_each(lambda side: _Rim.of(places, *side), sides, 4 * total.size))]
    spectra, rims = [np.zeros(fold.bins, complex) for fold in folds], np.zeros_like(total)
    framed = places.frames.framed[places.tile]
    for turn in range(_ROUNDS):
        if turn in (0, 2):  # Pooling is costly, and settles at once.
            slopes = pooled_links(channels, zero_filled(links(total + rims)) if turn else None)
        weights = link_weights(slopes - links(total + rims)) * framed
        for number, fold in enumerate(folds[: None if turn else len(axes)]):
            rest = zero_filled(slopes - links(total + rims))
            spectrum = fold.fitted(spectra[number], rest, weights)
            total += fold.rendered(spectrum - spectra[number])
            spectra[number] = spectrum
        rest, rims = zero_filled(slopes - links(total)), np.zeros_like(total)
        for rim in shapes:
            rims[rim.box] += rim.fitted(rest, weights)
    return total + rims


def shows_shading(slopes: Values, places: Places) -> bool:
    """Whether some `links` clearly have the tiles' period. It is far quicker than a fit."""
    weights, slopes = link_weights(slopes), zero_filled(slopes)
    tile, scores = places.tile.ravel(), []
    for axis in np.flatnonzero(places.frames.repeats & (places.sides >= _MIN_CELLS)).tolist():
        angle = 2 * np.pi * (places.phases[axis] + 0.5 / places.sides[axis]).astype(np.float32)
        for wave in (f(k * angle) for k in (1, 2) for f in (np.sin, np.cos)):
            weighted = weights[axis] * wave
            votes, sizes = (np.bincount(tile, (weighted * a).ravel()) for a in (slopes[axis], wave))
            shares = ratio(sizes, sizes.sum())
            # Tiles that decide an estimate also hide their own noise from its scatter.
            noise = ((votes - votes.sum() * shares) ** 2 / (1 - shares).clip(0.01)).sum()
            scores.append(ratio(votes.sum() ** 2, noise))
    return bool(scores) and bool(np.mean(scores) > _CLEAR_SHADING)


@dataclass(frozen=True)
class _Rim:
    """The `shape` of what the periodic shading lacks on one side of the mosaic, within a `box`."""

    axis: int
    box: Box
    shape: Values

    @classmethod
    def of(cls, places: Places, axis: int, end: int) -> "_Rim | None":
        frames = places.frames
        seam = frames.origins[axis] + end * frames.size[axis]
        beyond = (frames.bounds[axis, end] - seam) * (2 * end - 1) / frames.size[axis]
        outer = np.isnan(frames.seams[axis, end]) & (np.abs(beyond - RIM / 2) < RIM * 0.7)
        half = float(median(beyond[outer]))
        lines = np.flatnonzero(outer.take(places.tile).any(1 - axis))
        if not (half * places.sides[axis] > 1 and len(lines)):
            return None
        box = (*[slice(None)] * axis, slice(max(lines[0] - 1, 0), lines[-1] + 2))
        tile, inwards = places.tile[box], (1 - 2 * end) * (places.phases[axis][box] - end)
        t = ((inwards + beyond[tile]) / (2 * half)).clip(0, 1)
        shape = np.where(outer[tile], (1 - t) * (2 * t - 1), 0).astype(np.float32)
        return cls(axis, box, places.blended(shape, _OVERLAP, (1 - axis,)))

    def fitted(self, slopes: Values, weights: Values) -> Values:
        """The multiple of the shape that some `links` show."""
        axis, gradient = self.axis, zero_filled(links(self.shape)[self.axis])
        weighted = weights[axis][self.box] * gradient
        # The votes are pooled in short stretches of the rim, whose scatter is the noise.
        votes, shares = (
            np.add.reduceat(each, np.arange(0, len(each), math.ceil(len(each) / 12)))
            for each in (
                (weighted * g).sum(axis, float) for g in (slopes[axis][self.box], gradient)
            )
        )
        if np.count_nonzero(shares > 0.01 * weights[axis].mean() * (gradient**2).sum()) < 4:
            return np.zeros_like(self.shape)
        amount = ratio(votes.sum(), shares.sum())
        noise = ratio(((votes - amount * shares) ** 2).sum(), shares.sum() ** 2)
        return self.shape * np.float32(max(amount, 0) * wiener(amount**2, 2 * noise))


@dataclass(frozen=True)
class _Fold:
    """The cells, sorted into `bins` by their phase on one axis or on both."""

    places: Places
    axes: tuple[int, ...]
    bins: tuple[int, ...]
    links: dict[int, Values]
    """For the links along each axis that repeats, the flat index into ``(groups, *bins)``."""
    cells: Values
    """The flat index of each cell into the fine table."""

    @classmethod
    def of(cls, places: Places, axes: tuple[int, ...], most: int) -> "_Fold":
        bins = tuple(int(min(places.sides[axis], most)) for axis in axes)

        def flat(counts: tuple[int, ...], link: int | None = None) -> Values:
            """The index of each cell, or of its link along one axis."""
            index = np.zeros(places.tile.shape, np.float32)
            for axis, count in zip(axes, counts, strict=True):
                phase = places.phases[axis] + float(0.5 / places.sides[axis] * (axis == link))
                own = np.rint(phase * count)
                index = index * count + (own - np.floor(own / count) * count)
            return index.astype(np.intp)

        group = (np.arange(len(places.frames.labels)) % _GROUPS * math.prod(bins)).take(places.tile)
        indices = {axis: group + flat(bins, axis) for axis in axes if places.frames.repeats[axis]}
        return cls(places, axes, bins, indices, flat((_FINE,) * len(axes)))

    def fitted(self, spectrum: Values, rest: Values, weights: Values) -> Values:
        """The harmonics of the shading, from an earlier estimate and the gradient it leaves."""
        shape = (_GROUPS, *self.bins)
        harmonics = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in self.bins), indexing="ij")
        divergence, squares = np.zeros((_GROUPS + 1, *self.bins), complex), np.zeros(self.bins)
        for axis, index in self.links.items():
            wave = 2 * np.pi * harmonics[self.axes.index(axis)] / self.places.sides[axis]
            sums, counts = (
                np.bincount(index.ravel(), each.ravel(), math.prod(shape)).reshape(shape)
                for each in (weights[axis] * rest[axis], weights[axis])
            )
            total = counts.sum(0) + 0.05 * counts.sum(0).mean()
            votes, shares = ratio(sums, total), ratio(counts, total)
            # Tiles that decide an estimate also hide their own noise from its scatter.
            scatter = (votes - votes.sum(0) * shares) / np.sqrt((1 - shares).clip(0.05))
            both = np.concatenate([[votes.sum(0)], scatter])
            divergence += 1j * wave * fft.fftn(both, axes=range(1, both.ndim))
            squares += wave**2
        potentials = -divergence * ratio(1, squares)
        spectrum, noise = spectrum + potentials[0], (np.abs(potentials[1:]) ** 2).sum(0)
        # The fold of both axes keeps only the harmonics that the two single ones lack.
        own = np.all([each != 0 for each in harmonics], 0)
        return spectrum * own * wiener(np.abs(spectrum) ** 2, 1.5 * len(self.bins) * noise)

    def rendered(self, spectrum: Values) -> Values:
        """The shading with these harmonics, on the cells."""
        padded = np.zeros([_FINE] * len(self.bins), complex)
        padded[np.ix_(*(np.rint(fft.fftfreq(n, 1 / n)).astype(int) for n in self.bins))] = spectrum
        table = fft.ifftn(padded, norm="forward").real.astype(np.float32) / spectrum.size
        # Tiles that are out of line with their neighbours fade into them.
        across = (0, 1) if len(self.axes) == 2 else (1 - self.axes[0],)
        return self.places.blended(table.take(self.cells), _OVERLAP / len(self.axes), across)
