"""Giving an image another's mean and standard deviation. Missing values are left out.

Eq. 25 of the paper is ``(image − mean) · wanted / deviation + wanted_mean``. For chunks with shares
``w`` of the pixels, the mean is ``Σ w · mean`` and the variance ``Σ w · (deviation² + (mean − Σ w ·
mean)²)``, so each chunk is read once.
"""

import math
from typing import Any

import dask.array as da
import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Work, WorkT, is_lazy, largest, to_numpy, total
from napari_gfc.chunked.local import local
from napari_gfc.chunked.tasks import map_tasks
from napari_gfc.runtime.host import has_values
from napari_gfc.solver.backend import compiled_twin

_MIN_DEVIATION = 1e-15  # Its square is well within float32.
_MIN_VARIANCE = 1e-30  # Above 0, so that the square root has a finite derivative.


def finite_bounds(values: WorkT, ndim: int) -> tuple[WorkT, WorkT]:
    """The least and greatest finite value over the last `ndim` axes, kept as axes of length 1."""
    lowest = -math.inf

    def extreme(sign: int) -> WorkT:
        signed = local(lambda v: (sign * v).nan_to_num(lowest, lowest, lowest), values, ndim=ndim)
        return local(lambda t: (sign * t).nan_to_num(0, 0, 0), largest(signed, ndim), ndim=ndim)

    return extreme(-1), extreme(1)


def normalized(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Map ``low … high`` to 0 … 1. A constant maps to 0, and missing values stay missing."""
    finite = values.isfinite()
    inner = (torch.where(finite, values, low) - low) / torch.where(high > low, high - low, 1)
    return torch.where(finite, inner, math.nan)


@compiled_twin
def moments(values: Work, ndim: int) -> tuple[Work, Work]:
    """The mean and standard deviation over the last `ndim` axes."""
    if is_lazy(values):
        return _moments_by_chunks(values, ndim)
    if has_values(values):
        # One operation, unless values are missing or their squares are out of range.
        deviation, mean = torch.std_mean(values, list(range(-ndim, 0)), correction=0, keepdim=True)
        if all(_MIN_DEVIATION < each < math.inf for each in deviation.flatten().tolist()):
            return mean, deviation
    low, high = finite_bounds(values, ndim)  # Squares of values in 0..1 cannot overflow.
    count = total(local(lambda v: v.isfinite().to(v.dtype), values, ndim=ndim), ndim).clip(1)

    def average(power: int, centre: Work) -> Work:
        def step(values: Tensor, low: Tensor, high: Tensor, centre: Tensor) -> Tensor:
            return (normalized(values, low, high) - centre).nan_to_num(0) ** power

        return total(local(step, values, low, high, centre, ndim=ndim), ndim) / count

    centre = average(1, low * 0)
    return low + (high - low) * centre, (high - low) * average(2, centre).clip(_MIN_VARIANCE) ** 0.5


def _moments_by_chunks(values: da.Array, ndim: int) -> tuple[da.Array, da.Array]:
    """One pass, so that no chunk waits in memory for a statistic of the others."""
    solved = tuple(range(-ndim, 0))

    def of_chunk(block: Any, window: Any) -> Any:
        mean, deviation = moments(to_tensor(block, working_dtype(block.dtype)), ndim)
        count = np.isfinite(block).sum(solved, keepdims=True)
        return np.concatenate([count, to_numpy(mean), to_numpy(deviation)], -1, dtype=float)

    def pooled(parts: Any, window: Any) -> Any:
        count, mean, deviation = (parts[..., first::3] for first in range(3))
        share = count / total(count, ndim).clip(1)
        # Measuring from one chunk's mean keeps a constant exact.
        origin = np.nan_to_num(largest(np.where(count > 0, mean, -np.inf), ndim), neginf=0)
        centre = origin + total(share * (mean - origin), ndim)
        pooled_deviation = np.sqrt(total(share * (deviation**2 + (mean - centre) ** 2), ndim))
        return np.concatenate([centre, pooled_deviation], -1).astype(dtype)

    lead, dtype = values.chunks[:-ndim], values.dtype
    parts = map_tasks(
        "moments", of_chunk, values, chunks=(*lead, *[1] * (ndim - 1), 3), dtype=float
    )
    parts = parts.rechunk(dict.fromkeys(solved, -1))
    both = map_tasks("pool", pooled, parts, chunks=(*lead, *[1] * (ndim - 1), 2), dtype=dtype)
    return both[..., :1], both[..., 1:]


def match_contrast(image: WorkT, reference: Work, ndim: int, *, flat: float = 0.0) -> WorkT:
    """Apply eq. 25. An image with at most `flat` of the reference's contrast counts as constant."""
    (mean, deviation), (wanted_mean, wanted) = moments(image, ndim), moments(reference, ndim)

    def extra_gain(deviation: Tensor, wanted: Tensor) -> Tensor:
        varies = deviation > flat * wanted
        flat_gain = (wanted == 0).to(wanted)  # A constant becomes the mean.
        return torch.where(varies, wanted / torch.where(varies, deviation, 1), flat_gain) - 1

    def step(image: Tensor, mean: Tensor, extra: Tensor, shift: Tensor) -> Tensor:
        # Written as a correction, so that equal statistics leave every bit alone.
        return image + shift.addcmul((image - mean).nan_to_num(0, 0, 0), extra)

    terms = mean, local(extra_gain, deviation, wanted, ndim=ndim), wanted_mean - mean
    return local(step, image, *terms, ndim=ndim)
