"""Dynamic range compression (Fattal et al., 2002): large ratios shrink and small ones grow."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.ranges import finite_range
from napari_gfc.catalogue.parameters import Number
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

_COARSEST = 32  # The pyramid ends at about this many pixels a side.
_PIVOT = 0.5  # Gradients of this share of the mean keep their length,
_NOISE = 0.1  # and those below this share grow no further.
_UNEQUAL = 8  # Of the spacing. The exponential shows rounding at a lower ratio than other edits do.
_BLACK = 0.05  # Added before the logarithm, as a share of the median.
_BINOMIAL = (0.25, 0.5, 0.25)


@edit(
    title="Tone",
    widget="tone:ToneWidget",
    command="compress",
    suffix="compressed",
    lazy=False,
    copies=12,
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
    job.widen_if_unequal(_UNEQUAL)
    return job.run(lambda plane: _compressed(plane, strength), job.place("mask", mask), margin=None)


def _compressed(plane: Plane[Tensor], strength: float) -> Tensor:
    ndim, values = plane.ndim, plane.values
    black = _black(local(luminance, values, ndim=ndim, channels=1))
    if black.isnan():
        return values

    def light(values: Tensor) -> Tensor:
        return (luminance(values) - black).nan_to_num(0, 0, 0)

    def logarithm(values: Tensor) -> Tensor:
        lit = light(values)
        return torch.where(lit > 0, torch.where(lit > 0, lit, 1).log(), torch.nan)

    def laplacian(logs: Tensor) -> Tensor:
        gains = local(
            lambda s: (-strength * s).exp(), _log_steepness(logs, plane.spacing), ndim=ndim
        )
        return replace(plane, pixels=logs, gaps=True).amplified(gains)

    change = replace(plane, tolerance=0.0).solve(
        laplacian(local(logarithm, values, ndim=ndim, channels=1))
    )
    level = change.new_zeros(())
    if plane.inside is None:
        added = _total(local(lambda c, v: light(v) * c.expm1(), change, values, ndim=ndim))
        level = (added / _total(local(light, values, ndim=ndim, channels=1))).log1p()

    def lit_anew(values: Tensor, change: Tensor) -> Tensor:
        return values + (values - black).nan_to_num(0, 0, 0) * (change - level).expm1()

    return local(lit_anew, values, change, ndim=ndim)


def _total(values: Tensor) -> Tensor:
    """The sum, axis by axis: taken at once, its rounding would depend on the number of threads."""
    return _total(values.sum(-1)) if values.ndim else values


def _black(light: Tensor) -> Tensor:
    """Just below zero, or the least value if that is lower. NaN if nothing is brighter."""
    if is_tracked(light) or not in_host_memory(light):
        floor = light.nan_to_num(0, 0, 0).min().clamp(max=0)
        median = torch.where((light > floor) & (light < torch.inf), light, torch.nan).nanmedian()
    else:  # The same in NumPy, which finds a median several times as fast.
        values = light.numpy().ravel()
        floor = light.new_tensor(min(finite_range(values)[0], 0))
        lit = values[(values > float(floor)) & (values < np.inf)]
        lit = lit if len(lit) else np.full(1, np.nan)
        lit.partition(middle := (len(lit) - 1) // 2)
        median = light.new_tensor(lit[middle])
    return floor - _BLACK * (median - floor)


def _log_steepness(logs: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The logarithm of the gradient's length over the pivot, averaged through a pyramid."""
    ndim = len(spacing)

    def lengths(logs: Tensor) -> Tensor:
        return differences.strength(differences.gradient(logs, spacing).nan_to_num(0, 0, 0))

    def steepness(lengths: Tensor, mean: Tensor) -> Tensor:
        return ((lengths / mean.clamp_min(1e-20) + _NOISE) / (_PIVOT + _NOISE)).log()

    def summed(logs: Tensor) -> tuple[Tensor, int]:
        axes = [axis for axis in range(1, logs.ndim) if logs.shape[axis] >= 2 * _COARSEST]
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
        here = local(lengths, logs, ndim=ndim, halo=1)
        mean = (_total(here) / here.numel()).view([1] * here.ndim)
        return local(
            lambda h, m, c: steepness(h, m) + c, here, mean, coarser, ndim=ndim
        ), levels + 1

    total, levels = summed(logs)
    return total.div_(levels)
