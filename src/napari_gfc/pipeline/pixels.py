"""An edit's image, as planes in which all that is missing is NaN."""

import functools
import math
import operator
import warnings
from typing import Any, cast

import dask
import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.dtypes import is_floating, numpy_dtype, working_dtype
from napari_gfc.arrays.kinds import Array, Work, as_array, is_lazy, stacked, to_numpy
from napari_gfc.arrays.layout import Axes, ChannelAxis, Layout, Spacing
from napari_gfc.arrays.ranges import extremes, finite_range, given_range
from napari_gfc.arrays.statistics import Range, Statistics
from napari_gfc.pipeline.missing import MissingValues, NoData, split_masked
from napari_gfc.pipeline.sampling import sampled_boxes


class Pixels:
    """An image argument, with the roles of its axes and what is missing in it.

    With `fills`, ``nodata="auto"`` also takes the flat areas that stitchers and registration
    leave.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        axes: Axes,
        channel_axis: ChannelAxis = None,
        nodata: NoData = "auto",
        *,
        spacing: Spacing = None,
        fills: bool = False,
    ) -> None:
        values, self.masked = split_masked(given)
        self.image = as_array(name, values)
        self.layout = layout = Layout.of(name, self.image.shape, axes, channel_axis)
        rgb = isinstance(channel_axis, str) and layout.channel is not None
        self.missing = MissingValues.of(nodata, self.image.dtype, layout, rgb=rgb, fills=fills)
        self.spacing = layout.relative_steps(spacing)

    @property
    def stored(self) -> Array:
        """The image as ``(*batch, channels, *solved)``, without alpha. It shows hidden values."""
        return self.layout.arrange(self.image)[self.layout.colours]

    @functools.cached_property
    def opacity(self) -> Array | None:
        """An arranged array that is 0 where alpha or a masked array hides a sample, if any may."""
        layout, shown = self.layout, None
        fourth = (*layout.colours[:-1], slice(3, 4))
        if layout.alpha and not self._is_opaque(alpha := layout.arrange(self.image)[fourth]):
            shown = alpha
        if self.masked is not None and (is_lazy(self.masked) or self.masked.any()):
            unmasked = ~layout.arrange(self.masked)[layout.colours]
            shown = unmasked if shown is None else unmasked & (shown != 0)
        return shown

    def _is_opaque(self, alpha: Array) -> bool:
        if is_lazy(alpha):
            return False
        image = self.image
        if isinstance(image, np.ndarray) and image.dtype == np.uint8 and image.flags.c_contiguous:
            return int(image.view("<u4").min()) >= 2**24  # Alpha is the top byte; this is quick.
        low, high = extremes(alpha)
        if high not in (1, 255, 65535) and numpy_dtype(alpha.dtype) != np.uint8 and low < high:
            warnings.warn(
                f"{self.layout.name} has four channels, and the last is taken for alpha although "
                "no pixel is opaque; if it holds data, pass channel_axis=-1",
                stacklevel=2,
            )
        return low > 0

    def plane(self, index: tuple[int, ...]) -> Array:
        """One ``(channels, *solved)`` of `colours`, without making the others."""
        return self._hidden(
            self.stored[index], None if self.opacity is None else self.opacity[index]
        )

    @functools.cached_property
    def colours(self) -> Array:
        """`stored`; or, if any of it is missing, a copy in floats with NaN there."""
        return self._hidden(self.stored, self.opacity)

    def _hidden(self, stored: Array, opacity: Array | None) -> Array:
        if opacity is None and not self.missing.may_be_in(stored):
            return stored
        working = working_dtype(stored.dtype)
        if is_lazy(stored):
            return self.missing.hide(
                stored.astype(numpy_dtype(working)), cast(Work | None, opacity)
            )
        if stored.ndim > len(self.layout.solved) + 1:  # Planes with nothing missing stay views.
            parts = list(stored)
            planes = list(
                map(self._hidden, parts, [None] * len(parts) if opacity is None else opacity)
            )
            if all(map(operator.is_, planes, parts)):
                return stored
            floats = stacked([to_tensor(plane, working) for plane in planes])
            return floats if isinstance(stored, Tensor) else floats.numpy()
        opaque = None if opacity is None else to_tensor(opacity, torch.bool)
        shown = self.missing.hide(to_tensor(stored, working), opaque)
        if not shown.isnan().any():
            return stored
        return shown if isinstance(stored, Tensor) else shown.numpy()

    @functools.cached_property
    def statistics(self) -> Statistics:
        """The range, the noise and the kind of the whole image. This reads a sample of it."""
        stored, opacity = self.stored, self.opacity
        boxes, axes = sampled_boxes(stored.shape, self.spacing)
        parts = [self._hidden(stored[b], None if opacity is None else opacity[b]) for b in boxes]
        if is_lazy(stored):
            parts = list(dask.compute(*parts))
        elif getattr(stored, "is_meta", False):  # It has a shape, and no values.
            parts = [np.zeros(part.shape) for part in parts]
        # The other axes have length 1, so a reshape drops them. A line becomes one row.
        channels, width = self.layout.channels, parts[0].shape[axes[-1]]
        planes = [
            np.ascontiguousarray(to_numpy(part)).reshape(channels, -1, width) for part in parts
        ]
        single = math.prod(stored.shape) == math.prod(stored.shape[axis] for axis in axes)
        return Statistics(planes, self.layout.is_rgb, not is_floating(stored.dtype), single)

    def given_range(self, value_range: Any) -> Range | None:
        """Read the argument ``value_range``.

        napari's contrast limits may start or end at a no-data value. Those are no range.
        """
        if value_range is None:
            return None
        ends = Range(*given_range(value_range))
        marks = [value for value in self.missing.values if not 0 <= value < 1e38]
        return None if any(end in marks for end in ends) else ends

    def span(self, value_range: Any) -> float:
        """The width of ``value_range``; by default that of the visible values."""
        return (self.given_range(value_range) or self._extremes()).span

    def robust_span(self, value_range: Any) -> float:
        """The same, but by default without outliers."""
        given = self.given_range(value_range)
        return (given or self.statistics.without_outliers(*self._extremes())).span

    def _extremes(self) -> Range:
        if is_lazy(self.image):
            return Range(*finite_range(self.colours))
        if self.opacity is None and not self.missing.fills:
            low, high = finite_range(self.stored)
            if not any(low <= value <= high for value in self.missing.values):
                return Range(low, high)
        batch = np.ndindex(self.stored.shape[: len(self.layout.batch)])
        return Range(*finite_range(np.array([finite_range(self.plane(index)) for index in batch])))

    def like_given(
        self, result: Array, filled: NDArray[np.bool_] | da.Array | None = None
    ) -> Array:
        """Mask a result as the image was masked, except where it has been `filled`."""
        if self.masked is None:
            return result
        masked = self.masked
        if filled is not None:
            masked = self.layout.restore(self.layout.arrange(masked) & ~filled)
        return (da.ma if is_lazy(result) else np.ma).masked_array(result, masked.copy())
