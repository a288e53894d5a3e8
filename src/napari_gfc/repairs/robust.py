"""Averages that leave out missing values, and shrinkage of noisy estimates."""

import numpy as np

from napari_gfc.chunked.pieces import Values


def ratio(top: Values | float, bottom: Values | float, otherwise: float = 0.0) -> Values:
    """``top / bottom`` where the bottom is above zero."""
    out = np.empty(np.broadcast(top, bottom).shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        np.divide(top, bottom, out=out)
    np.copyto(out, otherwise, where=~np.greater(bottom, 0))
    return out


def mean(values: Values, axis: int | None = None) -> Values:
    """The mean of what is not NaN, or NaN."""
    return ratio(np.nansum(values, axis), (~np.isnan(values)).sum(axis), np.nan)


def median(values: Values, axis: int | None = None) -> Values:
    """The median of what is not NaN, or NaN; unlike NumPy's, it is quick and does not warn."""
    ordered = np.sort(values.ravel() if axis is None else np.moveaxis(values, axis, -1))
    if not ordered.shape[-1]:
        return np.full(ordered.shape[:-1], np.nan)
    if not np.isnan(ordered[..., -1]).any():
        length = ordered.shape[-1]
        return (ordered[..., (length - 1) // 2] + ordered[..., length // 2]) / 2
    count = (~np.isnan(ordered)).sum(-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], -1)
    return np.take_along_axis(ordered, middle, -1).mean(-1)


def spread(deviations: Values, axis: int | None = None) -> Values:
    """The standard deviation of the bulk of some deviations from zero."""
    return 1.4826 * median(np.abs(deviations), axis)


def wiener(power: Values | float, noise: Values | float) -> Values:
    """The share of an estimate to keep: Wiener's ``1 − noise / power``, and never below 0."""
    return np.maximum(1 - ratio(noise, power, 1.0), 0)


def summed_with_neighbours(values: Values, axis: int) -> Values:
    """Each value plus those before and after it on an axis."""
    out, values = np.empty_like(values).swapaxes(0, axis), values.swapaxes(0, axis)
    np.add(values[:-1], values[1:], out=out[:-1])
    out[-1] = values[-1]
    out[1:] += values[:-1]
    return out.swapaxes(0, axis)
