"""Nikon ND2, through the library nd2."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..blocks import Index, OpenFile, lazy_blocks
from ..display import Display
from ..picture import Picture, name_unknown_axes
from ..series import Candidate, Selection, choose_series
from ..units import in_micrometers

if TYPE_CHECKING:
    from nd2 import ND2File


def read_nd2(path: Path, wanted: Selection) -> Picture:
    """Open one stage position. A block is a frame, which holds all the channels."""
    from nd2 import ND2File

    with ND2File(path) as file:
        sizes = dict(file.sizes)  # It uses the same letters as we do, P included.
        loops = [letter for letter in sizes if letter not in "CYXS"]
        grid = tuple(sizes[letter] for letter in loops)
        frame = {a: sizes.get(a, 1) for a in "CYXS" if a in sizes or a in "YX"}
        candidate = Candidate("".join([*loops, *frame]), (*grid, *frame.values()))
        _, region, axes = choose_series(path, [candidate], wanted)
        read = OpenFile(path, ND2File, partial(_read_frame, grid))
        data = lazy_blocks(read, grid, tuple(frame.values()), file.dtype)[region]
        if frame.get("S") == 3 and not file.is_legacy:  # Blue is stored first.
            data = data[..., ::-1]
        picture = Picture(data, name_unknown_axes(axes))
        if "S" in frame:
            picture = picture.with_significant_bits(file.attributes.bitsPerComponentSignificant)

        channels = file.metadata.channels or []
        calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
        steps = zip("XYZ", file.voxel_size(), calibrated, strict=True)
        picture = picture.with_steps(in_micrometers(1, **{a: n for a, n, known in steps if known}))
        colours = [each.channel.color[:3] for each in channels]
        picture = picture.with_displays([Display.of(colour=colour) for colour in colours])
        picture = picture.with_channel_names([each.channel.name for each in channels])
        if "T" in loops:
            numbers = np.arange(np.prod(grid)).reshape(grid)[region[: len(grid)]]
            firsts = np.moveaxis(numbers, axes.index("T"), 0).reshape(sizes["T"], -1)[:, 0]
            with suppress(AttributeError, KeyError, IndexError):  # Old files have no such record.
                stamps = [file.frame_metadata(int(i)).channels[0].time for i in firsts]  # type: ignore[union-attr]
                picture = picture.with_times([stamp.relativeTimeMs / 1000 for stamp in stamps])
        return picture


def _read_frame(grid: Index, file: "ND2File", index: Index) -> ArrayLike:
    return file.read_frame(np.ravel_multi_index(index, grid) if grid else 0)
