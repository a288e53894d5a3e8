"""Dynamic range compression (Fattal et al., 2002): large ratios shrink and small ones grow.

The edit is of ``H = log(brightness − black)``. Each gradient of ``H`` is multiplied by
``exp(−strength · s)``, where ``s`` is the logarithm of its length over a pivot, averaged over the
levels of a pyramid. A solve gives the change ``d`` of ``H``, and each channel's height above
black is multiplied by ``exp(d)``, which keeps the hue.

A small offset keeps the logarithm finite. It fades out at black, so black stays black. Black is
0, or the minimum of signed data; a few stray values below it count as black.
"""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.kinds import Array
from napari_gfc.catalogue.parameters import Number
from napari_gfc.catalogue.tools import Tool
from napari_gfc.chunked.local import local
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.grey import luminance
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.runtime.host import in_host_memory
from napari_gfc.solver import differences
from napari_gfc.solver.filters import smooth
from napari_gfc.solver.linear import is_tracked

_COARSEST_SIDE = 32  # The pyramid ends at about this many pixels a side.
_PIVOT = 0.5  # As a share of the mean gradient. Longer gradients shrink, and shorter ones grow.
_NOISE_FLOOR = 0.1  # In the same unit. It bounds the gain of the shortest gradients.
_MIN_MEAN_GRADIENT = 1e-20  # Guards the division, in a constant image.
# Above this ratio of the spacing's steps, work in float64: the exponential amplifies rounding.
_MAX_FLOAT32_STEP_RATIO = 8
_BLACK_OFFSET = 0.05  # Added before the logarithm, as a share of the median.
_FADE_SLOPE = 2  # The offset is at most this many times the height above black.
_STRAY_SHARE = 0.02  # No more negative pixels than this are strays, as resampling leaves them.
_FENCE = 3  # In signed data, strays are this many times as far below 0 as that share reaches.
_BINOMIAL = (0.25, 0.5, 0.25)


@edit(
    title="Tone",
    widget="tone:ToneWidget",
    command="compress",
    suffix="compressed",
    lazy=False,
    copies=12,
    tools=(
        Tool(
            "Even out the light",
            "looks",
            "light",
            "Weaken large differences of brightness, and keep the detail.",
            rank=2,
            fixed={"effect": "compress_gradient"},
            presets={"Gentle": {"strength": 0.2}, "Medium": {}, "Strong": {"strength": 0.7}},
        ),
    ),
)
def compress_gradient(
    job: Job,
    strength: Annotated[
        float,
        Number(
            "Strength",
            "How far shadows are lifted and highlights tamed, from 0 to 1.",
            low=0,
            high=1,
            slider=(0, 1),
        ),
    ] = 0.4,
    *,
    mask: options.Mask = None,
) -> Array:
    """Even out the lighting: lift shadows and tame highlights, keeping detail and hue.

    Parameters
    ----------
    image : array
        In memory.
    strength : float
        From 0 (the input) to 1. A gradient of the logarithm of brightness, of length ``g``,
        becomes about as long as ``g ** (1 - strength)``.

    Returns
    -------
    array
        The edited image. Without a mask, each plane keeps its mean brightness.

    References
    ----------
    .. [1] R. Fattal, D. Lischinski and M. Werman, "Gradient Domain High Dynamic Range
       Compression", SIGGRAPH 2002.
    """
    job.widen_if_unequal(_MAX_FLOAT32_STEP_RATIO)
    inside = job.place("mask", mask)
    return job.run(
        lambda plane: _compressed(plane, strength), inside, margin=None, batches=mask is None
    )


def _compressed(plane: Plane[Tensor], strength: float) -> Tensor:
    ndim, values, planes = plane.ndim, plane.values, plane.planes

    def brightness(values: Tensor) -> Tensor:
        return plane.over_channels(values, luminance)

    floor, offset = _black_levels(local(brightness, values, ndim=ndim, channels=planes))
    if offset.isnan().all():
        return values

    def above_black(values: Tensor) -> Tensor:
        return ((brightness(values) - floor).clamp_min(0) + offset).nan_to_num(0, 0, 0)

    def scaled_part(values: Tensor) -> Tensor:
        height = (values - plane.on_channels(floor)).clamp_min(0)
        faded_offset = (_FADE_SLOPE * height).minimum(plane.on_channels(offset))
        return (height + faded_offset).nan_to_num(0, 0, 0)

    def logarithm(values: Tensor) -> Tensor:
        light = above_black(values)
        return torch.where(light > 0, torch.where(light > 0, light, 1).log(), torch.nan)

    def laplacian(logs: Tensor) -> Tensor:
        gains = local(
            lambda s: (-strength * s).exp(), _log_steepness(logs, plane.spacing), ndim=ndim
        )
        return replace(plane, pixels=logs, gaps=True).amplified(gains)

    change = replace(plane, tolerance=0.0).solve(
        laplacian(local(logarithm, values, ndim=ndim, channels=planes))
    )
    log_mean_gain = torch.zeros_like(floor)
    if plane.inside is None:
        added = _totals(local(lambda c, v: above_black(v) * c.expm1(), change, values, ndim=ndim))
        light = _totals(local(above_black, values, ndim=ndim, channels=planes))
        log_mean_gain = (added / torch.where(light == 0, 1, light)).log1p()

    def relit(values: Tensor, change: Tensor) -> Tensor:
        return values + scaled_part(values) * plane.on_channels((change - log_mean_gain).expm1())

    return local(relit, values, change, ndim=ndim)


def _totals(values: Tensor) -> Tensor:
    """Each plane's sum, axis by axis: at once, its rounding would depend on the threads."""
    for axis in range(values.ndim - 1, 0, -1):
        values = values.sum(axis, keepdim=True)
    return values


def _black_levels(light: Tensor) -> tuple[Tensor, Tensor]:
    """Each plane's black, and the offset. That is NaN if no pixel is above black."""
    flat = light.flatten(1)
    strays = min(math.ceil(_STRAY_SHARE * flat.shape[1]), flat.shape[1] - 1)
    if is_tracked(light) or not in_host_memory(light):
        ordered = flat.nan_to_num(0, 0, 0).clamp(max=0).sort(1).values
        fence = _FENCE * ordered[:, strays, None]
        floor = torch.where(ordered >= fence, ordered, 0).amin(1, keepdim=True)
        bright = torch.where((flat > floor) & (flat < torch.inf), flat, torch.nan)
        middle = ((bright.isfinite().sum(1, keepdim=True) - 1) // 2).clamp_min(0)
        median = bright.sort(1).values.gather(1, middle)  # NaN sorts last.
    else:  # The same in NumPy, which finds a median several times as fast.
        floor, median = light.new_tensor([_floor_and_median(e, strays) for e in flat.numpy()]).T
    shape = -1, *[1] * (light.ndim - 1)
    return floor.view(shape), (_BLACK_OFFSET * (median - floor)).view(shape)


def _floor_and_median(values: NDArray[np.floating], strays: int) -> tuple[float, float]:
    negative, floor = values[(values < 0) & (values > -np.inf)], 0.0
    if len(negative) > strays:
        negative.partition(strays)
        floor = float(negative[negative >= _FENCE * negative[strays]].min())
    bright = values[(values > floor) & (values < np.inf)]
    if not len(bright):
        return floor, np.nan
    bright.partition(middle := (len(bright) - 1) // 2)
    return floor, float(bright[middle])


def _log_steepness(logs: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The logarithm of the gradient's length over the pivot, averaged through a pyramid."""
    ndim = len(spacing)

    def lengths(logs: Tensor) -> Tensor:
        field = differences.gradient(logs, spacing).nan_to_num(0, 0, 0)
        return differences.strength(field[:, None])[0]

    def steepness(lengths: Tensor, mean: Tensor) -> Tensor:
        return (
            (lengths / mean.clamp_min(_MIN_MEAN_GRADIENT) + _NOISE_FLOOR) / (_PIVOT + _NOISE_FLOOR)
        ).log()

    def summed(logs: Tensor) -> tuple[Tensor, int]:
        """The sum of the steepness over this level and all coarser ones, and their number."""
        axes = [axis for axis in range(1, logs.ndim) if logs.shape[axis] >= 2 * _COARSEST_SIDE]
        coarser, levels = logs.new_zeros([1] * logs.ndim), 0
        if axes:
            coarser = logs
            for axis in axes:
                coarser = smooth(coarser, axis, _BINOMIAL)[
                    (*[slice(None)] * axis, slice(None, None, 2))
                ]
            coarser, levels = summed(coarser)
        for axis in axes:
            coarser = coarser.repeat_interleave(2, axis).narrow(axis, 0, logs.shape[axis])
            coarser = smooth(coarser, axis, _BINOMIAL)
        level_lengths = local(lengths, logs, ndim=ndim, halo=1)
        mean = _totals(level_lengths) / level_lengths[0].numel()
        return local(
            lambda h, m, c: steepness(h, m) + c, level_lengths, mean, coarser, ndim=ndim
        ), levels + 1

    total, levels = summed(logs)
    return total.div_(levels)
