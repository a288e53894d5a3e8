"""Laying a blend's source and its mask on the target."""

import functools
import math
import operator
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Patch, Placed
from napari_gfc.arrays.dtypes import is_floating, limits
from napari_gfc.arrays.kinds import Array, as_array, cropped, is_lazy, to_numpy
from napari_gfc.arrays.layout import Layout
from napari_gfc.arrays.ranges import finite_range
from napari_gfc.messages import report
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.missing import split_masked
from napari_gfc.pipeline.pixels import Pixels
from napari_gfc.retouching.light import light_gains
from napari_gfc.retouching.mattes import Mattes
from napari_gfc.retouching.matting import find_matte
from napari_gfc.retouching.segmentation import Marks

_LIGHT_SAMPLES = 2**14

_DEEP = 4 * 255  # Integers beyond this are plainly on another scale than those of 8 bits.


@dataclass(frozen=True)
class Source:
    """What a blend pastes, and where."""

    colours: Patch
    """NaN where missing."""
    mask: Placed
    alpha: Array | None
    """The source's own, arranged, if it has one."""

    def given_matte(self) -> Placed | None:
        """How much of each pixel is the object, if the mask or the source's alpha says that."""
        values = self.mask.values
        if self.alpha is not None:
            inside, alpha = to_numpy(values != 0), to_numpy(self.alpha)
            low, high = finite_range(alpha)
            picks_opaque_part = (~inside & (alpha > 0)).any() and not (
                inside & (alpha < high)
            ).any()
            if low < high and not picks_opaque_part:
                return replace(self.mask, values=inside * (alpha / np.float32(high)))
        if values is self.alpha or not is_floating(values.dtype):
            return None
        low, high = finite_range(values)
        soft = low >= 0 and high <= 1 and bool(((values > 0) & (values < 1)).any())
        return self.mask if soft else None

    def found_matte(self, job: Job) -> Placed:
        """The matte of the object in the mask. It does not depend on where the source lands."""
        on_no_object = functools.partial(
            report, "No object was found inside the mask, so no colour is kept."
        )
        mattes = Mattes(job.spacing, on_no_object, find=_find_or_recall)
        found = mattes.of(self.colours.values, self.mask.values)
        return Placed(found.values, tuple(map(operator.add, found.origin, self.mask.origin)))

    def gains(self, job: Job, matte: Placed) -> NDArray[np.float64]:
        """For each channel of the target, the gain that puts the object in the target's light."""
        ndim, channels = len(job.spacing), job.layout.channels
        start = map(operator.sub, matte.origin, self.colours.origin)
        box = [slice(first, first + n) for first, n in zip(start, matte.extent, strict=True)]
        step = math.ceil((math.prod(matte.extent) / _LIGHT_SAMPLES) ** (1 / ndim))
        some: Any = (..., *[slice(None, None, step)] * ndim)
        colours, opacity = (
            to_numpy(each[some]) for each in (cropped(self.colours.values, box), matte.values)
        )
        subject = np.moveaxis(np.where(opacity > 0.5, colours, np.nan), -ndim - 1, 0)
        scene = np.hstack([plane.reshape(channels, -1) for plane in job.statistics.planes])
        scene = scene[:, :: math.ceil(scene.shape[1] / _LIGHT_SAMPLES)]
        return light_gains(scene, subject.reshape(len(subject), -1))


_last_found: tuple[Any, Tensor] | None = None


def _find_or_recall(values: Tensor, marks: Marks, spacing: Sequence[float]) -> Tensor:
    """`find_matte`. A patch that is dragged asks for the same matte again and again."""
    global _last_found
    checksums = [zlib.crc32(each.contiguous().numpy().data) for each in (values, *marks)]
    key, last = (values.shape, tuple(spacing), checksums), _last_found
    if last is None or last[0] != key:
        last = _last_found = key, find_matte(values, marks, spacing)
    return last[1]


def place_source(
    job: Job,
    source: Array,
    mask: Array | None,
    offset: Sequence[int] | None,
    *,
    grey: bool,
) -> Source:
    """Read the arguments ``source``, ``mask`` and ``offset``. If `grey`, channels may differ."""
    (source, masked), target = split_masked(source), job.layout
    source = as_array("source", source)
    layout, mask_layout = _layouts(tuple(source.shape), target, isinstance(job.channel_axis, str))
    source = source[(None,) * (len(layout.shape) - source.ndim)]
    if masked is not None:
        source = (da.ma if is_lazy(source) else np.ma).masked_array(
            source, masked.reshape(source.shape)
        )
    channel_axis = "auto" if layout.alpha else layout.channel
    pixels = Pixels("source", source, layout.solved, channel_axis, job.nodata)
    if layout.channels not in (1, target.channels) and not grey:
        raise ValueError(
            f"source has {layout.channels} channels but target has {target.channels}; they "
            "must match, or the source be grey, or mode be 'monochrome'"
        )
    ndim = len(target.solved)
    entries = (
        [0] * ndim if offset is None else checks.several("offset", offset, ndim, "each solved axis")
    )
    origin = tuple(checks.whole("an entry of offset", entry) for entry in entries)
    sides = zip(origin, layout.solved_shape, target.solved_shape, strict=True)
    if not all(-length < start < whole for start, length, whole in sides):
        raise ValueError(
            f"offset is {origin}, which puts the source, of shape {layout.solved_shape}, wholly "
            f"outside the target, of shape {target.solved_shape}; they must overlap"
        )
    if job.image.dtype != source.dtype:
        _warn_of_scales(job.stored, pixels.stored)
    colours = Patch(pixels.colours, origin)
    alpha = None
    if layout.alpha:
        alpha = layout.arrange(pixels.image)[(*layout.colours[:-1], slice(3, 4))]
        if mask is None:
            return Source(colours, Placed(alpha, origin), alpha)
    mask = np.ones((), bool) if mask is None else as_mask(mask)
    return Source(colours, Placed(mask_layout.align("mask", mask), origin), alpha)


def as_mask(mask: Array, name: str = "mask") -> Array:
    """Read an argument that is a mask. What a masked array masks is not selected."""
    values, masked = split_masked(mask)
    return as_array(name, values if masked is None else np.where(masked, False, values))


@functools.lru_cache(64)
def _layouts(given: tuple[int, ...], target: Layout, automatic: bool) -> tuple[Layout, Layout]:
    """The layouts of a source of this shape, and of its mask.

    `automatic` means that ``channel_axis="auto"``. The source gets the target's axes: those that
    it lacks are added in front, with length 1.
    """
    ndim = len(target.grey.shape)
    if automatic:
        own = Layout.of("source", given or (1,), 0, "auto")
        channel, alpha = own.channel, own.alpha
    else:
        has_channels = target.channel is not None and len(given) == len(target.shape)
        channel, alpha = target.channel if has_channels else None, False
    lacking = ndim - (len(given) if channel is None else len(given) - 1)
    if not 0 <= lacking <= min(target.grey.solved):
        raise ValueError(
            f"source has shape {given} but target has shape {target.shape}; the source must "
            "have the target's solved axes, and no axes that the target lacks"
        )
    shape = (1,) * lacking + given
    channel = None if channel is None else channel + lacking
    kept = [axis for axis in range(len(shape)) if axis != channel]
    solved = tuple(kept[axis] for axis in target.grey.solved)
    layout = Layout.of("source", shape, solved, "auto" if alpha else channel)
    if any(layout.grey.shape[a] not in (1, target.grey.shape[a]) for a in target.grey.batch):
        raise ValueError(
            f"source has shape {given} but target has shape {target.shape}; the axes that are "
            "not solved must match or broadcast"
        )
    # A mask may differ from plane to plane of the target even where the source does not.
    grey = layout.grey
    lengths = [target.grey.shape[a] if a in grey.batch else n for a, n in enumerate(grey.shape)]
    return layout, Layout.of("source", lengths, grey.solved)


def _warn_of_scales(target: Array, source: Array) -> None:
    """Warn if one image is integers, and the other floats in 0..1; or if their depths differ."""
    for name, shallow, other in (("source", source, target), ("target", target, source)):
        is_deeper = not is_floating(other.dtype) and limits(other.dtype)[1] > 255
        is_bytes = not is_floating(shallow.dtype) and limits(shallow.dtype)[1] == 255
        if is_bytes and is_deeper and not is_lazy(other) and finite_range(other)[1] > _DEEP:
            warnings.warn(
                f"{name} has 8 bits but the other image is {other.dtype}, with far larger values; "
                "values are not rescaled, so bring them to one range first",
                stacklevel=4,
            )
    for name, floats, other in (("source", source, target), ("target", target, source)):
        integers = not is_floating(other.dtype) and limits(other.dtype)[1] > 1
        if integers and is_floating(floats.dtype) and not is_lazy(floats):
            low, high = finite_range(floats)
            if 0 <= low <= high <= 1 and high > 0:
                warnings.warn(
                    f"{name} holds floats within 0..1 but the other image is {other.dtype}; "
                    "values are not rescaled, so bring them to one range first",
                    stacklevel=4,
                )
