"""Reducing a plane by area and enlarging it by interpolation, for tensors and dask arrays.

Both are separable. Along one axis each output sample is a weighted sum of a few neighbouring
input samples, so a run of outputs is one small matrix product. That is differentiable, works on
any device and in any number of axes, and lets a dask chunk read only what lies under it.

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

import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.dtypes import numpy_dtype, working_dtype
from napari_gfc.arrays.kinds import Work, is_lazy
from napari_gfc.chunked.tasks import map_tasks
from napari_gfc.runtime.host import aligned, in_host_memory
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.cache import KERNELS
from napari_gfc.solver.linear import is_tracked

_RUN_LENGTH = 8  # Coarse samples in one matrix product. Longer runs multiply mostly by zeros.
_MAX_DENSE_ENTRIES = 2**22  # Up to this size, a GPU takes one matrix for the whole axis.

Weights = functools.partial[tuple[slice, NDArray[np.float64]]]
"""Given the start and stop of a run of outputs: the inputs that it reads, and its matrix."""


def reduced(values: Work, shape: Sequence[int], *, on_links: bool = False) -> Work:
    """Average the last axes down to `shape`, by area. Integers become float32.

    Missing values are left out of each average. A pixel that covers nothing else is NaN.
    """
    for axis, length in enumerate(shape, -len(shape)):
        if length != values.shape[axis]:
            weights = functools.partial(_areas, values.shape[axis], length, on_links)
            chunks = _scaled_chunks(values, axis, length) if is_lazy(values) else ()
            values = _resampled(values, axis, length, weights, _RUN_LENGTH, chunks, plain=False)
    return values


def enlarged(values: Work, like: Work, *, on_links: bool = False, cubic: bool = False) -> Work:
    """Interpolate ``(channels, *solved)`` up to the size, and the chunks, of the plane `like`.

    Linear interpolation stays within the range of `values`. `cubic` (Catmull-Rom) blurs less.
    """
    return _enlarged(values, like, range(-values.ndim, 0) if on_links else (), cubic, plain=False)


def link_shares(flags: Work, like: Work) -> tuple[Work, ...]:
    """For each axis, how much of each link of `like` lies under the flagged pixels' own links.

    A coarse difference is a sum of the fine ones, weighted by a triangle along its axis. These
    are the same triangles, so the fine gradient that is flagged adds up to the coarse one.
    """
    axes = range(1 - flags.ndim, 0)
    return tuple(_enlarged(flags, like, [axis], cubic=False, plain=True) for axis in axes)


def _enlarged(values: Work, like: Work, shifted: Sequence[int], cubic: bool, plain: bool) -> Work:
    for axis in range(-1, -values.ndim, -1):
        coarse, fine = values.shape[axis], like.shape[axis]
        if coarse != fine:
            weights = functools.partial(_interpolation, coarse, fine, axis in shifted, cubic)
            chunks = like.chunks[axis] if is_lazy(like) else ()
            values = _resampled(
                values, axis, fine, weights, _RUN_LENGTH * fine // coarse, chunks, plain
            )
    return values


def _areas(
    fine: int, coarse: int, on_links: bool, start: int, stop: int
) -> tuple[slice, NDArray[np.float64]]:
    """How much of each coarse pixel each fine pixel covers."""
    factor = fine / coarse
    shift = (factor - 1) / 2 if on_links else 0.0
    borders = (np.arange(start, stop + 1) * factor + shift).round(6)  # Whole numbers stay whole.
    pixels = np.arange(math.floor(borders[0]), min(math.ceil(borders[-1]), fine))
    shares = np.diff((borders[:, None] - pixels).clip(0, 1), axis=0)
    return slice(pixels[0], pixels[-1] + 1), shares / shares.sum(1, keepdims=True)


def _interpolation(
    coarse: int, fine: int, on_links: bool, cubic: bool, start: int, stop: int
) -> tuple[slice, NDArray[np.float64]]:
    """The weight of each coarse sample at each fine one. Beyond the ends, values are constant."""
    centre = 1.0 if on_links else 0.5
    positions = ((np.arange(start, stop) + centre) * coarse / fine - centre).clip(0, coarse - 1)
    samples = np.arange(max(int(positions[0]) - 1, 0), min(int(positions[-1]) + 3, coarse))
    d = np.abs(positions[:, None] - samples)
    if cubic:
        weights = np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, (1 - d) * (2 - d).clip(0) ** 2 / 2)
    else:
        weights = (1 - d).clip(0)
    return slice(samples[0], samples[-1] + 1), weights / weights.sum(1, keepdims=True)


def _scaled_chunks(values: da.Array, axis: int, length: int) -> list[int]:
    """Output chunks that each lie over about one input chunk."""
    borders = np.cumsum([0, *values.chunks[axis]]) * length // values.shape[axis]
    return np.diff(np.unique(borders)).tolist()


def _resampled(
    values: Work,
    axis: int,
    length: int,
    weights: Weights,
    run: int,
    chunks: Sequence[int],
    plain: bool,
) -> Work:
    """Resample one axis to `length`; a dask array's result has these `chunks` along it."""
    if not is_lazy(values):
        return resample_axis(values, axis, weights, run, range(length), 0, plain)

    def task(
        block: NDArray[np.floating], outputs: range, origin: int, window: object
    ) -> NDArray[np.floating]:
        given = to_tensor(block, working_dtype(block.dtype))
        return resample_axis(given, axis, weights, run, outputs, origin, plain).numpy()

    pieces = []
    for start, stop in itertools.pairwise(itertools.accumulate(chunks, initial=0)):
        first, last = weights(start, start + 1)[0].start, weights(stop - 1, stop)[0].stop
        part = values[(..., slice(first, last), *[slice(None)] * (-1 - axis))].rechunk({axis: -1})
        sizes = list(part.chunks)
        sizes[axis] = (stop - start,)
        piece = functools.partial(task, outputs=range(start, stop), origin=first)
        pieces.append(map_tasks("resample", piece, part, chunks=tuple(sizes), dtype=part.dtype))
    return da.concatenate(pieces, axis)


@compiled_twin
def resample_axis(
    values: Tensor, axis: int, weights: Weights, run: int, outputs: range, origin: int, plain: bool
) -> Tensor:
    """Compute the samples `outputs`, from `values` whose first sample has the index `origin`.

    `plain` promises that no value is missing, and that a constant need not come back exactly. A
    bare matrix product then suffices.
    """
    floats = values.is_floating_point()
    shape = list(values.shape)
    shape[axis] = len(outputs)
    dtype = values.dtype if floats else torch.float32
    if plain:
        multiply = _product
    elif not floats or values.is_meta or math.isfinite(values.detach().sum()):
        multiply = _average
    else:
        multiply = _average_of_known
    if not values.is_cpu and len(outputs) * values.shape[axis] <= _MAX_DENSE_ENTRIES:
        values = values.to(dtype)  # A GPU multiplies by zeros faster than it launches each run.
        return multiply(values, axis, _dense(values, axis, weights, outputs, origin))
    if in_host_memory(values) and not is_tracked(values):
        out = torch.from_numpy(aligned(shape, numpy_dtype(dtype)))  # It takes fewer page faults.
    else:
        out = values.new_empty(shape, dtype=dtype)
    for start in outputs[::run]:
        inputs, matrix = weights(start, min(start + run, outputs.stop))
        part = values.narrow(axis, inputs.start - origin, inputs.stop - inputs.start).to(dtype)
        result = multiply(part, axis, part.new_tensor(matrix))
        out.narrow(axis, start - outputs.start, len(matrix)).copy_(result)
    return out


def _dense(like: Tensor, axis: int, weights: Weights, outputs: range, origin: int) -> Tensor:
    """The matrix from all inputs to all `outputs`, which is kept on the device."""
    length = like.shape[axis]

    def build() -> Tensor:
        inputs, matrix = weights(outputs.start, outputs.stop)
        whole = np.zeros((len(outputs), length))
        whole[:, inputs.start - origin : inputs.stop - origin] = matrix
        with torch.inference_mode(False):  # Autograd may need it later.
            return torch.from_numpy(whole).to(like.dtype).to(like.device)

    key = weights.func, weights.args, outputs, origin, length, like.dtype, like.device
    return KERNELS.get(key, build)


def _product(values: Tensor, axis: int, matrix: Tensor) -> Tensor:
    if axis == -1:
        return values @ matrix.T
    return (matrix @ values.flatten(axis + 1)).unflatten(-1, values.shape[axis + 1 :])


def _average(values: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """The product with a matrix whose rows sum to 1.

    Subtracting the first sample keeps a constant exact. Edge detectors would amplify its rounding.
    """
    first = values.narrow(axis, 0, 1).detach()
    return _product(values - first, axis, matrix).add_(first)


def _average_of_known(values: Tensor, axis: int, matrix: Tensor) -> Tensor:
    known, first = values.isfinite(), values.narrow(axis, 0, 1).detach().nan_to_num(0, 0, 0)
    share = _product(known.to(values.dtype), axis, matrix)
    sums = _product(torch.where(known, values - first, 0), axis, matrix)
    return torch.where(share > 0, sums / torch.where(share > 0, share, 1) + first, math.nan)
