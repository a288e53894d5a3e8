"""Which axes are solved, which holds channels, and which are a batch."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Array, SameT, broadcast, permuted

Axes = int | Sequence[int] | None
Spacing = float | Sequence[float] | None
ChannelAxis = int | str | None

# Beyond these limits of the spacing, rounding loses the Laplacian, or one axis's part of it.
_MIN_STEP = 1e-15
_MAX_STEP_RATIO = 1e4
# Arguments of other types may be unhashable, or invalid but equal to a valid one, as True is to 1.
_CACHEABLE_TYPES = {int, str, type(None)}


@dataclass(frozen=True)
class Layout:
    """The roles of an array's axes. It arranges them as ``(*batch, channels, *solved)``."""

    name: str
    shape: tuple[int, ...]
    solved: tuple[int, ...]
    channel: int | None = None
    alpha: bool = False

    @classmethod
    def of(
        cls, name: str, shape: Sequence[int], axes: Axes, channel_axis: ChannelAxis = None
    ) -> "Layout":
        """Read the arguments ``axes`` and ``channel_axis``."""
        entries = axes if isinstance(axes, tuple) else (axes,)
        cacheable = _CACHEABLE_TYPES.issuperset(map(type, (*entries, channel_axis)))
        return (_read_cached if cacheable else cls._read)(name, tuple(shape), axes, channel_axis)

    @classmethod
    def _read(
        cls, name: str, shape: tuple[int, ...], axes: Any, channel_axis: ChannelAxis
    ) -> "Layout":
        automatic = isinstance(channel_axis, str)
        if automatic:
            checks.choice("channel_axis", channel_axis, ["auto"])
            channel_axis = -1 if len(shape) >= 3 and shape[-1] in (3, 4) else None
        channel = None if channel_axis is None else _axis("channel_axis", channel_axis, name, shape)
        if axes is None:
            solved = tuple(axis for axis in range(len(shape)) if axis != channel)[-2:]
        else:
            entries = axes if isinstance(axes, Iterable) else [axes]
            solved = tuple(_axis("an entry of axes", axis, name, shape) for axis in entries)
        if not solved or len(set(solved)) < len(solved):
            raise ValueError(
                f"axes is {axes!r} and {name} has shape {shape}; "
                "there must be an axis to solve, and none twice"
            )
        if channel in solved:
            raise ValueError(
                f"axes is {axes!r}, but axis {channel} of {name}, of shape {shape}, holds "
                "channels; leave it out, or pass channel_axis=None"
            )
        alpha = automatic and channel is not None and shape[channel] == 4
        return cls(name, shape, solved, channel, alpha)

    @functools.cached_property
    def batch(self) -> tuple[int, ...]:
        return tuple(a for a in range(len(self.shape)) if a not in (*self.solved, self.channel))

    @functools.cached_property
    def solved_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.solved)

    @functools.cached_property
    def channels(self) -> int:
        """How many channels there are, alpha aside."""
        if self.channel is None:
            return 1
        return self.shape[self.channel] - (1 if self.alpha else 0)

    @property
    def is_rgb(self) -> bool:
        """Whether the channels are red, green and blue: there are three, on the last axis."""
        return self.channels == 3 and self.channel == len(self.shape) - 1

    @functools.cached_property
    def colours(self) -> tuple[slice, ...]:
        """The index of all but alpha in an arranged array."""
        return (*[slice(None)] * len(self.batch), slice(self.channels))

    @functools.cached_property
    def grey(self) -> "Layout":
        """The layout of a mask or an edge map: the same without channels."""
        kept = [axis for axis in range(len(self.shape)) if axis != self.channel]
        shape = tuple(self.shape[axis] for axis in kept)
        return Layout(self.name, shape, tuple(map(kept.index, self.solved)))

    @functools.cached_property
    def _order(self) -> tuple[int, ...]:
        return (
            *self.batch,
            len(self.shape) if self.channel is None else self.channel,
            *self.solved,
        )

    def arrange(self, array: SameT) -> SameT:
        """View an array as ``(*batch, channels, *solved)``."""
        return permuted(
            cast(SameT, array[..., None]) if self.channel is None else array, self._order
        )

    def restore(self, arranged: SameT) -> SameT:
        """Undo `arrange`."""
        array = permuted(arranged, list(map(self._order.index, range(arranged.ndim))))
        return cast(SameT, array[..., 0]) if self.channel is None else array

    def align(self, name: str, array: Array) -> Array:
        """Arrange a mask or a map. Batch axes along which it is broadcast keep the length 1."""
        grey, shape = self.grey, tuple(array.shape)
        if shape == grey.shape:
            return grey.arrange(array)
        full = (1,) * (len(grey.shape) - len(shape)) + shape
        if len(full) > len(grey.shape) or any(
            length not in (1, wanted) for length, wanted in zip(full, grey.shape, strict=True)
        ):
            channels = "" if self.channel is None else " without its channels"
            raise ValueError(
                f"{name} has shape {shape} but {self.name} has shape {grey.shape}{channels}; "
                "they must match or broadcast"
            )
        arranged = grey.arrange(array[(None,) * (len(full) - len(shape))])
        return broadcast(arranged, (*arranged.shape[: len(self.batch) + 1], *self.solved_shape))

    def steps(self, spacing: Spacing) -> tuple[float, ...]:
        """Read the argument ``spacing``. A single number applies to every axis."""
        count = len(self.solved)
        if spacing is None:
            return (1.0,) * count
        if not isinstance(spacing, Iterable):
            spacing = [spacing] * count
        entries = checks.several("spacing", spacing, count, "each solved axis")
        steps = tuple(checks.positive("an entry of spacing", step) for step in entries)
        if min(steps) < _MIN_STEP or max(steps) > min(_MAX_STEP_RATIO * min(steps), 1 / _MIN_STEP):
            raise ValueError(
                f"spacing is {steps}; its entries must lie between {_MIN_STEP:g} and "
                f"{1 / _MIN_STEP:g}, and within {_MAX_STEP_RATIO:g} times each other"
            )
        return steps

    def relative_steps(self, spacing: Spacing) -> tuple[float, ...]:
        """The steps in pixels of the finest axis."""
        steps = self.steps(spacing)
        return steps if spacing is None else tuple(step / min(steps) for step in steps)


_read_cached = functools.lru_cache(64)(Layout._read)
"""Layouts are reused with their cached properties, which are much of a small edit's time."""


def _axis(what: str, axis: Any, name: str, shape: tuple[int, ...]) -> int:
    number = checks.whole(what, axis)
    if not -len(shape) <= number < len(shape):
        raise ValueError(f"{what} is {number}, but {name} has shape {shape}: {len(shape)} axes")
    return number % len(shape)
