"""The methods "published" and "stable", which turn a heavily edited gradient back into a picture.

The paper's (Algorithms A and B) pads the image with zeros and solves periodically. The stable one
has a free boundary, and adds a weak pull towards the input ``v``: for the edited field ``E`` it
minimises ``‖∇u − E‖² + ‖u − v‖² / reach²``, so removed gradients cannot add up to colour casts.
Both end with the paper's eq. 25, which gives ``u`` the mean and standard deviation of ``v``.
Under a mask the surroundings fix level and contrast, so neither padding nor eq. 25 applies.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch

from napari_gfc.arrays import checks
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Work, cropped, padded
from napari_gfc.edges.detail import Detail
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Maker, Plane

PADDING = 4  # Algorithm A.


def chosen_method(method: str | None, *, rgb: bool, left_to_us: bool) -> str:
    """What ``method=None`` means. A given threshold or edge map keeps its stable meaning."""
    return method or ("adaptive" if left_to_us and not rgb else "stable")


@dataclass(frozen=True)
class Method:
    """The arguments ``method`` and ``reach``."""

    stable: bool
    reach: float | None
    """In pixels, or `None` for no pull."""

    @classmethod
    def of(cls, job: Job, method: str, reach: float | None) -> Self:
        """Read the arguments. Only the published method has no pull by default."""
        stable = method != "published"
        return cls(stable, job.reach(reach) if stable else checks.reach_of(reach))

    def reduced(self, detail: Detail) -> Self:
        """The same method, for the reduced copy."""
        return replace(self, reach=self.reach and self.reach / detail.factor)

    def restore(self, plane: Plane, laplacian: Callable[..., Work], *makers: Maker) -> Work:
        """Solve for ``laplacian(plane, *made)``, and give back the plane's level and contrast."""
        if self.stable or plane.inside is not None:
            change = plane.solve(laplacian(plane, *(make() for make in makers)), self.reach)
        else:
            change = self._periodic_change(plane, laplacian, *makers)
        if plane.inside is not None:
            return plane.changed(change)
        # With every gradient gone only rounding is left, and eq. 25 must not make it a picture.
        rounding = 1000 * torch.finfo(working_dtype(change.dtype)).eps
        return plane.matched(change, rounding)

    def _periodic_change(
        self, plane: Plane, laplacian: Callable[..., Work], *makers: Maker
    ) -> Work:
        widths = [(PADDING, PADDING)] * plane.ndim
        wide = replace(plane, pixels=padded(plane.pixels, widths))
        others = (padded(make(), widths) for make in makers)
        change = wide.solve(laplacian(wide, *others), self.reach, "periodic")
        return cropped(change, [slice(PADDING, -PADDING)] * plane.ndim)
