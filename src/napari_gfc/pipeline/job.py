"""What all edits share: axes, dtypes, devices, masks, chunks and progress, each handled once."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.convert import copy_as
from napari_gfc.arrays.devices import Device, choose_device
from napari_gfc.arrays.dtypes import is_floating, result_dtype, working_dtype
from napari_gfc.arrays.indexing import whole_box
from napari_gfc.arrays.kinds import (
    Array,
    Work,
    as_array,
    cropped,
    is_labelled,
    is_lazy,
    padded,
    to_numpy,
)
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.chunked.pasting import converted, pasted
from napari_gfc.chunked.planewise import Planewise
from napari_gfc.messages import Progress, count_clipping
from napari_gfc.pipeline.guard import Guard
from napari_gfc.pipeline.missing import NoData, split_masked
from napari_gfc.pipeline.pixels import Pixels

_UNEQUAL = 16  # Rounding grows with the square of the spacing's ratio; past this it would show.


class Job(Pixels):
    """One call of an edit: its image, and the options that every edit takes.

    `fills` and `inpaints` are the edit's `Operation.ignores_fill` and `Operation.inpaints`.
    """

    def __init__(
        self,
        image: Any,
        axes: Axes,
        spacing: Spacing,
        channel_axis: ChannelAxis,
        dtype: Any,
        device: Device,
        progress: Progress,
        nodata: NoData = "auto",
        *,
        amount: float = 1.0,
        name: str = "image",
        fills: bool = False,
        inpaints: bool = False,
    ) -> None:
        super().__init__(name, image, axes, channel_axis, nodata, spacing=spacing, fills=fills)
        self._given, self.nodata, self.amount = image, nodata, amount
        self._inpaints = inpaints and amount > 0
        self.dtype = result_dtype(dtype, self.image)
        self.working = working_dtype(self.image.dtype, self.dtype)
        self.widen_if_unequal(_UNEQUAL)
        choose_device(device, self.image, self.working, samples=0)  # Only to check it.
        if not (progress is None or callable(progress)):
            raise TypeError(f"progress is {progress!r}; it must be a function of (done, total)")
        self.channel_axis, self.device, self.progress = channel_axis, device, progress

    def widen_if_unequal(self, ratio: float) -> None:
        """Work in float64 if one step of the spacing is more than `ratio` times another."""
        if max(self.spacing) > ratio:
            self.working = torch.float64

    def in_memory(self, edit: str) -> None:
        """Refuse a lazy image."""
        if is_lazy(self.image):
            raise TypeError(
                f"{edit} does not work lazily, and {self.layout.name} is a dask, Zarr or xarray "
                "array; load it, or a part of it, with numpy.asarray"
            )

    def place(self, name: str, array: Array | None) -> Placed | None:
        """Read an argument that broadcasts like a mask."""
        if array is None:
            return None
        values, masked = split_masked(array)
        values = as_array(name, values if masked is None else np.where(masked, False, values))
        return Placed(self.layout.align(name, values), (0,) * len(self.spacing))

    def reach(self, reach: float | None) -> float | None:
        """Read a ``reach`` whose default is a twentieth of the longest solved side."""
        if reach is None:
            return (
                max(map(math.prod, zip(self.layout.solved_shape, self.spacing, strict=True))) / 20
            )
        return checks.reach_of(reach)

    def run(
        self,
        procedure: Callable[..., Work],
        mask: Placed | None = None,
        *companions: Placed,
        margin: int | None = 1,
        grid: int = 1,
        apart: bool = False,
        views: bool = False,
        batches: bool = False,
    ) -> Array:
        """Replace each plane by ``procedure(plane, *companions)``, given a `Plane`.

        Under a mask the procedure gets the mask's box and `margin` pixels round it, starting
        on a multiple of `grid`; or the whole plane, if `margin` is `None`. With `apart`, parts of
        the mask that are far from each other may get a box each. With `views`, counts are not
        copied into planes, which suits a procedure that reads them only once or twice.
        With `batches`, a `Plane` may hold several planes.
        """
        layout, opacity, clipping = self.layout, self.opacity, None
        if not is_floating(self.dtype):
            clipping = count_clipping(math.prod(layout.grey.shape))
        if opacity is not None:
            companions = (Placed(opacity, (0,) * len(self.spacing)), *companions)
        guard = Guard(
            procedure,
            self.spacing,
            self.missing,
            floats=is_floating(self.image.dtype),
            dtype=self.dtype,
            has_opacity=opacity is not None,
            inpaints=self._inpaints,
            clipping=clipping,
            amount=self.amount,
        )
        planewise = Planewise(
            guard,
            len(self.spacing),
            self.working,
            self.device,
            margin,
            grid,
            takes_counts=True,
            takes_views=views,
            apart=apart,
            can_batch=guard.is_complete if batches else None,
        )
        mask = mask and mask.within(whole_box(layout.solved_shape))
        if mask and _selects_nothing(mask.values):
            warnings.warn("mask is empty, so nothing was changed", stacklevel=4)
        result = (self._lazily if is_lazy(self.image) else self._now)(planewise, mask, companions)
        if is_labelled(self._given):
            return self._given.copy(data=result)
        if self.masked is None or mask is None or not self._inpaints:
            return self.like_given(result)
        inside = mask.values if is_lazy(mask.values) else to_numpy(mask.values)
        return self.like_given(result, padded(inside != 0, mask.margins(layout.solved_shape)))

    def _now(
        self, planewise: Planewise, mask: Placed | None, companions: tuple[Placed, ...]
    ) -> Array:
        untouched_parts = self.layout.alpha or (mask is not None and planewise.margin is not None)
        if untouched_parts or isinstance(self.image, Tensor):
            out = copy_as(self.image, self.dtype)
        else:
            out = np.empty(self.image.shape, self.dtype)
        colours = self.layout.arrange(out)[self.layout.colours]
        planewise.into(colours, self.stored, mask, companions, self.progress)
        return out

    def _lazily(
        self, planewise: Planewise, mask: Placed | None, companions: tuple[Placed, ...]
    ) -> Array:
        result = converted(self.layout.arrange(da.asarray(self.image)), self.dtype)
        if box := planewise.box(mask, self.layout.solved_shape):
            where = (*self.layout.colours, *box)
            others = [each.within(box) for each in companions]
            patch = planewise.lazily(
                cropped(da.asarray(self.stored), box),
                self.dtype,
                self.layout.channels,
                mask and mask.within(box),
                others,
            )
            result = pasted(result, where, patch)
        return self.layout.restore(result)


def _selects_nothing(mask: Array) -> bool:
    """Whether a mask is empty. A lazy one is not read for this."""
    if is_lazy(mask) or getattr(mask, "is_meta", False):
        return False
    if isinstance(mask, np.ndarray) and mask.size and mask[tuple(n // 2 for n in mask.shape)]:
        return False  # Most masks hold their middle, and most others show in a few rows.
    rows = mask[..., :: max(mask.shape[-2] // 64, 1), :]
    return not (rows.any() or mask.any())
