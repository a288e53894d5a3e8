"""How floats are shown, so that neither an HDR scene nor its finished picture looks black."""

from typing import Any

import numpy as np

LINEAR_LOOK = {"contrast_limits": (0.0, 1.0), "gamma": 1 / 2.2}
"""Linear light, about as sRGB shows it."""

_SHRUNK = 0.5  # A result that keeps less than this share of its input's peak gets its own limits.


def limits_of_finished(data: Any) -> tuple[float, float] | None:
    """The contrast limits of floats that are ready to show; None if they are on another scale."""
    return (0.0, 1.0) if isinstance(data, np.ndarray) and not (data > 1).any() else None


def limits_of_compressed(before: Any, after: Any) -> tuple[float, float] | None:
    """New contrast limits for colour floats that an edit has left far below their input's peak."""
    if not all(isinstance(each, np.ndarray) and each.dtype.kind == "f" for each in (before, after)):
        return None
    from napari_gfc.files.levels import survey  # The formats take long to import.

    old, new = survey(before[..., :3]), survey(after[..., :3])
    return (0.0, new.high) if new.high > 0 and new.maximum < _SHRUNK * old.maximum else None
