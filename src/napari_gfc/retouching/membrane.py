"""The smooth fill: the solution of Laplace's equation that meets a mask's surroundings."""

from dataclasses import replace

import torch
from torch import Tensor

from napari_gfc.pipeline.plane import Plane
from napari_gfc.retouching.fills import NoSurroundingsError
from napari_gfc.retouching.specks import fill_specks
from napari_gfc.runtime.host import in_host_memory, release_memory
from napari_gfc.solver.linear import is_tracked


def smooth_fill(plane: Plane[Tensor]) -> Tensor:
    """The plane's values, filled inside its mask so that their Laplacian is 0 there."""
    assert plane.inside is not None
    pixels, unknown = plane.pixels, plane.inside
    if in_host_memory(pixels) and not is_tracked(pixels):
        specks = fill_specks(pixels.numpy(), unknown[0].numpy(), plane.spacing, plane.tolerance)
        if specks is not None:
            indices, filling = specks
            result = pixels.numpy().astype(filling.dtype, order="C")
            result.reshape(len(result), -1)[:, indices] = filling
            return torch.from_numpy(result)
    if plane.gaps:  # Missing pixels beside the mask are solved for too, so they have no effect.
        unknown = unknown | ~pixels.isfinite().all(0)
    if unknown.all():
        raise NoSurroundingsError
    widened = replace(plane, inside=unknown)
    level = widened.mean_outside()
    laplacian = replace(plane, pixels=widened.filled(level), gaps=False).amplified(None)
    release_memory(laplacian)  # Free the temporaries above, before the solve needs memory.
    return plane.filled(level, widened.solve(laplacian))
