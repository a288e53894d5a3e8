"""What all edits share: axes, dtypes, devices, masks, chunks and progress, each handled once."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed, whole_box
from napari_gfc.arrays.convert import copy_as
from napari_gfc.arrays.devices import Device, choose_device
from napari_gfc.arrays.dtypes import is_floating, result_dtype, working_dtype
from napari_gfc.arrays.kinds import Array, as_array, is_labelled, is_lazy
from napari_gfc.arrays.layout import Axes, ChannelAxis, Layout, Spacing
from napari_gfc.chunked.pasting import converted, pasted
from napari_gfc.chunked.planewise import Planewise, Progress
from napari_gfc.pipeline.plane import Plane

_COUNT_TOLERANCE = 0.1  # The last step of a masked solve; what it leaves is several times less.
_UNEQUAL = 16  # Rounding grows with the square of the spacing's ratio; past this it would show.


class Job:
    """One call of an edit: its image, and the options that every edit takes."""

    def __init__(
        self,
        image: Array,
        axes: Axes,
        spacing: Spacing,
        channel_axis: ChannelAxis,
        dtype: Any,
        device: Device,
        progress: Progress,
        *,
        name: str = "image",
    ) -> None:
        self._given, self.image = image, as_array(name, image)
        self.layout = Layout.of(name, self.image.shape, axes, channel_axis)
        self.spacing = self.layout.relative_steps(spacing)
        self.dtype = result_dtype(dtype, self.image)
        widest = np.float64 if max(self.spacing) > _UNEQUAL else np.float32
        self.working = working_dtype(self.image.dtype, self.dtype, widest)
        choose_device(device, self.image, self.working)
        if not (progress is None or callable(progress)):
            raise TypeError(f"progress is {progress!r}; it must be a function of (done, total)")
        self.channel_axis, self.device, self.progress = channel_axis, device, progress

    @property
    def colours(self) -> Array:
        """The image as ``(*batch, channels, *solved)``, without alpha."""
        return self.layout.arrange(self.image)[self.layout.colours]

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
        return Placed(self.layout.align(name, as_array(name, array)), (0,) * len(self.spacing))

    def reach(self, reach: float | None) -> float | None:
        """Read a ``reach`` whose default is a twentieth of the longest solved side."""
        if reach is None:
            return (
                max(map(math.prod, zip(self.layout.solved_shape, self.spacing, strict=True))) / 20
            )
        return checks.reach_of(reach)

    def run(
        self,
        procedure: Callable[..., Array],
        mask: Placed | None = None,
        *companions: Placed,
        margin: int | None = 1,
        grid: int = 1,
    ) -> Array:
        """Replace each plane by ``procedure(plane, *companions)``, given a `Plane`.

        Under a mask the procedure gets the mask's box and `margin` pixels round it, starting
        on a multiple of `grid`; or the whole plane, if `margin` is `None`.
        """
        spacing, gaps = self.spacing, is_floating(self.image.dtype)
        tolerance = 0.0 if is_floating(self.dtype) else _COUNT_TOLERANCE

        def on_plane(pixels: Array, inside: Array | None, *others: Array) -> Array:
            return procedure(Plane(pixels, inside, spacing, gaps, tolerance), *others)

        planewise = Planewise(
            on_plane, len(spacing), self.working, self.device, margin, grid, takes_counts=True
        )
        mask = mask and mask.within(whole_box(self.layout.solved_shape))
        if not is_lazy(self.image):
            return self._now(planewise, mask, companions)
        result = self._lazily(planewise, mask, companions)
        return self._given.copy(data=result) if is_labelled(self._given) else result

    def _now(
        self, planewise: Planewise, mask: Placed | None, companions: tuple[Placed, ...]
    ) -> Array:
        untouched_parts = self.layout.alpha or (mask is not None and planewise.margin is not None)
        if untouched_parts or isinstance(self.image, Tensor):
            out = copy_as(self.image, self.dtype)
        else:
            out = np.empty(self.image.shape, self.dtype)
        colours = self.layout.arrange(out)[self.layout.colours]
        planewise.into(colours, self.colours, mask, companions, self.progress)
        return out

    def _lazily(
        self, planewise: Planewise, mask: Placed | None, companions: tuple[Placed, ...]
    ) -> Array:
        result = converted(self.layout.arrange(self.image), self.dtype)
        if box := planewise.box(mask, self.layout.solved_shape):
            where = (*self.layout.colours, *box)
            others = [each.within(box) for each in companions]
            patch = planewise.lazily(
                self.colours[(..., *box)],
                self.dtype,
                self.layout.channels,
                mask and mask.within(box),
                others,
            )
            result = pasted(result, where, patch)
        return self.layout.restore(result)
