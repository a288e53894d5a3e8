"""Eq. 25: giving an image another's mean and standard deviation. Missing values are left out."""

import math

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array, largest, total
from napari_gfc.chunked.local import local
from napari_gfc.solver.cpu import contrast as compiled
from napari_gfc.solver.cpu.runtime import fusable


def finite_bounds(values: Array, ndim: int) -> tuple[Array, Array]:
    """The least and greatest finite value over the last `ndim` axes, kept as axes of length 1."""
    lowest = -math.inf

    def top(sign: int) -> Array:
        signed = local(lambda v: (sign * v).nan_to_num(lowest, lowest, lowest), values, ndim=ndim)
        return local(lambda t: (sign * t).nan_to_num(0, 0, 0), largest(signed, ndim), ndim=ndim)

    return top(-1), top(1)


def normalized(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Map ``low … high`` to 0 … 1. A constant maps to 0, and missing values stay missing."""
    finite = values.isfinite()
    inner = (torch.where(finite, values, low) - low) / torch.where(high > low, high - low, 1)
    return torch.where(finite, inner, math.nan)


def moments(values: Array, ndim: int) -> tuple[Array, Array]:
    """The mean and standard deviation over the last `ndim` axes."""
    if fusable(values) and values.ndim == ndim + 1:
        return compiled.moments(values)
    low, high = finite_bounds(values, ndim)  # Squares of values in 0..1 cannot overflow.
    count = total(local(lambda v: v.isfinite().to(v.dtype), values, ndim=ndim), ndim).clip(1)

    def average(power: int, centre: Array) -> Array:
        def step(values: Tensor, low: Tensor, high: Tensor, centre: Tensor) -> Tensor:
            return (normalized(values, low, high) - centre).nan_to_num(0) ** power

        return total(local(step, values, low, high, centre, ndim=ndim), ndim) / count

    mean = average(1, low * 0)
    return low + (high - low) * mean, (high - low) * average(2, mean).clip(1e-30) ** 0.5


def match_contrast(
    image: Array, reference: Array, ndim: int, *, flat: float = 0.0, overwrite: bool = False
) -> Array:
    """Apply eq. 25. An image with at most `flat` of the reference's contrast counts as constant."""
    (mean, deviation), (wanted_mean, wanted) = moments(image, ndim), moments(reference, ndim)

    def extra_gain(deviation: Tensor, wanted: Tensor) -> Tensor:
        varies = deviation > flat * wanted
        return torch.where(varies, wanted / torch.where(varies, deviation, 1), wanted == 0) - 1

    def step(image: Tensor, mean: Tensor, extra: Tensor, shift: Tensor) -> Tensor:
        # Written as a correction, so that equal statistics leave every bit alone.
        return image + ((image - mean).nan_to_num(0, 0, 0) * extra + shift)

    terms = mean, local(extra_gain, deviation + 0 * wanted, wanted, ndim=ndim), wanted_mean - mean
    if overwrite and fusable(image, *terms):
        return compiled.correct(image, *terms)
    return local(step, image, *terms, ndim=ndim)
