"""The matte of one plane, with true transparency along its outline.

1. `segmentation` finds roughly where the object is. A band along that outline is unknown. If the
   user has marked much of the object, as a trimap does, all that is unmarked is unknown instead.
2. `mixtures` estimates the opacity of a lattice of the unknown pixels, each on its own.
3. `solver.matting` spreads those estimates along the image's colours, and so draws each hair.

That is done on a copy of at most 0.6 megapixels. For a larger image, the copy gives the colours
of the two sides, those give each mixed pixel's opacity at full size, and step 3 is done again.
A volume or a line gets step 1 alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.chunked.resampling import enlarged, reduced
from napari_gfc.retouching.colours import normalised, principal_axes
from napari_gfc.retouching.foreground import sampled, smooth_sides
from napari_gfc.retouching.mixtures import estimate_mixtures
from napari_gfc.retouching.segmentation import Marks, segment, working_shape
from napari_gfc.runtime.threads import sharing_cores
from napari_gfc.solver.matting import solve_matting
from napari_gfc.solver.runs import Floats

_COPY_PIXELS = 600_000
_TRIMAP_SHARE = 0.25  # If this much of the mask is kept, the marks are a trimap.
_BAND_INSIDE, _BAND_OUTSIDE = 4.0, 9.0  # In pixels of the segmentation's copy. Hair stands out.
_MAX_ESTIMATES = 10_000

# Pulls are for each pixel, on the scale of the matting Laplacian, whose diagonal is about 5.
_ESTIMATE_PULL, _GOOD_VARIANCE = 0.05, 0.01  # An estimate with this variance pulls half as hard.
# Where colours cannot tell the sides apart, the segmentation pulls, or the outline would be hazy.
_DOUBT_PULL, _MAX_VARIANCE = 8, 0.5  # The pull is this times the variance squared.
_DEPTH_PULL = 0.002  # So it does everywhere, times the square of the depth.
_MIN_PULL = 1e-5
_DAMPING = 3e-7  # The Laplacian's ε: a tenth of a count of 8 bits, squared.
_STEPS = 90
_SNAP = 0.01  # A matte this close to 0 or 1 becomes exactly that.

_FULL_SIZE_PULL, _FULL_SIZE_STEPS = 0.05, 12
_MIN_CONTRAST = 0.05  # Between the two sides. With less, a pixel's colour says little.


def find_matte(values: Tensor, marks: Marks, spacing: Sequence[float]) -> Tensor:
    """The matte, ``(1, *solved)``, of the object in ``(channels, *solved)``; 0 if it has none.

    It is 1 where the marks keep, and 0 where they drop, outside their mask and on missing pixels.
    """
    colours = normalised(values)
    known = colours.sum(0).isfinite()
    keep, allowed = marks.keep & known, marks.inside & ~marks.drop & known
    if len(spacing) != 2:
        outline = segment(colours, marks, spacing)
        matte = torch.zeros(known.shape) if outline is None else outline.matte[0]
    elif known.numel() <= _COPY_PIXELS:
        matte = _on_copy(colours, marks, spacing)
    else:
        shape = working_shape(known.shape, (1, 1), _COPY_PIXELS)
        steps = [step * n / m for step, n, m in zip(spacing, known.shape, shape, strict=True)]
        small = cast(Tensor, reduced(colours, shape))
        matte = _on_copy(small, marks.reduced(shape), steps)
        matte = _at_full_size(colours, small, matte, keep, allowed)
    return matte.masked_fill_(~allowed, 0).masked_fill_(keep, 1)[None]


class _Trimap(NamedTuple):
    """What is surely object and surely background, and the segmentation if one was made."""

    front: Tensor
    back: Tensor
    guess: Tensor
    depth: Tensor | None


def _trimap(colours: Tensor, known: Tensor, marks: Marks, spacing: Sequence[float]) -> _Trimap:
    front, back = marks.keep & known, (~marks.inside | marks.drop) & known
    if back.any() and marks.keep.sum() >= _TRIMAP_SHARE * marks.inside.sum():
        return _Trimap(front, back, torch.full(known.shape, 0.5), None)
    if (outline := segment(colours, marks, spacing)) is None:
        return _Trimap(front, known & ~front, front.float(), None)
    depth, free = cast(Tensor, enlarged(outline.depth, colours))[0], known & ~front & ~back
    core = min(_BAND_INSIDE, float(outline.depth.max()) / 2)  # A thin object has one too.
    front, back = front | free & (depth > core), back | free & (depth < -_BAND_OUTSIDE)
    return _Trimap(front, back, outline.matte[0], depth)


@sharing_cores(all_taken=True)  # Its many small steps gain nothing from more threads.
def _on_copy(colours: Tensor, marks: Marks, spacing: Sequence[float]) -> Tensor:
    known = colours.sum(0).isfinite()
    trimap = _trimap(colours, known, marks, spacing)
    unknown = known & ~trimap.front & ~trimap.back
    matte = trimap.guess.where(unknown, trimap.front.float())
    if unknown.any() and trimap.front.any() and trimap.back.any():
        planes, free = _three_channels(colours).numpy(), unknown.numpy()
        pull, wanted = _pulls(planes, trimap, free)
        solved = solve_matting(planes, matte.numpy(), free, pull, wanted, _DAMPING, _STEPS)
        matte.numpy()[free] = _snapped(solved)
    return matte


def _pulls(colours: Floats, trimap: _Trimap, unknown: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """How hard each unknown pixel is pulled, and towards which opacity."""
    pixels, guess = unknown.nonzero(), trimap.guess.numpy()[unknown]
    step = math.ceil(math.sqrt(len(guess) / _MAX_ESTIMATES))
    (asked,) = ((pixels[0] % step == 0) & (pixels[1] % step == 0)).nonzero()
    sides = trimap.front.numpy(), trimap.back.numpy()
    opacity, variance = estimate_mixtures(colours, sides, pixels[0][asked], pixels[1][asked])
    to_guess = np.full_like(guess, _MIN_PULL)
    if trimap.depth is not None:
        to_guess += _DEPTH_PULL * trimap.depth.numpy()[unknown] ** 2
        to_guess[asked] += _DOUBT_PULL * (step * variance.clip(0, _MAX_VARIANCE)) ** 2
    to_estimate, estimate = np.zeros((2, len(guess)), np.float32)
    to_estimate[asked] = _ESTIMATE_PULL * step**2 * _GOOD_VARIANCE / (variance + _GOOD_VARIANCE)
    estimate[asked] = opacity
    pull = to_guess + to_estimate
    return pull, (to_guess * guess + to_estimate * estimate) / pull


def _at_full_size(
    colours: Tensor, small: Tensor, coarse: Tensor, keep: Tensor, allowed: Tensor
) -> Tensor:
    """Refine the matte `coarse`, which was found on the copy `small`."""
    matte = cast(Tensor, enlarged(coarse[None], colours))[0]
    unknown = (matte > 0) & (matte < 1) & allowed & ~keep
    matte.masked_fill_(~allowed, 0).masked_fill_(keep, 1)
    if not unknown.any():
        return matte
    pixels = unknown.nonzero(as_tuple=True)
    front, back = sampled(smooth_sides(small, coarse[None]), pixels, matte.shape).chunk(2)
    contrast, guess = front - back, matte[pixels]
    misfit = colours[:, pixels[0], pixels[1]] - back - guess * contrast
    guess += (misfit * contrast).sum(0) / (contrast.square().sum(0) + _MIN_CONTRAST**2)
    matte[pixels] = guess.clamp_(0, 1)
    pull = np.full(len(guess), _FULL_SIZE_PULL, np.float32)
    planes, start, free = (each.numpy() for each in (_three_channels(colours), matte, unknown))
    solved = solve_matting(planes, start, free, pull, guess.numpy(), _DAMPING, _FULL_SIZE_STEPS)
    matte[pixels] = torch.from_numpy(_snapped(solved))
    return matte


def _snapped(matte: Floats) -> Floats:
    """Stretch a matte a little, so that what is nearly opaque or clear is exactly so."""
    return ((matte - _SNAP) / (1 - 2 * _SNAP)).clip(0, 1)


def _three_channels(colours: Tensor) -> Tensor:
    if len(colours) <= 3:
        return colours if len(colours) == 3 else colours[torch.arange(3) % len(colours)]
    axes = principal_axes(colours.nan_to_num(0))
    return torch.tensordot(axes / axes.norm(dim=1, keepdim=True), colours, 1)
