"""What makes a source a good one, besides looking like the patch that it is to replace.

- It keeps the patch's distance from each of the `lines` that cross the hole.
- It is no more `conspicuous` than what lies on both sides of the hole there.
- Few other patches copy it (Kaspar et al., 2015), and it is near.

Costs are in the unit of `patch_distances`: a squared difference, for each pixel.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_gfc.retouching.fills import Marks
from napari_gfc.retouching.lines import Line
from napari_gfc.retouching.patch_sums import Singles
from napari_gfc.retouching.patches import Patches
from napari_gfc.solver.differences import divergence, gradient
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.masked import solve_inside
from napari_gfc.solver.parts import Indices
from napari_gfc.solver.relaxation import Floats

_LINE_WEIGHT = 2.0  # Times the cost of a sharp edge that is misplaced by as much.
_LINE_REACH = 1.5  # In sides. A line does not concern patches further from it.
_ROUNDING = 0.5  # Pixels. No whole shift need come nearer than this to a line.
_CONSPICUOUS_WEIGHT = 3.0  # Above 1, it pays to replace what stands out by what does not.
_ALLOWANCE = 1.5  # A source may be this many times as conspicuous as the hole's rim.
_RIM_POWER = 4  # The rim's level is spread as this root, so that one side alone counts little.
_REUSE = 0.3  # The share by which each other patch with the same source raises its cost.
_DISTANCE = 0.3  # The share by which a source at the distance `reach` costs more.


class LineKeeper:
    """Keeps the patches near lines at their distance from them."""

    def __init__(self, patches: Patches, lines: Sequence[Line]) -> None:
        self._patches, self._near = patches, []
        centres, reach = patches.centres(patches.targets), _LINE_REACH * patches.side
        for line in lines:
            across, beyond = line.locate(centres)
            near = np.flatnonzero((abs(across) < reach) & (beyond == 0))
            weights = np.cos(across[near] / reach * math.pi / 2) ** 2 * line.contrast
            self._near.append((line, near, across[near, None], weights[:, None]))

    def aligned(self, sources: Indices) -> Indices:
        """``(patches, candidates)``, each moved to the right distance from its main line."""
        patches, result = self._patches, sources.copy()
        strongest = np.zeros(len(sources))
        for line, near, wanted, weights in self._near:
            valid = sources[near].clip(0, math.prod(patches.shape) - 1)
            across, _ = line.locate(patches.centres(valid))
            axis = abs(line.normal).argmax()
            moves = np.round((wanted - across) / line.normal[axis]).astype(int)
            wins = weights[:, 0] > strongest[near]
            strongest[near[wins]] = weights[wins, 0]
            result[near[wins]] = (valid + moves * patches.strides[axis])[wins]
        return result

    def add_costs(self, sources: Indices, costs: Singles) -> Singles:
        """Add what each candidate's misplacing of the lines costs."""
        side = self._patches.side
        for line, near, wanted, weights in self._near:
            across, beyond = line.locate(self._patches.centres(sources[near]))
            miss = (abs(across - wanted) - _ROUNDING - line.roughness).clip(0) + beyond
            costs[near] += _LINE_WEIGHT * weights * (miss / side).clip(max=1)
        return costs


class Plainness:
    """Keeps conspicuous objects out of the hole, but for where its rim is conspicuous too."""

    def __init__(self, patches: Patches, conspicuous: Tensor, hole: Marks) -> None:
        means, unit = ndimage.uniform_filter(conspicuous.numpy(), patches.sides), (1.0,) * hole.ndim
        self._means, self._middle = means.ravel(), patches.sides // 2 @ patches.strides
        highest = ndimage.maximum_filter(means, 2 * patches.sides).clip(0)
        roots = torch.from_numpy(highest ** (1 / _RIM_POWER))[None]
        laplacian, inside = -divergence(gradient(roots, unit), unit), torch.from_numpy(hole)
        roots += solve_inside(
            laplacian, inside, Equation(hole.shape, unit), roots.max().item() / 100
        )
        level = roots.numpy().take(patches.targets + self._middle) ** _RIM_POWER
        self._allowed = _ALLOWANCE * level[:, None]

    def costs(self, sources: Indices) -> Singles:
        """What ``(patches, candidates)`` cost for standing out."""
        return _CONSPICUOUS_WEIGHT * (self._means[sources + self._middle] - self._allowed).clip(0)


class Variety:
    """Prefers sources that are near and not yet used.

    `reach` is the distance, in pixels, within which sources are near. The cost of each source is
    also multiplied by a random factor, of up to ``1 + chance``.
    """

    def __init__(
        self, patches: Patches, reach: float, chance: float, random: np.random.Generator
    ) -> None:
        self._patches, self._reach = patches, reach
        self._grid = tuple(np.array(patches.shape) // patches.steps + 1)
        self._targets = patches.centres(patches.targets)[:, None]
        blocks = random.random([n // 2 + 1 for n in self._grid], np.float32)
        self._factors = (
            1 + chance * blocks[np.ix_(*(np.arange(n) // 2 for n in self._grid))].ravel()
        )

    def costs(self, sources: Indices, distances: Singles) -> Singles:
        """The costs of ``(patches, candidates)``, whose first column has the present sources."""
        centres = self._patches.centres(sources)
        cells = self._cells(centres)
        users = np.bincount(cells[:, 0], minlength=len(self._factors))
        others = users[cells] - (cells == cells[:, :1])
        remoteness = ((centres - self._targets) ** 2).sum(-1) / self._reach**2
        factors = (1 + _REUSE * others) * (1 + _DISTANCE * remoteness.clip(max=4))
        return distances * factors * self._factors[cells]

    def _cells(self, centres: Floats) -> Indices:
        cells = ((centres - self._patches.sides / 2) / self._patches.steps + 0.5).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), self._grid)
