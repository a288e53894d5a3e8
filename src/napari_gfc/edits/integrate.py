"""Integrating two measured slope images into a height or a phase."""

import functools
import math
import warnings
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.dtypes import numpy_dtype, working_dtype
from napari_gfc.arrays.kinds import Array, is_lazy, permuted, stacked, to_numpy
from napari_gfc.arrays.layout import Axes, Layout, Spacing
from napari_gfc.arrays.ranges import extremes
from napari_gfc.catalogue.parameters import Number, Role, Switch
from napari_gfc.catalogue.tools import Tool
from napari_gfc.chunked.planewise import Planewise
from napari_gfc.chunked.tasks import fits_a_task
from napari_gfc.operators import solve_gradient
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.missing import NoData
from napari_gfc.pipeline.pixels import Pixels
from napari_gfc.retouching.sources import as_mask
from napari_gfc.retouching.surfaces import integrate_inside

_SLOPE_Y = Role("Slope down", "The rise per unit of length, down the rows.")
_SLOPE_X = Role(
    "Slope across",
    "The same along the columns.",
    interpolated=True,
    same_as_main="The two slopes are one layer",
)
_MASK = replace(
    options.MASK, help="Integrate only where this is not zero: a pupil, or a silhouette."
)
_REACH = Number(
    "Reach",
    "Forget tilt and drift broader than this, in the image's units of length.",
    unset="unlimited",
    decimals=3,
    rare=True,
)


@edit(
    title="Integrate",
    command="integrate",
    suffix="integrated",
    yields="values",
    volumes=False,
    copies_with={"mask": 50, "steps": 50, "surface": 50},
    tools=(Tool("Integrate slopes", "microscopy", "surface", rank=5),),
)
def integrate_slopes(
    slope_y: Annotated[Array, _SLOPE_Y],
    slope_x: Annotated[Array, _SLOPE_X],
    *,
    mask: Annotated[Array | None, _MASK] = None,
    steps: Annotated[bool, Switch("Allow steps")] = False,
    surface: Annotated[bool, Switch("Trust flat slopes more")] = False,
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
    nodata: NoData = "auto",
) -> Array:
    """Find the surface that has these slopes, as in differential phase contrast.

    The surface is the least-squares fit [1]_. It is solved only inside `mask`, and where neither
    slope is missing (NaN, masked or `nodata`), so what lies outside a pupil has no effect.

    Parameters
    ----------
    slope_y, slope_x : array
        The rise per unit of `spacing` down the rows and along the columns, at pixel centres.
    mask : array, optional
        Integrate only where it is not zero. It has the slopes' shape, or broadcasts to that.
    steps : bool
        Let the surface break where it hides a part of itself. This is bilateral normal
        integration [2]_, which takes up to 150 rounds.
    surface : bool
        The slopes are those of a surface before a camera, whose steep parts are measured worst.
        Each then has the weight ``1 / (1 + slope_y² + slope_x²)``, so they must be true slopes,
        with 1 for 45°.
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
        The surface, which is NaN where it was not solved. Each connected part has mean zero.

    References
    ----------
    .. [1] T. Simchony, R. Chellappa and M. Shao, "Direct Analytical Methods for Solving Poisson
       Equations in Computer Vision Problems", IEEE TPAMI 12(5), 1990.
    .. [2] X. Cao, H. Santo, B. Shi, F. Okura and Y. Matsushita, "Bilateral Normal Integration",
       ECCV 2022.

    Examples
    --------
    >>> integrate_slopes(np.zeros((1, 3)), np.full((1, 3), 2.0), spacing=(1, 0.5)) + 2
    array([[1., 2., 3.]])
    >>> integrate_slopes(np.zeros((1, 3)), np.array([[2, 2, np.nan]])).round(6)
    array([[-1.,  1., nan]])
    """
    y, x = _read_slopes("slope_y", slope_y, nodata), _read_slopes("slope_x", slope_x, nodata)
    if tuple(y.shape) != tuple(x.shape):
        raise ValueError(
            f"slope_x has shape {tuple(x.shape)} but slope_y has shape {tuple(y.shape)}; "
            "they must match"
        )
    working = working_dtype(y.dtype, x.dtype)

    def as_floats(slope: Array, flip: bool) -> Any:
        if isinstance(y, Tensor):
            slope = to_tensor(slope, working, y.device)
        else:
            slope = slope if is_lazy(slope) else to_numpy(slope)
            slope = slope.astype(numpy_dtype(working), copy=False)
        return -slope if flip else slope

    y, x = as_floats(y, flip_y), as_floats(x, flip_x)
    if swap:
        y, x = x, y
    if angle := math.radians(checks.number("rotation", rotation)):
        cos, sin = math.cos(angle), math.sin(angle)
        with np.errstate(invalid="ignore"):  # An infinite slope is missing, and may become NaN.
            y, x = cos * y - sin * x, sin * y + cos * x
    layout = Layout.of("slope_y", y.shape, axes)
    if len(layout.solved) != 2:
        raise ValueError(
            f"slope_y has shape {layout.shape} and axes is {axes!r}; two axes must be solved"
        )
    if mask is None and not (steps or surface) and _is_complete(y, x, layout):
        result = solve_gradient(
            stacked([y, x]),
            axes=axes,
            spacing=spacing,
            stencil="sampled",
            reach=reach,
            device=device,
        )
    else:
        solve = functools.partial(
            _integrate_plane, layout.steps(spacing), checks.reach_of(reach), steps, surface
        )
        result = _by_planes(
            Planewise(solve, 2, working, device, keeps_values=False), (y, x), layout, mask
        )
    masked = any(isinstance(each, np.ma.MaskedArray) for each in (slope_y, slope_x))
    return np.ma.masked_invalid(result) if masked and isinstance(result, np.ndarray) else result


def _read_slopes(name: str, given: Array, nodata: NoData) -> Array:
    """The slopes, with NaN for every kind of missing value."""
    pixels = Pixels(name, given, None, None, nodata)
    return pixels.layout.restore(pixels.colours)


def _is_complete(y: Array, x: Array, layout: Layout) -> bool:
    """Whether no slope is missing. That is assumed of lazy planes too large for one task."""
    if is_lazy(y) or is_lazy(x):
        field: Any = stacked([y, x])
        return not fits_a_task(layout.arrange(field[0]), 3, 2 * field.itemsize)
    return getattr(y, "is_meta", False) or all(map(math.isfinite, (*extremes(y), *extremes(x))))


def _by_planes(
    planewise: Planewise, field: tuple[Array, Array], layout: Layout, mask: Array | None
) -> Array:
    """Run a procedure on each plane, whose two slopes are its channels, NaN outside the mask."""
    slopes = stacked([layout.arrange(each)[..., 0, :, :] for each in field])
    slopes = permuted(slopes, [*range(1, slopes.ndim - 2), 0, slopes.ndim - 2, slopes.ndim - 1])
    if mask is not None:
        inside = layout.align("mask", as_mask(mask))
        if isinstance(slopes, Tensor):
            slopes = slopes.where(to_tensor(inside, torch.bool, slopes.device), math.nan)
        else:
            inside = inside if is_lazy(inside) and is_lazy(slopes) else to_numpy(inside)
            slopes = np.where(inside != 0, slopes, slopes.dtype.type("nan"))
    if is_lazy(slopes):
        if not fits_a_task(slopes, 3, slopes.itemsize):
            raise TypeError(
                f"mask, steps and surface need whole planes in memory, and slope_y is a lazy array "
                f"with planes of shape {layout.solved_shape}; load it with numpy.asarray"
            )
        return layout.restore(planewise.lazily(slopes, slopes.dtype, 1))
    shape = layout.shape
    out = slopes.new_empty(shape) if isinstance(slopes, Tensor) else np.empty(shape, slopes.dtype)
    planewise.into(layout.arrange(out), slopes)
    return out


def _integrate_plane(
    spacing: tuple[float, ...],
    reach: float | None,
    steps: bool,
    surface: bool,
    slopes: Tensor,
    _: None,
) -> Tensor:
    measured = slopes.isfinite().all(0)
    if not measured.any():
        warnings.warn("no slope is known inside the mask in a plane, so it is NaN", stacklevel=2)
    if steps or surface or not measured.all():
        return integrate_inside(slopes, spacing, reach, steps=steps, surface=surface)
    return solve_gradient(slopes, spacing=spacing, stencil="sampled", reach=reach)[None]
