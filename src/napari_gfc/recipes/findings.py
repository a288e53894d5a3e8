"""What a repair found, as curves to plot and as a table."""

import csv
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_gfc.messages import Found

FOUND = "found"
"""Where a layer's metadata holds all that was found. Its recipe has the same, less the profile."""

_MOST_POINTS = 600  # Of a curve. A longer one is plotted by the extremes of its runs.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PER_CHANNEL = ("dark", "range")


class Chart(NamedTuple):
    """Some curves on common axes."""

    title: str
    along: str
    curves: dict[str, NDArray[np.float64]]
    """By their names: ``(points, 2)``, with both coordinates scaled to 0..1."""
    across: tuple[float, float]
    """The values at the left and the right."""
    heights: tuple[float, float]
    """The values at the bottom and the top."""


def channel_count(found: Found) -> int:
    """How many channels the profile has; 0 without one."""
    return len((found.get("profile") or {}).get("before", ()))


def charts_of(found: Found, channel: int = 0) -> list[Chart]:
    """The brightness of a channel before and after, and its gains or offsets."""
    if not channel_count(found):
        return []
    profile, name = found["profile"], "gain" if found.get("model") != "offset" else "offset"
    groups = {"Brightness": {"before": "before", "after": "after"}, name.title(): {name: "change"}}
    places, charts = np.array(profile["places"], float), []
    for title, keys in groups.items():
        values = {label: np.array(profile[key][channel], float) for label, key in keys.items()}
        known = np.concatenate([each[np.isfinite(each)] for each in values.values()])
        if known.size:
            across, heights = _limits(places), _limits(known)
            curves = {
                label: _points(places, each, across, heights) for label, each in values.items()
            }
            charts.append(Chart(title, profile["along"], curves, across, heights))
    return charts


def _limits(values: NDArray[np.float64]) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    margin = 0.0 if high > low else 0.01 * abs(low) or 1.0
    return low - margin, high + margin


def _points(
    places: NDArray[np.float64], values: NDArray[np.float64], *limits: tuple[float, float]
) -> NDArray[np.float64]:
    points = np.c_[places, values][np.isfinite(values)]
    if len(points) > _MOST_POINTS:
        runs = np.array_split(points, _MOST_POINTS // 2)
        points = np.concatenate(
            [run[sorted([run[:, 1].argmin(), run[:, 1].argmax()])] for run in runs]
        )
    low, high = np.transpose(limits)
    return np.asarray((points - low) / (high - low))


def save_findings(
    found: Found | Sequence[tuple[str, Found]],
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write what a repair found as CSV, whole or not at all.

    There is a row for each channel and each plane, tile or line of the profile, with the
    brightness before and after and the gain or offset. The other columns hold what was found for
    the channel as a whole.

    Parameters
    ----------
    found : dict or sequence of (str, dict)
        A correction's `found`, or a result's ``metadata["found"]``. Or several, each with the name
        of its image.
    path : path
        The file to write, in UTF-8.
    overwrite : bool
        Whether a file that exists may be replaced.
    """
    from napari_gfc.files import whole_or_nothing

    named = [("", found)] if isinstance(found, Mapping) else found
    rows = [row for name, each in named for row in _rows(name, each)]
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with (
        whole_or_nothing(path, overwrite=overwrite) as temporary,
        temporary.open("w", encoding="utf-8-sig", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(spreadsheet_cell, columns))
        writer.writerows([spreadsheet_cell(row.get(key)) for key in columns] for row in rows)


def _rows(name: str, found: Found) -> Iterator[dict[str, Any]]:
    common = {k: v for k, v in found.items() if k not in ("summary", "profile", *_PER_CHANNEL)}
    profile, word = found.get("profile"), "offset" if found.get("model") == "offset" else "gain"
    darks, ranges = (found.get(key) or [] for key in _PER_CHANNEL)
    for channel in range(max(len(darks), len(ranges), channel_count(found), 1)):
        row = {"image": name, "channel": channel} if name else {"channel": channel}
        row |= common | {"dark": darks[channel] if channel < len(darks) else None}
        if channel < len(ranges):
            row[f"least_{word}"], row[f"greatest_{word}"] = ranges[channel]
        if not profile:
            yield row
            continue
        curves = (profile[key][channel] for key in ("before", "after", "change"))
        for values in zip(profile["places"], *curves, strict=True):
            yield row | dict(zip((profile["along"], "before", "after", word), values, strict=True))


def spreadsheet_cell(value: Any) -> Any:
    """A value for a spreadsheet, which would run text that starts like a formula."""
    if isinstance(value, list):
        value = " ".join(map(str, value))
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
