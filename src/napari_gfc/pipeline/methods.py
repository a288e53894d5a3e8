"""The two ways from a heavily edited gradient back to a picture: the paper's, and ours."""

from collections.abc import Callable
from dataclasses import replace

import torch

from napari_gfc.arrays import checks
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Array, padded
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Maker, Plane

METHODS = ("stable", "published")

_PADDING = 4  # Algorithm A.


class Method:
    """The arguments ``method`` and ``reach``."""

    def __init__(self, job: Job, method: str, reach: float | None) -> None:
        self.stable = checks.choice("method", method, METHODS) == "stable"
        self._reach = job.reach(reach) if self.stable else checks.reach_of(reach)

    def restore(self, plane: Plane, laplacian: Callable[..., Array], *makers: Maker) -> Array:
        """Solve for the `laplacian` of the plane and what is made; give back level and contrast."""
        if self.stable or plane.inside is not None:
            change = plane.solve(laplacian(plane, *(make() for make in makers)), self._reach)
        else:
            change = self._padded(plane, laplacian, *makers)
        if plane.inside is not None:
            return plane.changed(change)
        # With every gradient gone only rounding is left, and eq. 25 must not make it a picture.
        rounding = 1000 * torch.finfo(working_dtype(change.dtype)).eps
        return plane.matched(change, rounding)

    def _padded(self, plane: Plane, laplacian: Callable[..., Array], *makers: Maker) -> Array:
        widths = [(_PADDING, _PADDING)] * plane.ndim
        wide = replace(plane, pixels=padded(plane.pixels, widths))
        others = (padded(make(), widths) for make in makers)
        change = wide.solve(laplacian(wide, *others), self._reach, "periodic")
        return change[(..., *[slice(_PADDING, -_PADDING)] * plane.ndim)]
