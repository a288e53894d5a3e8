"""An edit by the user's own rule."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.runtime.host import aligned, in_host_memory
from napari_gfc.solver.differences import write_gradient
from napari_gfc.solver.linear import is_tracked


@edit(suffix="edited", lazy=False)
def edit_gradient(
    job: Job,
    function: Callable[[Tensor], Tensor],
    *,
    mask: options.Mask = None,
    reach: options.Reach = None,
) -> Array:
    """Change the gradient in any way, and get the image that comes nearest to it.

    Parameters
    ----------
    image : array
        In memory.
    function : callable
        Gets the field of one plane or volume as a tensor, laid out as `gradient` would give
        it, with the components first and without alpha. Returns a field of the same shape.
    reach : float, optional
        Pull the result towards the input over this many pixels. By default nothing pulls.

    Returns
    -------
    array
        The edited image. Without a mask, each plane keeps its mean.

    References
    ----------
    .. [1] D. Beaini et al., "Fast and Optimal Laplacian Solver for Gradient-Domain Image Editing
       using Green Function Convolution", section 2.2.

    Examples
    --------
    >>> edit_gradient(np.uint8([0, 2, 102, 100]), lambda field: field.clamp(-10, 10))
    array([45, 47, 57, 55], dtype=uint8)
    """
    if not callable(function):
        raise TypeError(f"function is {function!r}; it must take a field and return one")
    reach, layout = checks.reach_of(reach), job.layout
    user_order = np.argsort([-1 if layout.channel is None else layout.channel, *layout.solved]) + 1

    def apply(field: Tensor) -> Tensor:
        user_field = field.permute(0, *user_order)
        edited = function(user_field[:, 0] if layout.channel is None else user_field)
        shape = (
            (len(user_field), *user_field.shape[2:])
            if layout.channel is None
            else tuple(user_field.shape)
        )
        if not isinstance(edited, Tensor) or edited.is_complex():
            raise TypeError(
                f"function returned a {type(edited).__name__}; it must be a real tensor"
            )
        if edited.shape != shape:
            raise ValueError(f"function returned shape {tuple(edited.shape)}; it must be {shape}")
        if not edited.is_meta and not (edited.amin().isfinite() & edited.amax().isfinite()):
            raise ValueError("function returned NaN or infinity; the field must be finite")
        return edited.to(field).reshape(user_field.shape).permute(0, *np.argsort(user_order) + 1)

    def procedure(plane: Plane[Tensor]) -> Tensor:
        # The function may work in place, so the pipeline takes the gradient again.
        field = apply(_whole_field(plane))
        laplacian = plane.laplacian(lambda _, *wanted: torch.stack(wanted), *field)
        del field
        return plane.restored(laplacian, reach)

    return job.run(procedure, job.place("mask", mask), margin=None)


def _whole_field(plane: Plane[Tensor]) -> Tensor:
    """`Plane.field` of the whole plane, computed without temporaries where that is possible."""
    values = plane.values
    if is_tracked(values) or not in_host_memory(values):
        return plane.field(values)
    field = torch.from_numpy(aligned((plane.ndim, *values.shape), numpy_dtype(values.dtype)))
    write_gradient(values, plane.spacing, list(field))
    return field.nan_to_num_(0, 0, 0) if plane.gaps else field
