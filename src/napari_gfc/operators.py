"""The solver's public functions, for NumPy arrays, tensors and dask arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import dask.array as da
import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.devices import Device, choose_device, exclusive
from napari_gfc.arrays.dtypes import is_floating, numpy_dtype
from napari_gfc.arrays.kinds import (
    Array,
    ArrayT,
    SameT,
    Work,
    as_array,
    cropped,
    is_lazy,
    stacked,
    to_numpy,
)
from napari_gfc.arrays.layout import Axes, Layout, Spacing
from napari_gfc.arrays.ranges import extremes
from napari_gfc.chunked import contrast
from napari_gfc.chunked.local import local
from napari_gfc.chunked.solve import solve
from napari_gfc.chunked.tasks import map_tasks
from napari_gfc.runtime.host import has_values, in_host_memory
from napari_gfc.solver import differences
from napari_gfc.solver.equation import BOUNDARIES, Equation
from napari_gfc.solver.stencils import STENCILS, laplacian_of

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _thread_safe(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let one thread at a time work on tensors that are on MPS."""

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with exclusive(*arguments, *keywords.values()):
            return function(*arguments, **keywords)

    return guarded


@_thread_safe
def gradient(image: ArrayT, *, axes: Axes = None, spacing: Spacing = None) -> ArrayT:
    """Take forward differences. The last sample along each axis is 0.

    Parameters
    ----------
    image : array
        Finite values.
    axes : int or sequence of int, optional
        The axes to differentiate along; by default the last two.
    spacing : float or sequence of float, optional
        The step along each of `axes`.

    Returns
    -------
    array
        The field, ``(len(axes), *image.shape)``: float64 for float64, otherwise float32.

    Examples
    --------
    >>> gradient(np.array([1, 4, 9]))
    array([[3., 5., 0.]], dtype=float32)
    """
    image = _read("image", image)
    layout = Layout.of("image", image.shape, axes)
    steps, values = (
        layout.steps(spacing),
        require_finite("image", layout.arrange(_as_floats(image))),
    )
    if isinstance(image, np.ndarray):
        field = np.empty((len(steps), *image.shape), numpy_dtype(values.dtype))
        components = [torch.from_numpy(layout.arrange(each)) for each in field]
        differences.write_gradient(cast(Tensor, values), steps, components)
        return field

    def component(index: int) -> Work:
        def step(values: Tensor) -> Tensor:
            return differences.slope(values, index - len(steps), steps[index])

        return layout.restore(local(step, values, ndim=len(steps), halo=1))

    return _returned_like(image, stacked([component(index) for index in range(len(steps))]))


@_thread_safe
def divergence(field: ArrayT, *, axes: Axes = None, spacing: Spacing = None) -> ArrayT:
    """Take the divergence: minus the adjoint of `gradient`.

    Parameters
    ----------
    field : array
        ``(len(axes), *shape)``. The last sample of each component along its axis is not used.
    axes : int or sequence of int, optional
        The image's axes that the components belong to; by default its last two.
    spacing : float or sequence of float, optional
        The step along each of `axes`.

    Returns
    -------
    array
        Of shape ``field.shape[1:]``: float64 for float64, otherwise float32.

    Examples
    --------
    >>> divergence(gradient(np.array([1.0, 4.0, 9.0])))
    array([ 3.,  2., -5.])
    """
    field = _read("field", field)
    layout = _field_layout(field, axes)
    return _returned_like(
        field, _laplacian(field, layout, layout.steps(spacing), "forward"), layout
    )


@_thread_safe
def solve_laplacian(
    laplacian: ArrayT,
    *,
    axes: Axes = None,
    spacing: Spacing = None,
    boundary: str = "free",
    reach: float | None = None,
    device: Device = None,
) -> ArrayT:
    """Solve ``Δu − u / reach² = laplacian`` with one Green's function convolution.

    The Laplacian is transformed to the basis in which ``Δ`` is diagonal, divided by the
    eigenvalues, and transformed back [1]_. The result is exact to rounding, and differentiable.

    Parameters
    ----------
    laplacian : array
        Finite values. Axes that are not solved are a batch.
    axes : int or sequence of int, optional
        The axes to solve; by default the last two.
    spacing : float or sequence of float, optional
        The step along each of `axes`.
    boundary : {"free", "zero", "periodic"}
        Zero flux, zero just outside, or wrapping round.
    reach : float, optional
        How far a source is felt, in the units of `spacing`. Without it the equation is
        ``Δu = laplacian``; unless the boundary is "zero", the mean of `laplacian` is then
        left out and ``u`` has mean zero.
    device : str or torch.device, optional
        Where to solve. By default a tensor's own device; for other arrays a GPU if one works
        and the array is large, and otherwise the CPU.

    Returns
    -------
    array
        ``u``: float64 for float64, otherwise float32.

    References
    ----------
    .. [1] D. Beaini et al., "Fast and optimal Laplacian solver for gradient-domain image editing
       using Green function convolution", 2019. :arxiv:`1902.00176`

    Examples
    --------
    >>> solve_laplacian(np.array([1.0, 0.0, -1.0]))
    array([-1.,  0.,  1.])
    """
    laplacian = _read("laplacian", laplacian)
    layout = Layout.of("laplacian", laplacian.shape, axes)
    boundary = checks.choice("boundary", boundary, BOUNDARIES)
    equation = Equation(
        layout.solved_shape, layout.steps(spacing), boundary, checks.reach_of(reach)
    )
    values = _as_floats(layout.arrange(laplacian))
    return _returned_like(
        laplacian, _solve("laplacian", laplacian, values, equation, device), layout
    )


@_thread_safe
def solve_gradient(
    field: ArrayT,
    *,
    axes: Axes = None,
    spacing: Spacing = None,
    stencil: str = "forward",
    reach: float | None = None,
    device: Device = None,
) -> ArrayT:
    """Find the image of mean zero whose gradient is nearest to a field.

    The least-squares fit solves ``Δu = div(field)`` with a free boundary, which takes one Green's
    function convolution [1]_. The gradient of an image gives that image back, less its mean.

    Parameters
    ----------
    field : array
        ``(len(axes), *shape)``, in values per unit of `spacing`.
    axes : int or sequence of int, optional
        The image's axes that the components belong to; by default its last two.
    spacing : float or sequence of float, optional
        The step along each of `axes`.
    stencil : {"forward", "sampled", "sobel"}
        How the field was taken: by `gradient`; as slopes at the pixels' centres; or by
        Sobel's operator with a mirrored border, scaled to a slope (in a plane,
        ``scipy.ndimage.sobel`` over 8).
    reach : float, optional
        Pull the image towards zero over this distance, in the units of `spacing`.
    device : str or torch.device, optional
        Where to solve. By default a tensor's own device; for other arrays a GPU if one works
        and the array is large, and otherwise the CPU.

    Returns
    -------
    array
        Of shape ``field.shape[1:]``.

    References
    ----------
    .. [1] D. Beaini et al., "Fast and optimal Laplacian solver for gradient-domain image editing
       using Green function convolution", 2019. :arxiv:`1902.00176`

    Examples
    --------
    >>> solve_gradient(gradient(np.array([1.0, 4.0, 10.0]))) + 5
    array([ 1.,  4., 10.])
    """
    field = _read("field", field)
    layout = _field_layout(field, axes)
    steps, sobel = layout.steps(spacing), checks.choice("stencil", stencil, STENCILS) == "sobel"
    equation = Equation(layout.solved_shape, steps, "free", checks.reach_of(reach), sobel)
    laplacian = _laplacian(field, layout, steps, stencil)
    return _returned_like(
        field, _solve("field", field, laplacian, equation, device, centred=True), layout
    )


@_thread_safe
def match_contrast(image: ArrayT, reference: Array, *, axes: Axes = None) -> ArrayT:
    """Give an image the mean and standard deviation of another (eq. 25 of [1]_).

    Parameters
    ----------
    image, reference : array
        Of one shape, with finite values. A constant image becomes the reference's mean.
    axes : int or sequence of int, optional
        The axes that the statistics are taken over; by default the last two.

    Returns
    -------
    array
        float64 if `image` is, otherwise float32.

    References
    ----------
    .. [1] D. Beaini et al., "Fast and optimal Laplacian solver for gradient-domain image editing
       using Green function convolution", 2019. :arxiv:`1902.00176`

    Examples
    --------
    >>> match_contrast(np.array([0.0, 1.0]), np.array([30.0, 10.0]))
    array([10., 30.])
    """
    image, reference = _read("image", image), as_array("reference", reference)
    if tuple(reference.shape) != tuple(image.shape):
        raise ValueError(
            f"reference has shape {tuple(reference.shape)} but image has shape "
            f"{tuple(image.shape)}; they must match"
        )
    layout = Layout.of("image", image.shape, axes)
    values = require_finite("image", layout.arrange(_as_floats(image)))
    if is_lazy(values):
        converted = da.asarray(reference if is_lazy(reference) else to_numpy(reference))
        converted = converted.astype(values.dtype)
    else:
        converted = to_tensor(reference, values.dtype, values.device)
    wanted = require_finite("reference", layout.arrange(converted))
    return _returned_like(
        image, contrast.match_contrast(values, wanted, len(layout.solved)), layout
    )


def _read(name: str, given: ArrayT) -> ArrayT:
    return cast(ArrayT, as_array(name, given))


def _float_dtype(array: Array) -> torch.dtype:
    wide = is_floating(array.dtype) and numpy_dtype(array.dtype).itemsize >= 8
    return torch.float64 if wide else torch.float32


def _as_floats(array: Array) -> Work:
    dtype = _float_dtype(array)
    return array.astype(numpy_dtype(dtype)) if is_lazy(array) else to_tensor(array, dtype)


def _returned_like(given: ArrayT, result: Array, layout: Layout | None = None) -> ArrayT:
    """The result as the kind of array that was given, and with its axes, if `layout` moved them."""
    numpy = isinstance(given, np.ndarray)
    values = to_numpy(result) if numpy else result
    values = layout.restore(values) if layout else values
    return cast(ArrayT, np.ascontiguousarray(values) if numpy else values)


def require_finite(name: str, values: SameT) -> SameT:
    """Refuse NaN and infinity: now, or when a dask array is computed."""

    def checked(block: Any, window: Any = None) -> Any:
        if not (np.isfinite(block) if isinstance(block, np.ndarray) else block.isfinite()).all():
            raise ValueError(f"{name} holds NaN or infinity, or overflows; it must be finite")
        return block

    if is_lazy(values):
        return cast(SameT, map_tasks("finite", checked, values, dtype=values.dtype))
    if in_host_memory(values):
        checked(np.array(extremes(values)))
    elif isinstance(values, np.ndarray) or has_values(values):
        checked(values)
    return values


def _solve(
    name: str,
    given: Array,
    laplacian: Work,
    equation: Equation,
    device: Device,
    *,
    centred: bool = False,
) -> Array:
    """Solve for the `laplacian` of the argument `name`, which was `given`."""
    if is_lazy(laplacian):
        choose_device(device, given, _float_dtype(given), 0)  # Only to check it; workers choose.
        return solve(require_finite(name, laplacian), equation, centred=centred, device=device)
    device = choose_device(device, given, laplacian.dtype, math.prod(given.shape))
    solution: Array = solve(laplacian, equation, centred=centred, device=device)
    solution = to_numpy(solution) if isinstance(given, np.ndarray) else solution
    corners = cropped(solution, [slice(1)] * len(equation.shape))  # A NaN reaches every pixel.
    if not (isinstance(corners, np.ndarray) and all(map(math.isfinite, corners.flat))):
        require_finite(name, corners)
    return solution


def _field_layout(field: Array, axes: Axes) -> Layout:
    layout = Layout.of("the field's image", field.shape[1:], axes)
    if len(field) != len(layout.solved):
        raise ValueError(
            f"field has shape {tuple(field.shape)}; its first axis must hold one component "
            f"for each of the {len(layout.solved)} axes {layout.solved}"
        )
    return layout


def _laplacian(field: Array, layout: Layout, steps: Sequence[float], stencil: str) -> Work:
    def step(*components: Tensor) -> Tensor:
        return laplacian_of(torch.stack(components), steps, stencil)

    components = map(layout.arrange, require_finite("field", _as_floats(field)))
    return local(step, *components, ndim=len(steps), halo=1)
