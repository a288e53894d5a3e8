"""The two ways from a heavily edited gradient back to a picture: the paper's, and ours."""

from collections.abc import Callable
from dataclasses import replace

import torch

from napari_gfc.arrays import checks
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Array, padded
from napari_gfc.chunked.contrast import match_contrast
from napari_gfc.edits.pipeline import Job
from napari_gfc.edits.plane import Plane

METHODS = ("stable", "published")

_PADDING = 4  # Algorithm A.


class Method:
    """The arguments ``method`` and ``reach``."""

    def __init__(self, job: Job, method: str, reach: float | None) -> None:
        self.stable = checks.choice("method", method, METHODS) == "stable"
        self._reach = job.reach(reach) if self.stable else checks.reach_of(reach)

    def restore(self, plane: Plane, laplacian: Callable[..., Array], *companions: Array) -> Array:
        """Solve for ``laplacian(plane, *companions)``, and give back level and contrast."""
        if self.stable or plane.inside is not None:
            edited = plane.changed(plane.solve(laplacian(plane, *companions), self._reach))
        else:
            widths = [(_PADDING, _PADDING)] * plane.ndim
            values, *others = (padded(each, widths) for each in (plane.values, *companions))
            wide = replace(plane, values=values)
            edited = wide.changed(wide.solve(laplacian(wide, *others), self._reach, "periodic"))
            edited = edited[(..., *[slice(_PADDING, -_PADDING)] * plane.ndim)]
        if plane.inside is not None:
            return edited
        # With every gradient gone only rounding is left, and eq. 25 must not make it a picture.
        rounding = 1000 * torch.finfo(working_dtype(edited.dtype)).eps
        return match_contrast(edited, plane.values, plane.ndim, flat=rounding, overwrite=True)
