"""Laying a blend's source and its mask on the target."""

import warnings
from collections.abc import Sequence

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed, whole_box
from napari_gfc.arrays.dtypes import is_floating, limits
from napari_gfc.arrays.kinds import Array, as_array, is_lazy
from napari_gfc.arrays.layout import ChannelAxis, Layout
from napari_gfc.arrays.ranges import finite_range
from napari_gfc.pipeline.job import Job


def place_source(
    job: Job,
    source: Array,
    mask: Array | None,
    offset: Sequence[int] | None,
    channel_axis: ChannelAxis,
    *,
    grey: bool,
) -> tuple[Placed, Placed]:
    """Read the arguments ``source``, ``mask`` and ``offset``. If `grey`, any channels will do."""
    source, target = as_array("source", source), job.layout
    source, layout = _matched(source, target, channel_axis)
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
    arranged = layout.arrange(source)
    colours = Placed(arranged[layout.colours], origin)
    if not all(colours.within(whole_box(target.solved_shape)).extent):
        raise ValueError(
            f"offset is {origin}, which puts the source, of shape {layout.solved_shape}, wholly "
            f"outside the target, of shape {target.solved_shape}; they must overlap"
        )
    _warn_of_scales(job.stored, colours.values)
    if mask is None and layout.alpha:
        return colours, Placed(arranged[(*layout.colours[:-1], slice(3, 4))], origin)
    mask = np.ones((), bool) if mask is None else as_array("mask", mask)
    # A mask may differ from plane to plane of the target even where the source does not.
    shape = [
        target.grey.shape[a] if a in layout.grey.batch else n
        for a, n in enumerate(layout.grey.shape)
    ]
    return colours, Placed(
        Layout("source", tuple(shape), layout.grey.solved).align("mask", mask), origin
    )


def _matched(source: Array, target: Layout, channel_axis: ChannelAxis) -> tuple[Array, Layout]:
    """Give the source the target's axes: those it lacks are added in front, with length 1."""
    given, ndim = tuple(source.shape), len(target.grey.shape)
    if isinstance(channel_axis, str):
        own = Layout.of("source", given or (1,), 0, channel_axis)
        channel, alpha = own.channel, own.alpha
    else:
        has_channels = target.channel is not None and len(given) == len(target.shape)
        channel, alpha = target.channel if has_channels else None, False
    lacking = ndim - (len(given) - (channel is not None))
    if not 0 <= lacking <= min(target.grey.solved):
        raise ValueError(
            f"source has shape {given} but target has shape {target.shape}; the source must "
            "have the target's solved axes, and no axes that the target lacks"
        )
    source = source[(None,) * lacking]
    channel = None if channel is None else channel + lacking
    kept = [axis for axis in range(source.ndim) if axis != channel]
    solved = tuple(kept[axis] for axis in target.grey.solved)
    layout = Layout("source", tuple(source.shape), solved, channel, alpha)
    if any(layout.grey.shape[a] not in (1, target.grey.shape[a]) for a in target.grey.batch):
        raise ValueError(
            f"source has shape {given} but target has shape {target.shape}; the axes that are "
            "not solved must match or broadcast"
        )
    return source, layout


def _warn_of_scales(target: Array, source: Array) -> None:
    for name, floats, other in (("source", source, target), ("target", target, source)):
        counts = not is_floating(other.dtype) and limits(other.dtype)[1] > 1
        if counts and is_floating(floats.dtype) and not is_lazy(floats):
            low, high = finite_range(floats)
            if 0 <= low <= high <= 1 and high > 0:
                warnings.warn(
                    f"{name} holds floats within 0..1 but the other image is {other.dtype}; "
                    "values are not rescaled, so bring them to one range first",
                    stacklevel=4,
                )
