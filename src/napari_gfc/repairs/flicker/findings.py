"""What deflickering found, as numbers and in words."""

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.correction import Found, profile
from napari_gfc.repairs.flicker.stack import Changes
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import mean
from napari_gfc.repairs.wording import amounts

_NO_DARK = "No dark level was found. If the camera adds an offset, give it, or it is amplified too."
_LARGE_GAIN = 1.5  # From this gain on, an unknown dark level matters.


def findings(
    means: Values,
    changes: list[list[Changes]],
    lightings: list[Lighting],
    darks: list[float | None],
    *,
    bleaching: bool,
) -> Found:
    """For the means ``(channels, series, planes, cells)``, and each of those series' changes.

    A stack of time and depth has a series at each depth, and the profile is their mean.
    """
    gain, ranges, after, applied = lightings[0].gain, [], [], []
    for own, series, lighting in zip(means, changes, lightings, strict=True):
        cells = [each.on_cells for each in series]
        ranges.append([min(map(np.min, cells)), max(map(np.max, cells))])
        lights = [lighting.scaled(lighting.light(m), c) for m, c in zip(own, cells, strict=True)]
        after.append(mean(np.hstack(lights), 1) + lighting.dark)
        applied.append(np.mean([each.mean(1) for each in cells], 0))
    before = [mean(np.hstack(list(own)), 1) for own in means]
    every = [each for series in changes for each in series]
    changed = bool(np.any(ranges))
    uneven = any(each.uneven is not None for each in every)
    limits, curves = (np.exp(each) if gain else np.array(each) for each in (ranges, applied))
    found: Found = {
        "kind": "uneven" if uneven else "even" if changed else "none",
        "changed": changed,
        "model": "gain" if gain else "offset",
        "bleaching": bleaching,
        "dark": [dark if np.any(own) else None for dark, own in zip(darks, ranges, strict=True)],
        "range": limits,
        "blank_planes": int(np.any([each.blank for each in every], 0).sum()),
        "profile": profile(
            "plane", np.arange(means.shape[2]), np.array(before), np.array(after), curves
        ),
    }
    return found | {"summary": _summary(found)}


def _summary(found: Found) -> str:
    if not found["changed"]:
        return "No flicker was found, so nothing changed."
    fault = "flicker and bleaching" if found["bleaching"] else "flicker"
    each = "gain" if found["model"] == "gain" else "offset"
    how = (
        "that is uneven across the planes"
        if found["kind"] == "uneven"
        else f"with one {each} a plane"
    )
    if found["bleaching"]:
        how = how.replace("that is", "that are")
    sentences = [f"Corrected {fault} {how}.", amounts(found)]
    if blank := found["blank_planes"]:
        sentences.append(
            f"{blank} blank {'plane was' if blank == 1 else 'planes were'} left alone."
        )
    pairs = zip(found["dark"], found["range"], strict=True)
    if each == "gain" and any(dark is None and high > _LARGE_GAIN for dark, (_, high) in pairs):
        sentences.append(_NO_DARK)
    return " ".join(sentences)
