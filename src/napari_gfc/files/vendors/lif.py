"""Leica LIF and its relatives, through liffile."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..blocks import Index, OpenFile, lazy_blocks
from ..display import WHITE, Display
from ..picture import Picture, name_unknown_axes
from ..series import POSITION, Candidate, Selection, choose_series
from ..units import in_micrometers

if TYPE_CHECKING:
    from liffile import LifFile, LifImage, LifImageABC

# Tiles of a mosaic are positions, and wavelengths of emission or excitation are tifffile's E.
LETTERS = {**{letter: letter for letter in "TZCYXS"}, "M": POSITION, "λ": "E", "Λ": "E"}
COLOURS = {
    "red": (255, 0, 0),
    "green": (0, 255, 0),
    "blue": (0, 0, 255),
    "cyan": (0, 255, 255),
    "magenta": (255, 0, 255),
    "yellow": (255, 255, 0),
    "gray": WHITE,
}


def read_lif(path: Path, wanted: Selection) -> Picture:
    """Open one image, or one tile of a mosaic. A block is a frame: the two innermost axes."""
    from liffile import LifFile

    with LifFile(path) as file:
        numbers = [i for i, image in enumerate(file.images) if not image.is_flim]
        images = [file.images[i] for i in numbers]
        candidates = [Candidate(_letters(each), each.shape, each.name) for each in images]
        number, region, axes = choose_series(path, candidates, wanted)
        image = images[number]
        split = image.ndim - (3 if "S" in image.dims else 2)
        read = OpenFile(path, LifFile, partial(_read_frame, numbers[number], image.dims[:split]))
        data = lazy_blocks(read, image.shape[:split], image.shape[split:], image.dtype)[region]
        picture = Picture(data, name_unknown_axes(axes))

        steps = {
            letter: abs(np.diff(coordinates)[0])  # In metres and seconds.
            for letter, dim in zip(_letters(image), image.dims, strict=True)
            if letter in "TZYX" and np.size(coordinates := image.coords.get(dim, ())) > 1
        }
        interval = {"T": (float(steps.pop("T", 0)), "second")}
        picture = picture.with_steps({**in_micrometers(1e6, **steps), **interval})
        described = image.xml_element.findall("Data/Image/ImageDescription/Channels/*")
        described.sort(key=lambda channel: int(channel.get("BytesInc", 0)))
        bits = max((int(channel.get("Resolution", 0)) for channel in described), default=0)
        picture = picture.with_significant_bits(bits)
        colours = [COLOURS.get(channel.get("LUTName", "").lower()) for channel in described]
        if len(colours) == 1:  # A spectral scan has one table for all its wavelengths.
            colours *= picture.sizes.get("C", 1)
        return picture.with_displays([Display.of(colour=colour) for colour in colours])


def _letters(image: "LifImageABC") -> str:
    axes = "".join(LETTERS.get(dim, "?") for dim in image.dims)
    return axes if "Y" in axes else axes.replace("Z", "Y")  # The plane of an XZ scan.


def _read_frame(number: int, outer: tuple[str, ...], file: "LifFile", index: Index) -> ArrayLike:
    place: dict[str, Any] = dict(zip(outer, index, strict=True))
    return cast("LifImage", file.images[number]).frame(**place)
