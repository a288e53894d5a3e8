"""MRC and CCP4, of electron microscopy, through mrcfile."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..blocks import Index, OpenFile, lazy_blocks
from ..errors import FileError
from ..picture import Picture, name_unknown_axes
from ..series import Candidate, Selection, choose_series

if TYPE_CHECKING:
    from mrcfile.mrcfile import MrcFile

_IMOD_STAMP, _IMOD_SIGNED = 1146047817, 1  # The second is a bit of the flags that follow the first.
_IMOD_WORD = 10  # Where the stamp is in the header's second field of extra words.


def read_mrc(path: Path, wanted: Selection) -> Picture:
    """Open an image, a stack or volume (Z), or a stack of volumes (T). A block is a plane."""
    with _open(path) as file:
        if file.data is None:
            raise FileError(f"{path}: is truncated or damaged (its data do not fit its header)")
        header, shape, dtype = file.header, file.data.shape, file.data.dtype
    if dtype.kind == "i" and _is_unsigned(header, dtype):
        dtype = np.dtype(f"u{dtype.itemsize}")  # The cast of each plane keeps its bits.
    axes = name_unknown_axes("?" * (len(shape) - 2) + "YX")
    choose_series(path, [Candidate(axes, shape)], wanted)
    data = lazy_blocks(OpenFile(path, _open, _read_plane), shape[:-2], shape[-2:], dtype)

    cell, samples = header.cella.item(), (int(header.mx), int(header.my), int(header.mz))
    sizes = [length / n if n > 0 else 0 for length, n in zip(cell, samples, strict=True)]
    # Columns, rows and sections may each lie along any axis of the cell.
    order = [int(header.mapc), int(header.mapr), int(header.maps)]
    sizes = [sizes[axis - 1] for axis in order] if sorted(order) == [1, 2, 3] else sizes
    # Programs write 1 Å for a size that they do not know, and separate images have no depth.
    if sizes[:2] == [1, 1]:
        return Picture(data, axes)
    known = "XY" if header.ispg == 0 and header.mz <= 1 else "XYZ"
    steps = {letter: (size, "angstrom") for letter, size in zip(known, sizes, strict=False)}
    return Picture(data, axes).with_steps(steps)


def _is_unsigned(header: Any, dtype: np.dtype[Any]) -> bool:
    """The standard says that integers are signed, but IMOD and older programs wrote otherwise."""
    stamp, flags = np.frombuffer(header.extra2.tobytes(), header.mode.dtype, 2, 4 * _IMOD_WORD)
    if stamp == _IMOD_STAMP and dtype.itemsize == 1:
        return not flags & _IMOD_SIGNED
    return bool(header.dmin >= 0 and np.iinfo(dtype).max < header.dmax < 2 ** (8 * dtype.itemsize))


def _open(path: Path) -> "MrcFile":
    """Permissive, since many instruments leave out the header's "MAP " and machine stamp."""
    import mrcfile

    return (mrcfile.open if path.suffix.lower() == ".gz" else mrcfile.mmap)(path, permissive=True)


def _read_plane(file: "MrcFile", index: Index) -> ArrayLike:
    return file.data[index]
