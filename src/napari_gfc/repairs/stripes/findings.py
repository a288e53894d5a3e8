"""What removing stripes found, as numbers and in words."""

import math
from dataclasses import dataclass

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.correction import Found, profile
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import ratio
from napari_gfc.repairs.stripes.blocks import Blocks
from napari_gfc.repairs.stripes.geometry import Direction, Geometry
from napari_gfc.repairs.stripes.sharing import Stack
from napari_gfc.repairs.wording import amounts

_NOTHING = "No stripes were found, so nothing changed."


@dataclass(frozen=True)
class Removed:
    """The stripes that were removed from one plane."""

    direction: Direction
    spread: float
    """The degrees by which they fan out, from one side of the plane to the other."""
    ranges: Values
    """``(channels, 2)``: the least and greatest change of level."""
    curves: Values
    """``(3, channels, lines)``: brightness before and after, and the change of level."""

    @classmethod
    def of(
        cls,
        direction: Direction,
        geometry: Geometry,
        channels: list[Blocks],
        stripes: list[Values | None],
        lightings: list[Lighting],
    ) -> "Removed":
        """From each channel's blocks, and its stripes' levels."""
        ranges, curves = [], []
        for blocks, levels, lighting in zip(channels, stripes, lightings, strict=True):
            seen = blocks.weights > 0
            change = np.broadcast_to(0 if levels is None else -levels, seen.shape)
            # The blocks' values lie between two columns.
            between = (change + np.roll(change, -1, 1)) / 2
            after = lighting.scaled(blocks.values - lighting.dark, between) + lighting.dark
            ranges.append([change[seen].min(initial=0), change[seen].max(initial=0)])
            sums = [(each * seen).sum(0) for each in (blocks.values, after, change)]
            curves.append(ratio(np.array(sums), seen.sum(0), np.nan))
        spread = math.degrees(abs(geometry.fan) * geometry.shape[1])
        return cls(direction, spread, np.array(ranges), np.stack(curves, 1))


def findings(
    stack: Stack, removed: list[Removed], planes: int, *, sample: bool, given: bool
) -> Found:
    """From what was `removed` in some of the `planes` that were judged, which may be a `sample`."""
    gain = stack.lightings[0].gain
    shared = bool(stack.common and stack.common.pattern)
    found: Found = {"model": "gain" if gain else "offset", "shared": shared}
    if not removed:
        summary = _NOTHING if given else f"{_NOTHING} If there are some, give their angle."
        if sample:
            summary = "No stripes were found in a sample of the planes. Each is judged when read."
        return found | {"kind": "none", "changed": None if sample else False, "summary": summary}
    middle = sorted(removed, key=lambda each: each.direction)[len(removed) // 2]
    ranges = np.array([each.ranges for each in removed])
    limits = np.c_[ranges[..., 0].min(0), ranges[..., 1].max(0)]
    before, after, change = middle.curves
    lines = np.arange(before.shape[1])
    found |= {
        "kind": "fanned" if middle.spread else "parallel",
        "changed": True,
        "angle": round(middle.direction.angle, 2),
        "fan": round(middle.spread, 2),
        "dark": stack.darks,
        "range": np.exp(limits) if gain else limits,
        "profile": profile("line", lines, before, after, np.exp(change) if gain else change),
    }
    words = [f"{'Removed' if given else 'Found'} stripes at {middle.direction.angle:.1f}°"]
    if middle.spread:
        words.append(f", fanning out by {middle.spread:.1f}°")
    if planes > 1:
        words.append(f", in {len(removed)} of {planes} {'sampled ' if sample else ''}planes")
    if shared:
        words.append(f". The {'planes' if planes > 1 else 'channels'} share them")
    return found | {"summary": f"{''.join(words)}. {amounts(found)}"}
