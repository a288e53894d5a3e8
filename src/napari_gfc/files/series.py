"""Ordering and choosing among the several images of one file or folder."""

import re
from collections.abc import Sequence
from pathlib import Path

from .errors import FileError

MOST_LISTED = 6


def choose_series(path: Path, summaries: Sequence[str], series: int | None) -> int:
    """Give the index of the image to read. With several to choose from, never guess."""
    count = len(summaries)
    if count == 0:
        raise FileError(f"{path}: holds no image")
    if series is None and count == 1:
        return 0
    if series is not None and 0 <= series < count:
        return series
    listing = "; ".join(f"{i}: {summary}" for i, summary in enumerate(summaries[:MOST_LISTED]))
    listing += "; ..." * (count > MOST_LISTED)
    if series is None:
        raise FileError(f"{path}: holds {count} images ({listing}); choose one with --series")
    raise FileError(f"{path}: has no series {series}, only ({listing})")


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort names as people do: z2 before z10, whatever the case."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name
