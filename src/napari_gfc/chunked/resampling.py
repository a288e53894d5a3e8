"""Reducing a plane by area and enlarging it by interpolation, for tensors and dask arrays.

Both are separable. Along one axis each output sample is a weighted mean of a few neighbouring
input samples, its *taps*. That is differentiable, works on any device and in any number of axes,
and lets a dask chunk read only what lies under it.

The mean is taken as ``a + Σ w (tap − a)``, where ``a`` is one of that output's own taps. So a
constant stays exact, whose rounding an edge detector would amplify, and a huge value rounds only
the outputs that it is part of. It is no matrix product, which a GPU may round to 10 bits (TF32).

With ``f`` fine pixels to a coarse one, coarse pixel ``j`` covers the interval ``[j f, (j + 1) f)``
of the fine grid. A gradient, and anything that multiplies it, belongs to the *link* from a pixel
to the next, half a pixel further on. Half a coarse pixel is ``(f − 1) / 2`` more than half a fine
one, and ``on_links=True`` shifts by that much along every axis. That suits a map that stands for
all of a pixel's links. `link_shares` shifts along each link's own axis alone.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.dtypes import is_floating, numpy_dtype, working_dtype
from napari_gfc.arrays.kinds import Work, is_lazy
from napari_gfc.chunked.tasks import map_tasks
from napari_gfc.runtime.host import aligned, has_values, in_host_memory
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.cache import KERNELS
from napari_gfc.solver.linear import is_tracked

_HOST_RUN_SAMPLES = 2**18  # The CPU gathers this many taps at a time, which stay in its cache.
_DEVICE_RUN_COPIES = 2  # A GPU gathers this many times the larger of its input and its output.

Taps = tuple[NDArray[np.int64], NDArray[np.float64]]
"""The indices of each output's inputs, and their weights. Both are ``(outputs, taps)``."""

TapsOf = functools.partial[Taps]
"""Gives the `Taps` of a range of outputs. Its function and arguments are a key for caches."""


def reduced(values: Work, shape: Sequence[int], *, on_links: bool = False) -> Work:
    """Average the last axes down to `shape`, by area. Integers become float32.

    Missing values are left out of each average. A pixel that covers nothing else is NaN.
    """
    complete = not is_floating(values.dtype)
    for axis, length in enumerate(shape, -len(shape)):
        if length != values.shape[axis]:
            taps = functools.partial(_areas, values.shape[axis], length, on_links)
            chunks = _scaled_chunks(values, axis, length) if is_lazy(values) else ()
            values = _resampled(values, axis, length, taps, chunks, complete)
    return values


def enlarged(values: Work, like: Work, *, on_links: bool = False, cubic: bool = False) -> Work:
    """Interpolate ``(channels, *solved)`` up to the size, and the chunks, of the plane `like`.

    Linear interpolation stays within the range of `values`. `cubic` (Catmull-Rom) blurs less.
    """
    shifted = range(-values.ndim, 0) if on_links else ()
    return _enlarged(values, like, shifted, cubic, complete=False)


def link_shares(flags: Work, like: Work) -> tuple[Work, ...]:
    """For each axis, how much of each link of `like` lies under the flagged pixels' own links.

    A coarse difference is a sum of the fine ones, weighted by a triangle along its axis. These
    are the same triangles, so the fine gradient that is flagged adds up to the coarse one.
    """
    axes = range(1 - flags.ndim, 0)
    return tuple(_enlarged(flags, like, [axis], cubic=False, complete=True) for axis in axes)


def _enlarged(
    values: Work, like: Work, shifted: Sequence[int], cubic: bool, complete: bool
) -> Work:
    for axis in range(-1, -values.ndim, -1):
        coarse, fine = values.shape[axis], like.shape[axis]
        if coarse != fine:
            taps = functools.partial(_interpolation, coarse, fine, axis in shifted, cubic)
            chunks = like.chunks[axis] if is_lazy(like) else ()
            values = _resampled(values, axis, fine, taps, chunks, complete)
    return values


def _areas(fine: int, coarse: int, on_links: bool, outputs: range) -> Taps:
    """How much of each coarse pixel each fine pixel covers."""
    factor = fine / coarse
    shift = (factor - 1) / 2 if on_links else 0.0
    borders = np.arange(outputs.start, outputs.stop + 1)[:, None] * factor + shift
    borders = borders.round(6)  # Whole numbers stay whole.
    pixels = borders[:-1].astype(np.int64) + np.arange(math.ceil(factor) + 1)
    shares = (borders[1:] - pixels).clip(0, 1) - (borders[:-1] - pixels).clip(0, 1)
    return _trimmed(pixels, shares, fine)


def _interpolation(coarse: int, fine: int, on_links: bool, cubic: bool, outputs: range) -> Taps:
    """The weight of each coarse sample at each fine one. Beyond the ends, values are constant."""
    centre = 1.0 if on_links else 0.5
    positions = (np.arange(outputs.start, outputs.stop)[:, None] + centre) * coarse / fine - centre
    positions = positions.clip(0, coarse - 1)
    samples = positions.astype(np.int64) + np.arange(-1, 3)
    d = np.abs(positions - samples)
    if cubic:
        weights = np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, (1 - d) * (2 - d).clip(0) ** 2 / 2)
    else:
        weights = (1 - d).clip(0)
    return _trimmed(samples, weights, coarse)


def _trimmed(inputs: NDArray[np.int64], weights: NDArray[np.float64], length: int) -> Taps:
    """Keep the taps that have weight and lie on the axis, and make their weights sum to 1.

    An output that has fewer taps than others repeats its first, with no weight.
    """
    used = (weights != 0) & (inputs >= 0) & (inputs < length)
    order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(1).max()]
    inputs, used = np.take_along_axis(inputs, order, 1), np.take_along_axis(used, order, 1)
    weights = np.where(used, np.take_along_axis(weights, order, 1), 0)
    return np.where(used, inputs, inputs[:, :1]), weights / weights.sum(1, keepdims=True)


def _scaled_chunks(values: da.Array, axis: int, length: int) -> list[int]:
    """Output chunks that each lie over about one input chunk."""
    borders = np.cumsum([0, *values.chunks[axis]]) * length // values.shape[axis]
    return np.diff(np.unique(borders)).tolist()


def _resampled(
    values: Work, axis: int, length: int, taps: TapsOf, chunks: Sequence[int], complete: bool
) -> Work:
    """Resample one axis to `length`; a dask array's result has these `chunks` along it."""
    if not is_lazy(values):
        return resample_axis(values, axis, taps, range(length), 0, complete)

    def task(
        block: NDArray[np.floating], outputs: range, origin: int, window: object
    ) -> NDArray[np.floating]:
        given = to_tensor(block, working_dtype(block.dtype))
        return resample_axis(given, axis, taps, outputs, origin, complete).numpy()

    pieces = []
    for start, stop in itertools.pairwise(itertools.accumulate(chunks, initial=0)):
        inputs, _ = taps(outputs := range(start, stop))
        first, last = int(inputs.min()), int(inputs.max()) + 1
        part = values[(..., slice(first, last), *[slice(None)] * (-1 - axis))].rechunk({axis: -1})
        sizes = list(part.chunks)
        sizes[axis] = (len(outputs),)
        piece = functools.partial(task, outputs=outputs, origin=first)
        pieces.append(map_tasks("resample", piece, part, chunks=tuple(sizes), dtype=part.dtype))
    return da.concatenate(pieces, axis)


@compiled_twin
def resample_axis(
    values: Tensor, axis: int, taps: TapsOf, outputs: range, origin: int, complete: bool
) -> Tensor:
    """Compute the samples `outputs`, from `values` whose first sample has the index `origin`.

    `axis` is negative. `complete` promises that no value is missing, which saves a GPU a wait.
    """
    complete = complete or not has_values(values)
    values = values if values.is_floating_point() else values.float()
    inputs, weights, _ = _tensors(values, taps, outputs, origin)
    weights = weights.view(*weights.shape, *[1] * (-1 - axis))
    shape = list(values.shape)
    shape[axis] = len(outputs)
    samples = _DEVICE_RUN_COPIES * max(values.numel(), math.prod(shape))
    samples = _HOST_RUN_SAMPLES if values.is_cpu else samples
    run = max(samples * len(outputs) // max(math.prod(shape) * len(inputs), 1), 1)

    def averaged(start: int) -> Tensor:
        indices = inputs[:, start : start + run]
        gathered = values.index_select(axis, indices.flatten()).unflatten(axis, indices.shape)
        has_gaps = not (complete or math.isfinite(gathered.detach().sum()))
        average = _average_of_known if has_gaps else _average
        return average(gathered, weights[:, start : start + run], axis - 1)

    if run >= len(outputs):
        return averaged(0)
    if in_host_memory(values) and not is_tracked(values):
        out = torch.from_numpy(aligned(shape, numpy_dtype(values.dtype)))  # Fewer page faults.
    else:
        out = values.new_empty(shape)
    for start in range(0, len(outputs), run):
        out.narrow(axis, start, min(run, len(outputs) - start)).copy_(averaged(start))
    return out


class _TapTensors(NamedTuple):
    """`Taps` as ``(taps, outputs)``, on a device."""

    inputs: Tensor
    weights: Tensor
    nbytes: int


def _tensors(like: Tensor, taps: TapsOf, outputs: range, origin: int) -> _TapTensors:
    @torch.inference_mode(False)  # Autograd may need them later.
    def build() -> _TapTensors:
        indices, shares = taps(outputs)
        inputs = to_tensor(indices.T - origin, torch.int64, like.device)
        weights = to_tensor(shares.T, like.dtype, like.device)
        return _TapTensors(inputs, weights, inputs.nbytes + weights.nbytes)

    return KERNELS.get((taps.func, taps.args, outputs, origin, like.dtype, like.device), build)


def _average(gathered: Tensor, weights: Tensor, axis: int) -> Tensor:
    """The weighted mean along `axis`. It may overwrite `gathered`."""
    if len(weights) == 2:  # The same in one operation.
        return torch.lerp(gathered.select(axis, 0), gathered.select(axis, 1), weights[1])
    anchor = gathered.detach().narrow(axis, 0, 1).clone()
    return gathered.sub_(anchor).mul_(weights).sum(axis).add_(anchor.squeeze(axis))


def _average_of_known(gathered: Tensor, weights: Tensor, axis: int) -> Tensor:
    """The same for the finite values alone; NaN where there are none."""
    known = gathered.isfinite()
    anchor = gathered.detach().where(known, math.inf).amin(axis, keepdim=True)
    share = (known * weights).sum(axis)
    sums = (gathered - anchor).where(known, 0).mul_(weights).sum(axis)
    return torch.where(share > 0, sums / share.where(share > 0, 1) + anchor.squeeze(axis), math.nan)
