"""One repair for all channels, and more for each channel that disagrees with it.

The channels are pooled link by link, so each counts most where its specimen is flat. What the
shared repair leaves of a channel is then tested for steps and for shading, and only a channel that
clearly shows them gets a repair of its own on top. So channels that agree get the very same gain,
and keep their ratios. The planes of a stack are tested in the same way against their mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.mosaics.blended import BlendedRepair, gradient
from napari_gfc.repairs.mosaics.dark_level import DarkLevel, dark_levels, lighting_above
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.harmonics import periodic_shading, shows_shading
from napari_gfc.repairs.mosaics.links import links, pooled_links
from napari_gfc.repairs.mosaics.ramps import ramped_levels
from napari_gfc.repairs.mosaics.seams import (
    DEPTH,
    Borders,
    are_separate,
    are_sharp,
    pooled_profile,
    shows_steps,
)
from napari_gfc.repairs.mosaics.shading import Shading
from napari_gfc.repairs.mosaics.sharp import SharpRepair
from napari_gfc.repairs.mosaics.survey import Survey

Part = SharpRepair | BlendedRepair

_OWN_RAMP_MARGIN = 2.0  # A channel's own ramps must be this many times as clear as shared ones.


@dataclass(frozen=True)
class Settings:
    """The arguments of `remove_seams`."""

    lighting: Lighting
    estimates_dark: bool
    seams: str
    shading: bool
    levels: bool
    """Whether each tile gets a level."""
    shared: bool | None


@dataclass(frozen=True)
class Channel:
    """The repair of one channel: parts that act one after another, the shared one first."""

    lighting: Lighting
    dark: DarkLevel | None
    """The estimate, if one was sought."""
    parts: tuple[Part, ...] = ()

    def with_part(self, part: Part | None) -> "Channel":
        """The same, followed by one more part, if there is one."""
        return replace(self, parts=(*self.parts, part)) if part else self

    def repaired(self, values: Values, effects: Sequence[tuple[Values, Values | None]]) -> Values:
        """The levels of some values, after the change and the glow of each part there."""
        light = self.lighting.light(values)
        light[np.isnan(self.lighting.level(light))] = np.nan
        for change, glow in effects:
            light = self.lighting.scaled(light if glow is None else light - glow, change)
        return replace(self.lighting, least=0).level(light)


@dataclass(frozen=True)
class Repair:
    """The repairs of a plane's channels."""

    kind: str
    channels: Sequence[Channel]

    @classmethod
    def of(cls, survey: Survey, settings: Settings, common: "Repair | None" = None) -> "Repair":
        """Estimate it from one plane, starting from the repair `common` to its stack, if any."""
        kind = survey.kind
        channels = _lit(survey, settings, kind, common)
        numbers = range(len(channels))
        if settings.shared is False:
            parts = [_fitted(survey, settings, kind, channels, [number]) for number in numbers]
            channels = list(map(Channel.with_part, channels, parts))
        elif not common:
            shared = _fitted(survey, settings, kind, channels, numbers)
            channels = [each.with_part(shared) for each in channels]
        if settings.shared is None and (common or len(channels) > 1):
            rests = [_Rest.of(survey, kind, channels[number], number) for number in numbers]
            for number in numbers:
                # What is left in all channels alike was too faint for the shared repair.
                others = [] if common else [*rests[:number], *rests[number + 1 :]]
                own = _deviation(survey, settings, kind, rests[number], others)
                channels[number] = channels[number].with_part(own)
        if kind == "blended" and settings.shading and not (common or settings.shared):
            channels = [_with_glow(survey, each, number) for number, each in enumerate(channels)]
        return cls(kind, channels)

    def differs_from(self, other: "Repair") -> bool:
        """Whether any channel has another dark level, or other parts."""
        pairs = zip(self.channels, other.channels, strict=True)
        return any((a.lighting.dark, a.parts) != (b.lighting.dark, b.parts) for a, b in pairs)


def kind_of(borders: Borders, frames: Frames, settings: Settings) -> str:
    """How the tiles were joined: ``settings.seams``, or else what their borders show."""
    seams, lighting = borders[np.logical_and(*borders.labels)], settings.lighting
    if settings.seams != "auto" or not len(seams.axis):
        return settings.seams
    levels = lighting.level(lighting.light(seams.profile))
    if are_separate(seams, levels):
        return "separate"
    return "blended" if frames.repeats.any() and not are_sharp(seams, levels) else "sharp"


def _lit(survey: Survey, settings: Settings, kind: str, common: Repair | None) -> list[Channel]:
    """Each channel with its dark level, and with the parts that it has in `common`."""
    count = len(survey.means)
    channels = list(common.channels) if common else [Channel(settings.lighting, None)] * count
    if not (settings.estimates_dark and settings.lighting.gain):
        return channels
    known = [each.dark for each in channels if each.dark]
    darks = dark_levels(survey, kind == "sharp", settings.shared, known)
    return [
        Channel(lighting_above(dark, survey, number), dark, channel.parts)
        for number, (channel, dark) in enumerate(zip(channels, darks, strict=True))
    ]


def _fitted(
    survey: Survey,
    settings: Settings,
    kind: str,
    channels: Sequence[Channel],
    numbers: Sequence[int],
) -> Part:
    """The repair that some channels have in common."""

    def levels(values: Values) -> Values:
        lightings = [(n, channels[n].lighting) for n in numbers]
        return np.array([each.level(each.light(values[n])) for n, each in lightings])

    if kind == "blended":
        slopes = np.array([gradient(each, survey.places) for each in levels(survey.means)])
        return BlendedRepair.of(slopes, survey.places, shading=settings.shading)
    tiles = None if survey.tiles is None else levels(survey.tiles)
    return _sharp(
        survey, settings, tiles, levels(survey.seams.profile) if kind == "sharp" else None
    )


def _sharp(
    survey: Survey, settings: Settings, tiles: Values | None, profiles: Values | None
) -> SharpRepair:
    """From the levels of some channels in the `tiles` and in the seams' `profiles`."""
    frames, gain = survey.frames, settings.lighting.gain
    shading = None if tiles is None else Shading.of(tiles, frames, gain=gain)
    repair = SharpRepair.of_shading(frames, survey.seams, shading)
    if profiles is None:
        return repair
    change, glow = repair.at(*survey.in_seams)
    repaired = profiles + change
    if glow is not None:
        light = np.exp(profiles) - glow
        repaired = np.log(np.where(light > 0, light, np.nan)) + change
    return repair.levelled(
        pooled_profile(survey.seams, profiles),
        pooled_profile(survey.seams, repaired),
        survey.in_seams,
        levels=settings.levels,
        tilt=settings.shading,
        trusted=settings.seams == "sharp",
    )


@dataclass(frozen=True)
class _Rest:
    """What the parts of a channel leave: the `gradient` of its cells, and its seams' profiles."""

    channel: Channel
    number: int
    slopes: Values
    profile: Values | None
    """`None` unless the seams are sharp."""

    @classmethod
    def of(cls, survey: Survey, kind: str, channel: Channel, number: int) -> "_Rest":
        levels = channel.repaired(
            survey.means[number], [on_cells(p, survey) for p in channel.parts]
        )
        effects = [p.at_seams(survey) for p in channel.parts if isinstance(p, SharpRepair)]
        profile = (
            channel.repaired(survey.seams.profile[number], effects) if kind == "sharp" else None
        )
        return cls(channel, number, gradient(levels, survey.places), profile)

    def is_shaded(self, survey: Survey, others: Sequence["_Rest"]) -> bool:
        """Whether it has shading, which the `others` lack."""
        if not (shaded := shows_shading(self.slopes, survey.places)) or not others:
            return shaded
        theirs = pooled_links(np.array([each.slopes for each in others]))
        return shows_shading(self.slopes - np.nan_to_num(theirs), survey.places)

    def is_stepped(self, survey: Survey, others: Sequence["_Rest"]) -> bool:
        """Whether it has steps, which the `others` lack."""
        if self.profile is None or not shows_steps(survey.seams, self.profile):
            return False
        if not others:
            return True
        theirs = pooled_profile(survey.seams, np.array([each.profile for each in others]))
        return shows_steps(survey.seams, self.profile - np.nan_to_num(theirs - theirs[DEPTH - 1]))


def _deviation(
    survey: Survey, settings: Settings, kind: str, rest: _Rest, others: Sequence[_Rest]
) -> Part | None:
    """A repair of what is left of a channel, if anything clearly is."""
    shaded = settings.shading and rest.is_shaded(survey, others)
    if kind == "blended":
        if shaded:
            return BlendedRepair.of(rest.slopes[None], survey.places, shading=True)
        change = -ramped_levels(rest.slopes, survey.places, _OWN_RAMP_MARGIN)
        return BlendedRepair(change.astype(np.float32)) if change.any() else None
    if not (shaded or rest.is_stepped(survey, others)):
        return None
    tiles = None
    if shaded and survey.tiles is not None:
        effects = [p.in_frame() for p in rest.channel.parts if isinstance(p, SharpRepair)]
        tiles = rest.channel.repaired(survey.tiles[rest.number], effects)[None]
    return _sharp(survey, settings, tiles, None if rest.profile is None else rest.profile[None])


def _with_glow(survey: Survey, channel: Channel, number: int) -> Channel:
    """Also take out the pattern that is left in a background which was too dim to measure."""
    means, lighting = survey.means[number], channel.lighting
    background = survey.backgrounds[number] if lighting.least else None
    if not background or background.is_flat or background.level > lighting.dark + lighting.least:
        return channel
    gain = np.exp(sum(on_cells(part, survey)[0] for part in channel.parts))
    left = np.where(background.empty, lighting.light(means) * gain / background.level, np.nan)
    glow = periodic_shading(links(left)[None], survey.places) * background.level
    return channel.with_part(BlendedRepair(np.zeros_like(glow), glow))


def on_cells(part: Part, survey: Survey) -> tuple[Values, Values | None]:
    """A part's change and glow on the cells of the plane."""
    if isinstance(part, BlendedRepair):
        return part.change, part.glow
    return part.at(survey.places.tile, survey.places.in_frames)
