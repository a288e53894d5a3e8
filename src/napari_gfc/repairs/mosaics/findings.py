"""What the repair of a mosaic found, as numbers and as sentences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.correction import Found, plain, profile
from napari_gfc.repairs.mosaics.rendering import factors_of
from napari_gfc.repairs.mosaics.sharing import Channel, Repair, on_cells
from napari_gfc.repairs.mosaics.survey import Survey
from napari_gfc.repairs.robust import mean, median, ratio
from napari_gfc.repairs.wording import amounts

_WORDS = {
    "sharp": "with sharp seams",
    "blended": "with blended seams",
    "separate": "that only abut",
}
_MIN_ANGLE, _MAX_ANGLE = 0.3, 15.0  # In degrees. Less is upright, and more is a stagger.
_DARK_MATTERS = 0.04  # An error from an unknown dark level is worth a sentence from this share on.
_MAX_SAMPLES = 2**16  # Cells from which the figures are taken.


@dataclass(frozen=True)
class Findings:
    """Those of one plane. The arrays have a row for each channel."""

    layout: Found
    darks: list[float | None]
    ranges: Values
    risks: Values
    """The share by which a dark level that was not found could make dim parts wrong."""
    profiles: Values
    """``(channels, 3, tiles)``: the brightness before and after, and the mean correction."""
    agree: bool
    """Whether all channels have the same gain."""

    @classmethod
    def of(cls, survey: Survey, repair: Repair) -> "Findings":
        """Measure a repair on the cells of its plane."""
        stride = math.ceil(math.sqrt(survey.places.tile.size / _MAX_SAMPLES))
        sample, count = np.s_[::stride, ::stride], len(survey.frames.labels)
        effects = {p: on_cells(p, survey) for c in repair.channels for p in c.parts}
        ranges, risks, profiles = [], [], []
        for channel, means in zip(repair.channels, survey.means, strict=True):
            own = [effects[part] for part in channel.parts]
            factors = factors_of(channel, own)
            gain, offset = (np.broadcast_to(each, means.shape)[sample] for each in factors)
            known = ~np.isnan(before := means[sample])
            change = (gain if channel.lighting.gain else offset)[known]
            ranges.append(np.percentile(change, [0.5, 99.5]) if known.any() else [np.nan] * 2)
            risks.append(_risk(channel, before[known], change))
            tile = survey.places.tile[sample][known]
            terms = before[known], (gain * before + offset)[known], change
            areas = np.bincount(tile, minlength=count)
            profiles.append([ratio(np.bincount(tile, t, count), areas, np.nan) for t in terms])
        darks = [c.dark.level if c.dark else c.lighting.dark for c in repair.channels]
        gains = {tuple(p for p in c.parts if effects[p][0].any()) for c in repair.channels}
        layout, agree = _layout(survey, repair.kind), len(gains) == 1
        return cls(layout, darks, np.array(ranges), np.array(risks), np.array(profiles), agree)


def described(planes: Sequence[Findings], channels: int, *, gain: bool, agree: bool) -> Found:
    """The `found` of a correction. Its layout is that of the first of `planes`."""
    first, model = planes[0], "gain" if gain else "offset"
    ranges = np.concatenate([each.ranges for each in planes]).reshape(-1, channels, 2)
    ranges = np.c_[np.fmin.reduce(ranges[..., 0]), np.fmax.reduce(ranges[..., 1])]
    darks = np.array([dark for each in planes for dark in each.darks], float).reshape(-1, channels)
    alike = [each.profiles for each in planes if each.profiles.shape[2] == first.profiles.shape[2]]
    profiles = mean(np.concatenate(alike).reshape(-1, channels, *first.profiles.shape[1:]), 0)
    risk = max(float(each.risks.max()) for each in planes)
    found = first.layout | {
        "changed": bool((np.abs(ranges - gain) > 0).any()),
        "model": model,
        "shared": agree,
        "dark": plain(median(darks, 0)) if gain else [None] * channels,
        "range": np.where(np.isnan(ranges), float(gain), ranges),
        "profile": profile("tile", np.arange(profiles.shape[2]) + 1, *profiles.swapaxes(0, 1)),
    }
    sentences = [_layout_sentence(first.layout), amounts(found)]
    if risk > _DARK_MATTERS:
        sentences.append(
            "No dark level was found. If the camera has an offset, give it as dark: "
            f"otherwise dim parts may be wrong by up to {100 * risk:.0f} %."
        )
    return found | {"summary": " ".join(sentences)}


def _risk(channel: Channel, values: Values, gains: Values) -> float:
    """A gain ``g`` that also scales a dark level ``d`` errs by ``(g − 1) d / x`` at a value ``x``.

    The fit takes up the error at the median, so the difference from that is left.
    """
    if not channel.dark or channel.dark.level or not channel.dark.high or not len(values):
        return 0.0
    dim, bright = np.percentile(values, [10, 90]).clip(channel.dark.high)
    return float(np.percentile(np.abs(gains - 1), 95) * channel.dark.high * (1 / dim - 1 / bright))


def _layout(survey: Survey, kind: str) -> Found:
    frames, seams = survey.frames, survey.seams
    crossed = [axis for axis in range(2) if axis != frames.unbroken]
    slope = frames.slopes[crossed[-1]]
    if not slope and len(crossed) == 2:
        pairs = frames.tile(seams.labels[:, seams.axis == 1])
        slope = -median(np.diff(frames.origins[0, pairs], axis=0)) / frames.size[1]
    angle = round(math.degrees(math.atan(slope if crossed[-1] else -slope)), 1)
    # Of only two tiles, the one that is partly covered shows the pitch.
    shown = np.fmin.reduce(np.diff(frames.bounds, axis=1)[:, 0], axis=1, initial=np.inf)
    pitch = np.where(frames.repeats, frames.size, np.fmin(shown, frames.size))
    return {
        "kind": kind,
        "layout": "strips" if frames.are_strips else "tiles",
        "count": len(frames.labels),
        "pitch": [int(pitch[axis]) if axis in crossed else None for axis in range(2)],
        "angle": angle if _MIN_ANGLE < abs(angle) < _MAX_ANGLE else 0.0,
    }


def _layout_sentence(layout: Found) -> str:
    pitch = " × ".join(str(each) for each in layout["pitch"] if each)
    turned = f", turned by {layout['angle']}°" if layout["angle"] else ""
    return (
        f"Found {layout['count']} {layout['layout']} {_WORDS[layout['kind']]}, "
        f"{pitch} pixels apart{turned}."
    )
