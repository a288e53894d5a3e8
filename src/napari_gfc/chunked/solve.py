"""The exact, global solve of a dask array.

The Green's function is diagonal after a transform along each axis, and a transform needs
only whole lines. So a plane of any size is solved by rechunking before each axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import dask.array as da
import torch
from torch import Tensor

from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.devices import CPU, Device, choose_device, holds, in_batches, with_fallback
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Work, is_lazy, to_numpy
from napari_gfc.chunked.tasks import TASK_DEVICE, fits_a_task, map_tasks, piece_limit
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve
from napari_gfc.solver.transforms import make_transform


def solve(laplacian: Work, equation: Equation, *, centred: bool, device: Device = None) -> Work:
    """Solve a float tensor or dask array over its last axes; see `convolve` for `centred`."""
    ndim = len(equation.shape)
    if not is_lazy(laplacian):
        if laplacian.is_cpu and device == CPU and laplacian.ndim <= ndim + 1:
            return convolve(laplacian, equation, centred=centred)
        planes = laplacian.reshape(-1, *equation.shape)
        work = functools.partial(convolve, equation=equation, centred=centred)
        return in_batches(work, planes, choose_device(device, planes)).reshape(laplacian.shape)
    device = device or TASK_DEVICE.get()
    if fits_a_task(laplacian, ndim, laplacian.dtype.itemsize):
        whole = laplacian.rechunk(dict.fromkeys(range(-ndim, 0), -1))
        task = functools.partial(_solve_block, equation, centred, device)
        return map_tasks("solve", task, whole, dtype=whole.dtype)

    def along(axis: int, values: da.Array, task: Callable[..., Any], *given: int) -> da.Array:
        chunks = {a: -1 if a == axis else "auto" for a in range(-ndim, 0)}
        planes = dict.fromkeys(range(values.ndim - ndim), 1)
        lines = values.rechunk(planes | chunks, block_size_limit=piece_limit())
        work = functools.partial(task, equation, *given, device)
        return map_tasks(task.__name__.strip("_"), work, lines, dtype=lines.dtype)

    values = laplacian
    for axis in range(-1, -ndim, -1):
        values = along(axis, values, _transform_block, axis, False)
    values = along(-ndim, values, _filter_block, centred)
    for axis in range(1 - ndim, 0):
        values = along(axis, values, _transform_block, axis, True)
    return values.rechunk(laplacian.chunks)  # Adding bands to tiles would make tiny chunks.


def _solve_block(equation: Equation, centred: bool, device: Device, block: Any, window: Any) -> Any:
    values = to_tensor(block, working_dtype(block.dtype))
    chosen = choose_device(device, None, values.dtype, block.size)
    return to_numpy(solve(values, equation, centred=centred, device=chosen))


def _transform_block(
    equation: Equation, axis: int, inverse: bool, device: Device, block: Any, window: Any
) -> Any:
    return _on_device(lambda values: _transformed(values, equation, axis, inverse), block, device)


def _filter_block(
    equation: Equation, centred: bool, device: Device, block: Any, window: Any
) -> Any:
    """Transform along the first solved axis, apply the Green's function, and transform back."""
    ndim = len(equation.shape)
    green = torch.from_numpy(equation.green(tuple(window[-ndim:])))
    if centred and not any(side.start for side in window[-ndim:]):
        green[(0,) * ndim] = 0

    def filtered(values: Tensor) -> Tensor:
        # In float64 if the device has it, to match the solve of an array in memory.
        wide = torch.float64 if holds(values.device, torch.float64) else values.dtype
        spectrum = _transformed(to_tensor(values, wide), equation, -ndim, False)
        spectrum *= to_tensor(green, wide, values.device)
        return _transformed(spectrum, equation, -ndim, True).to(values.dtype)

    return _on_device(filtered, block, device)


def _transformed(values: Tensor, equation: Equation, axis: int, inverse: bool) -> Tensor:
    shape = tuple(values.shape[-len(equation.shape) :])
    transform = make_transform(values.new_empty(0), shape, axis % len(shape), equation.boundary)
    return transform(values, inverse=inverse)


def _on_device(work: Callable[[Tensor], Tensor], block: Any, device: Device) -> Any:
    dtype = working_dtype(block.dtype)
    return with_fallback(
        lambda chosen: work(to_tensor(block, dtype, chosen)).cpu().numpy(),
        choose_device(device, None, dtype, samples=0),  # One pass does not repay a copy to a GPU.
    )
