"""Finding, for each patch over a hole, the patch of the surroundings that matches it best.

Patches lie on a regular grid and overlap by half. Each has a *shift*, from itself to its source.
`Patches.search` compares every patch with sources all over the image, in one matrix product,
and so suits a small image. `Patches.refine` tries only the shifts of the patch's neighbours and
small changes to its own, as PatchMatch does (Barnes et al., 2009), but for all patches at once.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

_MAX_SOURCES = 5000  # `search` thins out its candidates to this many.
_MAX_TIES, _TIE_RATIO = 64, 1.15  # Up to so many sources, within this ratio of the best cost, tie.
_BATCH_SAMPLES = 2**19  # `refine` compares this much at a time, which stays in cache.
_IGNORED_MEAN_SHARE = 0.2  # Of a patch's mean, when comparing. The final solve corrects it.
_COST_FLOOR = 0.1  # As a share of the mean cost. It bounds the weight of a perfect match.


class Patches:
    """The patches that overlap a hole, in an image of one scale.

    Images are passed as ``(pixels, features)``, flattened in C order.

    Parameters
    ----------
    hole, known : Tensor
        Boolean images: what is to be filled, and what may be copied.
    side : int
        The patches' side, in pixels, on the axes that are long enough.
    """

    def __init__(self, hole: Tensor, known: Tensor, side: int) -> None:
        self.hole = hole.flatten().nonzero()[:, 0]
        """The flat indices of the hole's pixels."""
        self._known, device = known.flatten(), hole.device
        sides = [max(min(side, length // 2), 1) for length in hole.shape]
        self._sides = torch.tensor(sides, device=device)
        self._grid_steps = (self._sides // 2).clamp_min(1)
        self._last_corner = torch.tensor(hole.shape, device=device) - self._sides
        self._strides = torch.tensor(hole.contiguous().stride(), device=device)
        within = torch.ones(sides, device=device).nonzero()
        self._offsets = self._flat(within)
        self._window = torch.sin((within + 0.5) / self._sides * math.pi).prod(1)

        self._usable = ~_any_in_patch(~known, sides)
        starts = [
            torch.arange(0, last + step, step, device=device).clamp_max(last)
            for last, step in zip(
                self._last_corner.tolist(), self._grid_steps.tolist(), strict=True
            )
        ]
        on_grid = _any_in_patch(hole, sides)[torch.meshgrid(starts, indexing="ij")]
        self._cells = on_grid.nonzero()
        self._corners = torch.minimum(self._cells * self._grid_steps, self._last_corner)
        self._pixels = self._flat(self._corners)[:, None] + self._offsets
        # Each of those pixels' index in `self.hole`; outside the hole, one past the end.
        slots = torch.full((hole.numel(),), len(self.hole), dtype=torch.int32, device=device)
        slots[self.hole] = torch.arange(len(self.hole), dtype=torch.int32, device=device)
        self._slots = slots[self._pixels].long()
        self._shift_grid = self._cells.new_zeros((*on_grid.shape, hole.ndim))
        self._costs = torch.zeros(len(self._cells), device=device)

    @property
    def source_count(self) -> int:
        """How many patches lie wholly on known pixels."""
        return int(self._usable.count_nonzero())

    def search(self, image: Tensor, hole_weight: float) -> None:
        """Choose among sources everywhere. Unknown pixels count with `hole_weight`, not 1."""
        sources = self._usable.nonzero()
        sources = sources[:: math.ceil(len(sources) / _MAX_SOURCES)]
        source_patches = self._descriptors(image, self._flat(sources)).flatten(1)
        hole_patches, weights = (
            self._descriptors(image, self._flat(self._corners)),
            self._weights(hole_weight),
        )
        # Σ w (a − b)² = Σ w b² − 2 Σ w a b + Σ w a².
        costs = weights.expand_as(hole_patches).flatten(1) @ source_patches.square().T
        costs.addmm_((weights * hole_patches).flatten(1), source_patches.T, alpha=-2)
        costs, best = costs.topk(min(_MAX_TIES, len(sources)), largest=False)
        costs += (weights * hole_patches.square()).sum((1, 2))[:, None]
        # Patches on an even area would all take one source, which would show as a grid.
        ties = (costs <= _TIE_RATIO * costs[:, :1]).sum(1).clamp_min(1)
        draws = torch.rand(len(ties), generator=torch.Generator().manual_seed(0)).to(ties.device)
        chosen = best.gather(1, (draws * ties).long()[:, None])[:, 0]
        self._shift_grid[(*self._cells.T,)] = sources[chosen] - self._corners

    def inherit(self, coarse: "Patches", factors: Sequence[int]) -> None:
        """Take the shifts of the nearest patches of a coarser scale."""
        scale = self._cells.new_tensor(factors)
        corners = (self._corners + self._sides / 2) / scale - coarse._sides / 2
        shifts = coarse._shifts_at((corners / coarse._grid_steps).round().long()) * scale
        # At the image's border, a shift may not fit any more. `refine` finds a better one.
        fits = self._is_usable(self._corners + shifts)[:, None]
        fallback = self._usable.nonzero()[0] - self._corners if not fits.all() else shifts
        self._shift_grid[(*self._cells.T,)] = torch.where(fits, shifts, fallback)

    def refine(self, image: Tensor, hole_weight: float) -> None:
        """Try each neighbour's shift, and the patch's own moved by a pixel along each axis."""
        unit = torch.eye(len(self._sides), dtype=torch.long, device=image.device)
        moves = torch.cat([0 * unit[:1], unit, -unit])
        neighbours = self._shifts_at(self._cells[:, None] + moves)
        shifts = torch.cat([neighbours, neighbours[:, :1] + moves[1:]], 1)
        sources = self._corners[:, None] + shifts
        usable = self._is_usable(sources)
        batch = max(_BATCH_SAMPLES // (shifts.shape[1] * len(self._offsets) * image.shape[1]), 1)
        parts = (
            self._flat(self._corners),
            self._flat(sources).where(usable, 0),
            self._weights(hole_weight),
        )
        costs = torch.cat(
            [
                self._distances(image, *part)
                for part in zip(*(each.split(batch) for each in parts), strict=True)
            ]
        )
        self._costs, best = costs.masked_fill_(~usable, math.inf).min(1)
        self._shift_grid[(*self._cells.T,)] = shifts[
            torch.arange(len(best), device=best.device), best
        ]

    def vote(self, image: Tensor, gains: Tensor) -> None:
        """Replace the hole by the mean of what the sources put there, times a gain a feature."""
        source_patches, hole_patches = _rows(image, self._source_pixels), _rows(image, self._pixels)
        source_patches += _IGNORED_MEAN_SHARE * (hole_patches - source_patches).mean(
            1, keepdim=True
        )
        weights, slots = self._confidence[..., None], self._slots.flatten()
        sums = image.new_zeros((len(self.hole) + 1, image.shape[1]))
        sums.index_add_(0, slots, source_patches.mul_(weights).flatten(0, 1))
        totals = torch.zeros_like(sums[:, :1]).index_add_(0, slots, weights.flatten(0, 1))
        image[self.hole] = (sums / totals * gains)[:-1]

    def origins(self) -> Tensor:
        """For each pixel under a patch, its source pixel by the patch of highest confidence."""
        pixels, confidence = self._pixels.flatten(), self._confidence.flatten()
        highest = confidence.new_zeros(len(self._known)).scatter_reduce_(
            0, pixels, confidence, "amax"
        )
        offered = torch.where(confidence == highest[pixels], self._source_pixels.flatten(), -1)
        own = torch.arange(len(self._known), device=pixels.device)
        return own.scatter_reduce_(0, pixels, offered, "amax", include_self=False)

    @property
    def _source_pixels(self) -> Tensor:
        return self._pixels + self._flat(self._shifts_at(self._cells))[:, None]

    @property
    def _confidence(self) -> Tensor:
        """The weight of each patch at each of its pixels: high in the middle of a good match."""
        relative = self._costs / (self._costs.mean() + 1e-12)
        return self._window / (_COST_FLOOR + relative[:, None].float())

    def _flat(self, positions: Tensor) -> Tensor:
        return (positions * self._strides).sum(-1)

    def _shifts_at(self, cells: Tensor) -> Tensor:
        last = cells.new_tensor(self._shift_grid.shape[:-1]) - 1
        return self._shift_grid[torch.minimum(cells.clamp_min(0), last).unbind(-1)]

    def _is_usable(self, corners: Tensor) -> Tensor:
        clamped = torch.minimum(corners.clamp_min(0), self._last_corner)
        return self._usable[clamped.unbind(-1)] & (clamped == corners).all(-1)

    def _weights(self, hole_weight: float) -> Tensor:
        return torch.where(self._known[self._pixels], 1.0, hole_weight)[..., None]

    def _descriptors(self, image: Tensor, corners: Tensor) -> Tensor:
        """The patches at flat `corners`, ``(..., pixels, features)``, less part of their mean."""
        patches = _rows(image, corners[..., None] + self._offsets)
        return patches.sub_(patches.mean(-2, keepdim=True), alpha=_IGNORED_MEAN_SHARE)

    def _distances(
        self, image: Tensor, hole_patches: Tensor, source_patches: Tensor, weights: Tensor
    ) -> Tensor:
        differences = self._descriptors(image, source_patches).sub_(
            self._descriptors(image, hole_patches)[:, None]
        )
        return differences.square_().mul_(weights[:, None]).sum((-2, -1))


def _rows(image: Tensor, pixels: Tensor) -> Tensor:
    return image.index_select(0, pixels.flatten()).view(*pixels.shape, -1)


def _any_in_patch(marked: Tensor, sides: Sequence[int]) -> Tensor:
    """For each corner where a patch fits, whether the patch holds a marked pixel."""
    for axis, side in enumerate(sides):
        length = marked.shape[axis] - side + 1
        marked = functools.reduce(
            torch.logical_or, (marked.narrow(axis, start, length) for start in range(side))
        )
    return marked
