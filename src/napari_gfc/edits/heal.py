"""Healing: the smoothest surface that meets a mask's surroundings."""

from dataclasses import replace
from typing import Annotated

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array, total
from napari_gfc.chunked.local import local
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane


@edit(title="Heal", command="heal", suffix="healed", inpaints=True)
def heal(
    job: Job,
    mask: Annotated[
        Array, replace(options.MASK, help="Fill where this is not zero.", nothing="None yet")
    ],
) -> Array:
    """Fill a mask from its surroundings: dust, hot pixels, dark lines, holes of NaN.

    Parameters
    ----------
    image : array
        What it holds under the mask has no effect on the result.
    mask : array
        Fill where it is not zero. It must leave something of each plane or volume.

    Returns
    -------
    array
        The image, with a solution of Laplace's equation under the mask.

    References
    ----------
    .. [1] P. Pérez, M. Gangnet and A. Blake, "Poisson Image Editing", SIGGRAPH 2003.

    Examples
    --------
    >>> heal(np.array([1.0, np.nan, 99.0, 4.0]), [0, 1, 1, 0])
    array([1., 2., 3., 4.])
    """
    if mask is None:
        raise TypeError("mask is None; it must be an array that marks what to fill")
    return job.run(_fill, job.place("mask", mask))


def _fill(plane: Plane) -> Array:
    assert plane.inside is not None
    pixels, ndim, unknown = plane.pixels, plane.ndim, plane.inside
    if plane.gaps:  # Missing pixels beside the mask are solved for too, so they pull on nothing.
        unknown = unknown | ~pixels.isfinite().all(0)
    known = int((~unknown).count_nonzero())
    if not known:
        raise ValueError(
            "mask leaves no known pixel beside it in a plane, so there is nothing to fill it "
            "from; shrink the mask, or pass axes to heal as a volume"
        )

    def filled(where: Tensor, filling: Tensor) -> Tensor:
        return local(lambda p, w, f: torch.where(w, f, p), pixels, where, filling, ndim=ndim)

    level = total(
        local(lambda p, u: torch.where(u, 0.0, p) / known, pixels, unknown, ndim=ndim), ndim
    )
    laplacian = replace(plane, pixels=filled(unknown, level), gaps=False).amplified(None)
    change = replace(plane, inside=unknown).solve(laplacian)
    return filled(plane.inside, change.add_(level))
