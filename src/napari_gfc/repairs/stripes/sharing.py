"""What the planes and channels of a stack share: a direction, a model, and the stripes themselves.

A camera's or a scanner's stripes are the same in every plane, and may be too faint to show in one.
So the blocks of a sample of planes are pooled. If two halves of that sample agree on the fine
detail, the pooled stripes are estimated, and each plane later takes its share of them.
"""

import math
from dataclasses import dataclass, replace

import dask
import numpy as np

from napari_gfc.arrays.kinds import Array
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import ratio
from napari_gfc.repairs.stripes.blocks import Blocks, in_counts, probe_of
from napari_gfc.repairs.stripes.estimate import estimate
from napari_gfc.repairs.stripes.fans import find_direction
from napari_gfc.repairs.stripes.geometry import Direction
from napari_gfc.repairs.stripes.lighting import lightings_of
from napari_gfc.repairs.stripes.planes import Destriping, Pattern, response_to
from napari_gfc.repairs.stripes.presence import striped_channels

_SAME_ANGLE = 1.0  # Degrees. Stripes nearer than this to the stack's direction have it.
_LEAST_CORRELATION = 0.25  # Of the two halves' fine detail, for stripes that planes share.
_MOST_PROBED, _PROBE_ROWS = 3, 256  # The planes, and their rows, from which the model is read.


@dataclass(frozen=True)
class Settings:
    """The arguments of `remove_stripes`."""

    angle: float | None
    model: str
    dark: float | None
    reach: float | None
    shared: bool | None
    rgb: bool

    def direction_in(self, plane: Array) -> Direction | None:
        """The direction that was given, or else the one that a plane shows."""
        return find_direction(plane, rgb=self.rgb) if self.angle is None else Direction(self.angle)

    def destriping(self, direction: Direction, lightings: list[Lighting]) -> Destriping:
        """For a plane that shares nothing."""
        return Destriping(direction, lightings, self.reach, self.rgb, self.angle is not None)


@dataclass(frozen=True)
class Stack:
    """What was read from a sample of the planes."""

    lightings: list[Lighting]
    darks: list[float | None]
    common: Destriping | None
    """For the planes whose stripes have the stack's direction, if it has one."""

    @classmethod
    def of(
        cls, planes: list[Array], own: list[Direction | None], settings: Settings, channels: int
    ) -> "Stack":
        """From planes ``(channels, rows, columns)``, and the direction that each shows."""
        pools = settings.shared is not False and len(planes) * channels > 1
        direction = _common_direction(planes, own, settings) if pools else None
        known = [(p, d or direction) for p, d in zip(planes, own, strict=True) if d or direction]
        lightings, darks = _lightings(known, channels, settings)
        if direction is None:
            return cls(lightings, darks, None)
        common = settings.destriping(direction, lightings)
        surveys = [dask.compute(common.survey(common.in_rows(each)))[0] for each in planes]
        shape = direction.upright(planes[0]).shape
        pattern = _pattern(common, shape, surveys, insist=bool(settings.shared))
        common = replace(common, pattern=pattern, only_pattern=bool(settings.shared))
        rests = (np.array([each.slopes for each in common.rests(s)[1]]) for s in surveys)
        striped = [any(striped_channels(each, rgb=settings.rgb)) for each in rests]
        return cls(
            lightings,
            darks,
            replace(common, expected=len(planes) > 1 and 2 * sum(striped) >= len(planes)),
        )

    def for_plane(self, own: Direction | None, settings: Settings) -> Destriping | None:
        """How to treat a plane that shows this direction, if it may have stripes at all."""
        if own is None or (
            self.common and not own.differs_from(self.common.direction, _SAME_ANGLE)
        ):
            return self.common
        return settings.destriping(own, self.lightings)


def _common_direction(
    planes: list[Array], own: list[Direction | None], settings: Settings
) -> Direction | None:
    """That of at least half of the planes; or else that of their mean, in which faint ones show."""
    found = [each for each in own if each is not None]
    groups = [[b for b in found if not a.differs_from(b, _SAME_ANGLE)] for a in found]
    largest = max(groups, key=len, default=[])
    if 2 * len(largest) >= len(planes) or (largest and settings.shared):
        return sorted(largest)[len(largest) // 2]
    if len(planes) == 1:
        return None
    mean = sum(np.nan_to_num(plane) / len(planes) for plane in planes)
    return settings.direction_in(mean)  # type: ignore[arg-type]


def _lightings(
    planes: list[tuple[Array, Direction | None]], channels: int, settings: Settings
) -> tuple[list[Lighting], list[float | None]]:
    """From a few of the planes that have a direction."""
    model, dark = settings.model, settings.dark
    if not planes or model == "offset" or (model == "gain" and dark is not None):
        return [Lighting(model != "offset", dark or 0.0)] * channels, [dark] * channels
    first = planes[len(planes) // 2][1]
    assert first is not None
    alike = [plane for plane, direction in planes if direction == first]
    probes = [
        probe_of(p, first, _PROBE_ROWS) for p in alike[:: math.ceil(len(alike) / _MOST_PROBED)]
    ]
    blocks = [_side_by_side([in_counts(p[n], first) for p in probes]) for n in range(channels)]
    return lightings_of(blocks, model, dark)


def _side_by_side(parts: list[Blocks]) -> Blocks:
    return Blocks(*map(np.hstack, zip(*parts, strict=True)))


def _pooled(members: list[Blocks]) -> Blocks:
    weights = np.sum([each.weights for each in members], 0)
    slopes = ratio(np.sum([each.weights * each.slopes for each in members], 0), weights)
    return Blocks(slopes, weights, members[0].values)


def _pattern(
    common: Destriping, shape: tuple[int, ...], surveys: list[list[Blocks]], *, insist: bool
) -> Pattern | None:
    """The stripes that planes and channels share, if they do."""
    members = [blocks for channels in surveys for blocks in channels]
    pooled = _pooled(members)
    if not (insist or _halves_agree(members)):
        return None
    by_channel = np.array([_pooled(list(each)).slopes for each in zip(*surveys, strict=True)])
    judged = by_channel if common.rgb else pooled.slopes[None]
    if not (common.certain or any(striped_channels(judged, rgb=common.rgb))):
        return None
    levels = estimate(common.direction.through(shape), pooled, common.reach)
    if levels is None or (response := response_to(levels, pooled)[0]) <= 0:
        return None
    return Pattern(levels, response)


def _halves_agree(members: list[Blocks]) -> bool:
    """Whether the earlier and the later planes have the same fine detail along whole stripes."""

    def detail(half: list[Blocks]) -> Values:
        pooled = _pooled(half)
        return np.diff(ratio((pooled.weights * pooled.slopes).sum(0), pooled.weights.sum(0)))

    first, second = detail(members[: len(members) // 2]), detail(members[len(members) // 2 :])
    correlation = ratio(first @ second, np.sqrt((first @ first) * (second @ second)))
    return bool(correlation > max(_LEAST_CORRELATION, 5 / math.sqrt(len(first) or 1)))
