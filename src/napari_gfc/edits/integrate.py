"""Integrating two measured slope images into a height or a phase."""

import math
from typing import Any

from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.dtypes import numpy_dtype, working_dtype
from napari_gfc.arrays.kinds import Array, as_array, is_lazy, stacked, to_numpy
from napari_gfc.arrays.layout import Axes, Spacing
from napari_gfc.operators import require_finite, solve_gradient


def integrate_slopes(
    slope_y: Array,
    slope_x: Array,
    *,
    flip_y: bool = False,
    flip_x: bool = False,
    swap: bool = False,
    rotation: float = 0.0,
    reach: float | None = None,
    axes: Axes = None,
    spacing: Spacing = None,
    device: Device = None,
) -> Array:
    """Find the surface that has these slopes, as in differential phase contrast.

    Parameters
    ----------
    slope_y, slope_x : array
        The rise per unit of `spacing` down the rows and along the columns, at pixel centres.
    flip_y, flip_x : bool
        Change the sign of an input.
    swap : bool
        Then exchange the two.
    rotation : float
        Then turn each slope vector by this many degrees, anticlockwise on the screen.
    reach : float, optional
        Forget what is broader than this, in the units of `spacing`: tilt, and slow drift.
    axes, spacing, device
        As for `solve_gradient`. Here the size of `spacing` matters, not only its ratios.

    Returns
    -------
    array
        The surface, with mean zero.

    Examples
    --------
    >>> integrate_slopes(np.zeros((1, 3)), np.full((1, 3), 2.0), spacing=(1, 0.5)) + 2
    array([[1., 2., 3.]])
    """
    y, x = as_array("slope_y", slope_y), as_array("slope_x", slope_x)
    if tuple(y.shape) != tuple(x.shape):
        raise ValueError(
            f"slope_x has shape {tuple(x.shape)} but slope_y has shape {tuple(y.shape)}; "
            "they must match"
        )
    working = working_dtype(y.dtype, x.dtype)

    def signed(name: str, slope: Array, flip: bool) -> Any:
        if isinstance(y, Tensor):
            slope = to_tensor(slope, working, y.device)
        else:
            slope = (slope if is_lazy(slope) else to_numpy(slope)).astype(numpy_dtype(working))
        return require_finite(name, -slope if flip else slope)

    y = signed("slope_y", y, checks.flag("flip_y", flip_y))
    x = signed("slope_x", x, checks.flag("flip_x", flip_x))
    if checks.flag("swap", swap):
        y, x = x, y
    angle = math.radians(checks.number("rotation", rotation))
    cos, sin = math.cos(angle), math.sin(angle)
    field = stacked([cos * y - sin * x, sin * y + cos * x])
    return solve_gradient(
        field, axes=axes, spacing=spacing, stencil="sampled", reach=reach, device=device
    )
