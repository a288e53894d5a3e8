"""Sentences that the repairs' summaries share."""

import numpy as np

from napari_gfc.repairs.correction import Found


def amounts(found: Found) -> str:
    """The range of the gains or offsets over all channels, and their dark levels."""
    low, high = np.min(found["range"]), np.max(found["range"])
    if found["model"] != "gain":
        return f"Offsets run from {low:.3g} to {high:.3g}."
    darks = ", ".join(f"{each or 0:.4g}" for each in found["dark"])
    above = f", above a dark level of {darks}" if any(found["dark"]) else ""
    digits = 2 if high - low > 0.05 else 3
    return f"Gains run from {low:.{digits}f} to {high:.{digits}f}{above}."
