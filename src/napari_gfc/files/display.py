"""How a channel is shown: its lookup table and its display range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

WHITE = (255, 255, 255)
DISPLAY_MODES = ("composite", "color", "grayscale")
"""How ImageJ may show several channels."""

_RAMP_TOLERANCE = 2  # In levels: programs round their ramps differently.
# A lookup table has many colours, and most of them are close to the one before.
_MIN_TABLE_COLOURS = 128
_MAX_GRADUAL_STEP = 8  # In levels.
_MIN_GRADUAL_SHARE = 0.85


@dataclass(frozen=True)
class Display:
    """How one channel is shown. It never changes the pixels' values.

    Attributes
    ----------
    lut : bytes or None
        The lookup table: red, green and blue for each of 256 levels, from the lowest.
    limits : tuple of float or None
        The values that are shown with the first and the last entry of the table.
    """

    lut: bytes | None = None
    limits: tuple[float, float] | None = None

    @classmethod
    def of(
        cls,
        *,
        table: ArrayLike | None = None,
        colour: Sequence[int] | None = None,
        limits: Sequence[float | None] | None = None,
    ) -> Self:
        """Make one from a table of shape (256, 3), or a colour for a ramp up from black.

        Limits that are absent or enclose nothing, as files write for "not set", are left out.
        """
        if table is None and colour is not None:
            table = ramp(colour)
        lut = None if table is None else np.asarray(table, np.uint8).reshape(256, 3).tobytes()
        low, high = (math.nan if each is None else float(each) for each in limits or (0, 0))
        return cls(lut, (low, high) if -math.inf < low < high < math.inf else None)

    @property
    def table(self) -> NDArray[np.uint8]:
        """The lookup table, of shape (256, 3); grey if there is none."""
        return np.frombuffer(self.lut, np.uint8).reshape(256, 3) if self.lut else ramp(WHITE)

    @property
    def colour(self) -> tuple[int, ...] | None:
        """The table's last colour, if the table is a plain ramp from black up to it."""
        last = self.table[-1].tolist()
        is_ramp = self.lut and np.abs(self.table - ramp(last).astype(int)).max() <= _RAMP_TOLERANCE
        return tuple(last) if is_ramp else None

    @property
    def inverted(self) -> bool:
        """Whether the table runs from white down to black."""
        return self.lut == ramp(WHITE)[::-1].tobytes()


def ramp(colour: Sequence[int]) -> NDArray[np.uint8]:
    """Make the lookup table that runs from black to `colour`."""
    return np.rint(np.linspace(0, 1, 256)[:, None] * np.asarray(colour)).astype(np.uint8)


def hex_colour(text: str | None) -> tuple[int, ...] | None:
    """Read RRGGBB, with or without a leading "#" or opacity."""
    try:
        return tuple(bytes.fromhex(text[-6:])) if text and len(text) >= 6 else None
    except ValueError:
        return None


def is_lookup_table(palette: NDArray[np.uint8], note: str) -> bool:
    """Tell a lookup table, which tints measured values, from the palette of an indexed picture.

    A lookup table is a gradual scale, apart from a few entries that mark saturation (HiLo) or
    draw annotations. A palette lists a picture's colours in no such order. `note` is the file's
    layout note, which holds any table that we wrote.
    """
    if palette.tobytes().hex() in note:
        return True
    is_gradual = np.mean(colour_steps(palette) <= _MAX_GRADUAL_STEP) >= _MIN_GRADUAL_SHARE
    return bool(is_gradual) and len(np.unique(palette, axis=0)) >= _MIN_TABLE_COLOURS


def colour_steps(palette: NDArray[np.uint8]) -> NDArray[np.int_]:
    """Give the largest change of red, green or blue from each entry to the next."""
    return np.abs(np.diff(palette.astype(int), axis=0)).max(axis=1)
