"""The smooth fill: the solution of Laplace's equation that meets a mask's surroundings."""

from dataclasses import replace

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import total
from napari_gfc.chunked.local import local
from napari_gfc.pipeline.plane import Plane
from napari_gfc.retouching.fills import NoSurroundingsError
from napari_gfc.retouching.specks import fill_specks
from napari_gfc.solver.host import in_host_memory, release_memory
from napari_gfc.solver.linear import is_tracked


def smooth_fill(plane: Plane[Tensor]) -> Tensor:
    """The plane's values, with a membrane stretched over its mask."""
    assert plane.inside is not None
    pixels, ndim, unknown = plane.pixels, plane.ndim, plane.inside
    if (
        in_host_memory(pixels)
        and not is_tracked(pixels)
        and (
            specks := fill_specks(
                pixels.numpy(), unknown[0].numpy(), plane.spacing, plane.tolerance
            )
        )
    ):
        result = pixels.numpy().astype(specks[1].dtype, order="C")
        result.reshape(len(result), -1)[:, specks[0]] = specks[1]
        return torch.from_numpy(result)
    if plane.gaps:  # Missing pixels beside the mask are solved for too, so they pull on nothing.
        unknown = unknown | ~pixels.isfinite().all(0)
    known = int((~unknown).count_nonzero())
    if not known:
        raise NoSurroundingsError

    def filled(where: Tensor, filling: Tensor) -> Tensor:
        return local(lambda p, w, f: torch.where(w, f, p), pixels, where, filling, ndim=ndim)

    level = total(
        local(lambda p, u: torch.where(u, 0.0, p) / known, pixels, unknown, ndim=ndim), ndim
    )
    laplacian = replace(plane, pixels=filled(unknown, level), gaps=False).amplified(None)
    release_memory(laplacian)  # Or the solve comes on top of the gaps that these steps left.
    change = replace(plane, inside=unknown).solve(laplacian)
    return filled(plane.inside, change.add_(level))
