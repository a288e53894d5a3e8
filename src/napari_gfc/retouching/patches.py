"""Finding, for each patch over a hole, the patch of the surroundings that matches it best.

Patches lie on a regular grid and overlap by half. Each has a source, and a *shift* from itself to
that. Candidates are drawn at random, or are the shifts of the patch's neighbours, or small changes
to its own, as in PatchMatch (Barnes et al., 2009), but for all patches at once. A patch is named
by the flat index of its first pixel, so a shift is a difference of two indices.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import spatial

from napari_gfc.retouching.fills import Marks
from napari_gfc.retouching.patch_sums import Layout, Singles, add_patches, patch_distances
from napari_gfc.solver.parts import Indices
from napari_gfc.solver.relaxation import Floats

_COST_FLOOR = 0.1  # As a share of the mean cost. It bounds the weight of a perfect match.
_JITTER = 0.25  # In sides. Where two shifts meet, it frays the seam anew at each scale.

Judge = Callable[[Indices, Singles], Singles]
"""Given ``(patches, candidates)`` of sources and their distances, it gives their costs."""


class Patches:
    """The patches that overlap a hole, in an image of one scale.

    Parameters
    ----------
    hole, allowed : array
        Boolean images: what is to be filled, and what may be copied.
    side : int
        The patches' side, in pixels, on the axes that are long enough.
    """

    def __init__(self, hole: Marks, allowed: Marks, side: int) -> None:
        self.shape, self.side = hole.shape, side
        self.sides = np.array([max(min(side, length // 2), 1) for length in hole.shape])
        self.steps = np.maximum(self.sides // 2, 1)
        self.strides = np.array([math.prod(hole.shape[a + 1 :]) for a in range(hole.ndim)])
        within = np.argwhere(np.ones(self.sides, bool))
        self.layout = Layout(within[:: self.sides[-1]] @ self.strides, int(self.sides[-1]))
        self._window = np.sin((within + 0.5) / self.sides * math.pi).prod(1).astype(np.float32)

        # A source's last pixels give their differences from the next ones, so those count too.
        forbidden = np.pad(~allowed, [(0, 1)] * hole.ndim)
        usable = ~_any_in_patch(forbidden, self.sides + 1)
        self._usable = np.pad(usable, [(0, n - 1) for n in self.sides]).ravel()
        self.source_count = np.count_nonzero(usable)

        starts = [
            np.arange(0, length + step - 1, step).clip(max=length - 1)
            for length, step in zip(usable.shape, self.steps, strict=True)
        ]
        on_grid = _any_in_patch(hole, self.sides, starts)
        cells = np.argwhere(on_grid)
        self.targets = np.minimum(cells * self.steps, np.subtract(usable.shape, 1)) @ self.strides
        self.sources = np.full_like(self.targets, self._usable.argmax())
        self._costs = np.zeros(len(cells), np.float32)

        numbers = np.full(np.add(on_grid.shape, 2), -1)
        numbers[*cells.T + 1] = own = np.arange(len(cells))
        unit = np.eye(hole.ndim, dtype=int)
        neighbours = np.stack([numbers[*(cells + 1 + move).T] for move in (*unit, *-unit)], 1)
        self._neighbours = np.where(neighbours < 0, own[:, None], neighbours)

    @functools.cached_property
    def usable(self) -> Indices:
        """Every patch that may be a source."""
        return np.flatnonzero(self._usable)

    def usable_on_grid(self) -> Indices:
        """The `usable` patches that lie on the grid."""
        on_grid = self._usable.reshape(self.shape)[*(slice(None, None, n) for n in self.steps)]
        return np.argwhere(on_grid) * self.steps @ self.strides

    def centres(self, patches: Indices) -> Floats:
        """Their coordinates, along a new last axis, from the image's corner."""
        return np.stack(np.unravel_index(patches, self.shape), -1) + self.sides / 2

    def anywhere(self, count: int, random: np.random.Generator) -> Indices:
        """So many random sources for each patch."""
        return random.choice(self.usable, (len(self.targets), count))

    def around(self, patches: Indices, radii: Floats, random: np.random.Generator) -> Indices:
        """For each of the `patches`, a random one within each of the `radii`."""
        moves = random.uniform(-1, 1, (len(patches), len(radii), len(self.shape))) * radii[:, None]
        return patches[:, None] + moves.round().astype(int) @ self.strides

    def nearby(self) -> Indices:
        """Each neighbour's shift, and the patch's own moved by a pixel along each axis."""
        shifted = self.targets[:, None] + (self.sources - self.targets)[self._neighbours]
        return np.hstack([shifted, self.sources[:, None] + np.append(self.strides, -self.strides)])

    def is_usable(self, patches: Indices) -> Marks:
        return (
            self._usable.take(patches, mode="clip") & (patches >= 0) & (patches < len(self._usable))
        )

    def choose(
        self,
        candidates: Indices,
        image: Singles,
        weights: Singles,
        discounts: Singles,
        judge: Judge,
    ) -> None:
        """Give each patch the best of its candidates, unless its source is better already."""
        own = self.sources[:, None]
        is_new = self.is_usable(candidates) & (candidates != own)
        sources = np.hstack([own, np.where(is_new, candidates, -1)])
        distances = patch_distances(image, weights, self.layout, self.targets, sources, discounts)
        sources = np.where(sources < 0, own, sources)
        costs = judge(sources, distances.clip(0))
        best = np.arange(len(costs)), costs.argmin(1)
        self.sources, self._costs = sources[best], costs[best]

    def inherit(self, coarse: "Patches", factors: Floats, random: np.random.Generator) -> None:
        """Take the shifts of nearby patches of a coarser scale."""
        centres, parents = self.centres(self.targets), coarse.centres(coarse.targets)
        places = centres / factors + random.uniform(-1, 1, centres.shape) * _JITTER * self.side
        _, nearest = spatial.KDTree(parents).query(places, k=[1, 2, 3, 4])
        nearest = nearest.clip(max=len(parents) - 1)
        shifts = ((coarse.centres(coarse.sources) - parents) * factors).astype(int) @ self.strides
        # A shift may lead into the hole, or over the border. The parent's own source never does.
        corners = (coarse.centres(coarse.sources) - coarse.sides / 2) * factors
        fallback = (corners.astype(int) @ self.strides)[nearest[:, :1]]
        options = np.hstack(
            [self.targets[:, None] + shifts[nearest], fallback, self.sources[:, None]]
        )
        self.sources = options[np.arange(len(options)), self.is_usable(options).argmax(1)]
        self._costs = coarse._costs[nearest[:, 0]]

    def vote(self, image: Singles, hole: Indices, corrections: Singles) -> Singles:
        """The mean of what the sources put on the pixels `hole`; see `add_patches`."""
        sums = np.zeros((len(image) + 1, image.shape[1]), np.float32)
        patches = self.layout, self.targets, self.sources
        add_patches(sums, image, *patches, self._confidence, self._window, corrections)
        return sums[:-1].take(hole, 1) / sums[-1, hole]

    def origins(self) -> Indices:
        """For each pixel, its source pixel by the patch of highest confidence; or else itself."""
        origins = np.arange(len(self._usable))
        highest = np.zeros(len(origins), np.float32)
        for offset, weight in zip(self.layout.offsets, self._window, strict=True):
            pixels, confidence = self.targets + offset, self._confidence * weight
            wins = confidence > highest[pixels]
            highest[pixels[wins]] = confidence[wins]
            origins[pixels[wins]] = self.sources[wins] + offset
        return origins.reshape(self.shape)

    @property
    def _confidence(self) -> Singles:
        """The weight of each patch, which is high for a good match."""
        return (1 / (_COST_FLOOR + self._costs / (self._costs.mean() + 1e-30))).astype(np.float32)


def _any_in_patch(marked: Marks, sides: Indices, starts: Sequence[Indices] | None = None) -> Marks:
    """Whether a patch holds a marked pixel, wherever one fits, or at `starts` on each axis."""
    for axis, side in enumerate(sides):
        lines, covered = np.moveaxis(marked, axis, 0), 1
        while covered < side:
            step = min(covered, side - covered)
            lines, covered = lines[:-step] | lines[step:], covered + step
        marked = np.moveaxis(lines if starts is None else lines[starts[axis]], 0, axis)
    return marked
