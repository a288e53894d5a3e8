"""Integrating two measured slope images into a height or a phase."""

import math
from typing import Annotated, Any

from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.dtypes import numpy_dtype, working_dtype
from napari_gfc.arrays.kinds import Array, as_array, is_lazy, stacked, to_numpy
from napari_gfc.arrays.layout import Axes, Spacing
from napari_gfc.catalogue.parameters import Number, Role, Switch
from napari_gfc.operators import require_finite, solve_gradient
from napari_gfc.pipeline.declaring import edit

_SLOPE_Y = Role("Slope down", "The rise per unit of length, down the rows.")
_SLOPE_X = Role(
    "Slope across",
    "The same along the columns.",
    interpolated=True,
    same_as_main="The two slopes are one layer",
)
_REACH = Number(
    "Reach",
    "Forget tilt and drift broader than this, in the image's units of length.",
    unset="unlimited",
    decimals=3,
    rare=True,
)


@edit(title="Integrate", command="integrate", suffix="integrated", yields="values", volumes=False)
def integrate_slopes(
    slope_y: Annotated[Array, _SLOPE_Y],
    slope_x: Annotated[Array, _SLOPE_X],
    *,
    flip_y: Annotated[bool, Switch("Flip down", "Change the sign of the slope down.")] = False,
    flip_x: Annotated[bool, Switch("Flip across", "Change the sign of the slope across.")] = False,
    swap: Annotated[bool, Switch("Swap", "Exchange the two slopes.")] = False,
    rotation: Annotated[
        float, Number("Rotation", "Turn the slopes anticlockwise, in degrees.", slider=(-180, 180))
    ] = 0.0,
    reach: Annotated[float | None, _REACH] = None,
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
    spacing : float or sequence of float, optional
        The step along each solved axis. Here its size matters, not only its ratios.

    Returns
    -------
    array
        The surface, with mean zero.

    References
    ----------
    .. [1] T. Simchony, R. Chellappa and M. Shao, "Direct Analytical Methods for Solving Poisson
       Equations in Computer Vision Problems", IEEE TPAMI 12(5), 1990.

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

    y = signed("slope_y", y, flip_y)
    x = signed("slope_x", x, flip_x)
    if swap:
        y, x = x, y
    angle = math.radians(checks.number("rotation", rotation))
    cos, sin = math.cos(angle), math.sin(angle)
    field = stacked([cos * y - sin * x, sin * y + cos * x])
    return solve_gradient(
        field, axes=axes, spacing=spacing, stencil="sampled", reach=reach, device=device
    )
