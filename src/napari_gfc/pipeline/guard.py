"""What surrounds an edit's procedure on each plane: missing data, fading and clipping."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.boxes import Patch
from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.dtypes import is_floating, limits
from napari_gfc.arrays.kinds import Array, Work, is_lazy, to_numpy
from napari_gfc.arrays.ranges import extremes, finite_range
from napari_gfc.chunked.local import local
from napari_gfc.messages import Clipping
from napari_gfc.pipeline.missing import LARGE, MissingValues
from napari_gfc.pipeline.plane import Plane

_COUNT_TOLERANCE = 0.1  # The last step of a masked solve; what it leaves is several times less.
_LARGEST = 1e140  # Beyond this, sums of squares may overflow in float64.


@dataclass(frozen=True)
class Guard:
    """Calls a procedure with a `Plane`. It holds no image, so that dask's tasks can carry it."""

    procedure: Callable[..., Work]
    spacing: tuple[float, ...]
    missing: MissingValues
    floats: bool
    """Whether the image holds floats."""
    dtype: Any
    """The result's."""
    has_opacity: bool
    """Whether the first companion is the image's opacity, which the procedure does not get."""
    inpaints: bool
    """Whether the procedure fills what is missing under the mask."""
    clipping: Clipping | None
    amount: float = 1.0
    """How much of the procedure's change is kept."""

    def __call__(self, pixels: Work, inside: Work | None, *others: Any, planes: int = 1) -> Work:
        opacity, others = (others[0], others[1:]) if self.has_opacity else (None, others)
        shown = pixels
        if planes == 1 and not self.is_complete(pixels):
            shown = self._prepared(pixels, opacity)
        tolerance = 0.0 if is_floating(self.dtype) else _COUNT_TOLERANCE
        plane = Plane(shown, inside, self.spacing, shown is not pixels, tolerance, planes)
        if self.floats and isinstance(shown, Tensor) and shown.dtype != pixels.dtype:
            others = tuple(o if isinstance(o, Patch) else to_tensor(o, shown.dtype) for o in others)
        result = self.procedure(plane, *others)
        if self.amount != 1:
            result = local(self._faded, result, shown, ndim=len(self.spacing))
        if not is_floating(self.dtype):
            if self.clipping:
                result = self._counted(result, planes)
            result = self.missing.avoid(result, *limits(self.dtype))
        if shown is pixels:
            return result
        return local(self._restored, result, shown, pixels, inside, ndim=len(self.spacing))

    def is_complete(self, pixels: Array) -> bool:
        """Whether nothing can be missing in these planes. Only such planes go in batches."""
        marked = self.floats or self.missing.values or self.missing.fills
        return not (self.has_opacity or (marked and self.missing.may_be_in(pixels)))

    def _prepared(self, pixels: Work, opacity: Work | None) -> Work:
        """The plane with NaN for what is missing, and in float64 if its squares need that."""
        shown = self.missing.hide(pixels, opacity)
        if is_lazy(shown):
            wide = shown.dtype == np.float64
            return local(_in_range, shown, ndim=len(self.spacing)) if wide else shown
        if shown.is_meta:
            return shown
        if self.floats and _magnitude(_in_range(shown)) > LARGE and not shown.is_mps:
            return shown.double()
        return shown if math.isnan(extremes(shown)[0]) else pixels

    def _faded(self, result: Tensor, before: Tensor) -> Tensor:
        """A point between the input and the result as that would be stored, so saturated."""
        result = result if result.is_floating_point() else result.float()
        if not is_floating(self.dtype):
            result = result.clamp(*map(float, limits(self.dtype)))
        before = before.to(result.dtype)
        start = torch.where(before.isnan(), result, before)
        return torch.lerp(start, result, self.amount)

    def _restored(
        self, result: Tensor, shown: Tensor, pixels: Tensor, inside: Tensor | None
    ) -> Tensor:
        stays = shown.isnan()
        if self.inpaints and inside is not None:
            stays = stays & ~(inside & result.isfinite())
        return torch.where(stays, pixels.to(result.dtype), result)

    def _counted(self, result: Work, planes: int) -> Work:
        """Count the pixels that will saturate, when they are computed."""
        low, high = limits(self.dtype)

        def count(piece: Tensor) -> Tensor:
            assert self.clipping is not None
            least, greatest = extremes(piece)
            if not low - 0.5 <= least <= greatest <= high + 0.5:
                values = to_numpy(piece).reshape(planes, -1, *piece.shape[1:])
                beyond = (values < low - 0.5) | (values > high + 0.5)
                self.clipping.clipped.append(int(np.count_nonzero(beyond.any(1))))
            return piece

        return local(count, result, ndim=len(self.spacing)) if is_lazy(result) else count(result)


def _magnitude(values: Tensor) -> float:
    low, high = finite_range(values)
    return max(-low, high)


def _in_range(values: Tensor) -> Tensor:
    if (magnitude := _magnitude(values)) > _LARGEST:
        raise ValueError(
            f"the image holds a value of size {magnitude:g}, too large to square; scale it to "
            f"within ±{_LARGEST:g}, or pass that value as nodata"
        )
    return values
