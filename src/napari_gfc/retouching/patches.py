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

_MOST_SOURCES = 5000  # `search` thins out its candidates to this many.
_NEAR_TIES, _TIE = 64, 1.15  # So many sources, within this factor of the best, count as equal.
_BATCH_SAMPLES = 2**19  # `refine` compares this much at a time, which stays in cache.
_LEVEL_FREEDOM = 0.2  # The share of a patch's mean that is ignored: the join will correct it.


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
        self._steps = (self._sides // 2).clamp_min(1)
        self._last = torch.tensor(hole.shape, device=device) - self._sides
        self._strides = torch.tensor(hole.contiguous().stride(), device=device)
        within = torch.ones(sides, device=device).nonzero()
        self._within = self._flat(within)
        self._window = torch.sin((within + 0.5) / self._sides * math.pi).prod(1)

        self._usable = ~_any_in_patch(~known, sides)
        starts = [
            torch.arange(0, last + step, step, device=device).clamp_max(last)
            for last, step in zip(self._last.tolist(), self._steps.tolist(), strict=True)
        ]
        on_grid = _any_in_patch(hole, sides)[torch.meshgrid(starts, indexing="ij")]
        self._cells = on_grid.nonzero()
        self._corners = torch.minimum(self._cells * self._steps, self._last)
        self._pixels = self._flat(self._corners)[:, None] + self._within
        # For each of those pixels, its place in `self.hole`; for any outside, the one after.
        slots = torch.full((hole.numel(),), len(self.hole), dtype=torch.int32, device=device)
        slots[self.hole] = torch.arange(len(self.hole), dtype=torch.int32, device=device)
        self._slots = slots[self._pixels].long()
        self._grid = self._cells.new_zeros((*on_grid.shape, hole.ndim))
        self._costs = torch.zeros(len(self._cells), device=device)

    @property
    def source_count(self) -> int:
        """How many patches lie wholly on known pixels."""
        return int(self._usable.count_nonzero())

    def search(self, image: Tensor, trust: float) -> None:
        """Choose among sources everywhere. Pixels that are not known count with weight `trust`."""
        sources = self._usable.nonzero()
        sources = sources[:: math.ceil(len(sources) / _MOST_SOURCES)]
        theirs = self._described(image, self._flat(sources)).flatten(1)
        ours, weights = self._described(image, self._flat(self._corners)), self._weights(trust)
        # Σ w (a − b)² = Σ w b² − 2 Σ w a b + Σ w a².
        costs = weights.expand_as(ours).flatten(1) @ theirs.square().T
        costs.addmm_((weights * ours).flatten(1), theirs.T, alpha=-2)
        costs, best = costs.topk(min(_NEAR_TIES, len(sources)), largest=False)
        costs += (weights * ours.square()).sum((1, 2))[:, None]
        # Patches on an even area would all take one source, which would show as a grid.
        ties = (costs <= _TIE * costs[:, :1]).sum(1).clamp_min(1)
        draws = torch.rand(len(ties), generator=torch.Generator().manual_seed(0)).to(ties.device)
        chosen = best.gather(1, (draws * ties).long()[:, None])[:, 0]
        self._grid[(*self._cells.T,)] = sources[chosen] - self._corners

    def inherit(self, coarse: "Patches", factors: Sequence[int]) -> None:
        """Take the shifts of the nearest patches of a coarser scale."""
        scale = self._cells.new_tensor(factors)
        corners = (self._corners + self._sides / 2) / scale - coarse._sides / 2
        shifts = coarse._shifts_at((corners / coarse._steps).round().long()) * scale
        # At the image's border, a shift may not fit any more. `refine` finds a better one.
        fits = self._is_usable(self._corners + shifts)[:, None]
        spare = self._usable.nonzero()[0] - self._corners if not fits.all() else shifts
        self._grid[(*self._cells.T,)] = torch.where(fits, shifts, spare)

    def refine(self, image: Tensor, trust: float) -> None:
        """Try each neighbour's shift, and the patch's own moved by a pixel along each axis."""
        unit = torch.eye(len(self._sides), dtype=torch.long, device=image.device)
        moves = torch.cat([0 * unit[:1], unit, -unit])
        neighbours = self._shifts_at(self._cells[:, None] + moves)
        shifts = torch.cat([neighbours, neighbours[:, :1] + moves[1:]], 1)
        sources = self._corners[:, None] + shifts
        usable = self._is_usable(sources)
        batch = max(_BATCH_SAMPLES // (shifts.shape[1] * len(self._within) * image.shape[1]), 1)
        parts = (self._flat(self._corners), self._flat(sources) * usable, self._weights(trust))
        costs = torch.cat(
            [
                self._distances(image, *part)
                for part in zip(*(each.split(batch) for each in parts), strict=True)
            ]
        )
        self._costs, best = costs.masked_fill_(~usable, math.inf).min(1)
        self._grid[(*self._cells.T,)] = shifts[torch.arange(len(best), device=best.device), best]

    def vote(self, image: Tensor, gains: Tensor) -> None:
        """Replace the hole by the mean of what the sources put there, times a gain a feature."""
        theirs, ours = _rows(image, self._source_pixels), _rows(image, self._pixels)
        theirs += _LEVEL_FREEDOM * (ours - theirs).mean(1, keepdim=True)
        weights, slots = self._confidence[..., None], self._slots.flatten()
        sums = image.new_zeros((len(self.hole) + 1, image.shape[1]))
        sums.index_add_(0, slots, theirs.mul_(weights).flatten(0, 1))
        totals = torch.zeros_like(sums[:, :1]).index_add_(0, slots, weights.flatten(0, 1))
        image[self.hole] = (sums / totals * gains)[:-1]

    def origins(self) -> Tensor:
        """For each pixel under a patch, the pixel that its most trusted patch copies it from."""
        pixels, confidence = self._pixels.flatten(), self._confidence.flatten()
        most = confidence.new_zeros(len(self._known)).scatter_reduce_(0, pixels, confidence, "amax")
        offered = torch.where(confidence == most[pixels], self._source_pixels.flatten(), -1)
        own = torch.arange(len(self._known), device=pixels.device)
        return own.scatter_reduce_(0, pixels, offered, "amax", include_self=False)

    @property
    def _source_pixels(self) -> Tensor:
        return self._pixels + self._flat(self._shifts_at(self._cells))[:, None]

    @property
    def _confidence(self) -> Tensor:
        """The weight of each patch at each of its pixels: high in the middle of a good match."""
        relative = self._costs / (self._costs.mean() + 1e-12)
        return self._window / (0.1 + relative[:, None].float())

    def _flat(self, positions: Tensor) -> Tensor:
        return (positions * self._strides).sum(-1)

    def _shifts_at(self, cells: Tensor) -> Tensor:
        last = cells.new_tensor(self._grid.shape[:-1]) - 1
        return self._grid[torch.minimum(cells.clamp_min(0), last).unbind(-1)]

    def _is_usable(self, corners: Tensor) -> Tensor:
        clamped = torch.minimum(corners.clamp_min(0), self._last)
        return self._usable[clamped.unbind(-1)] & (clamped == corners).all(-1)

    def _weights(self, trust: float) -> Tensor:
        return torch.where(self._known[self._pixels], 1.0, trust)[..., None]

    def _described(self, image: Tensor, corners: Tensor) -> Tensor:
        """The patches at these flat corners, ``(..., pixels, features)``, as they are compared."""
        patches = _rows(image, corners[..., None] + self._within)
        return patches.sub_(patches.mean(-2, keepdim=True), alpha=_LEVEL_FREEDOM)

    def _distances(self, image: Tensor, ours: Tensor, theirs: Tensor, weights: Tensor) -> Tensor:
        differences = self._described(image, theirs).sub_(self._described(image, ours)[:, None])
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
