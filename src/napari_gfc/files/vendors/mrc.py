"""MRC and CCP4, of electron microscopy, through mrcfile."""

from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ..blocks import Index, OpenFile, lazy_blocks
from ..errors import FileError
from ..picture import Picture, name_unknown_axes
from ..series import Candidate, Selection, choose_series

if TYPE_CHECKING:
    from mrcfile.mrcfile import MrcFile


def read_mrc(path: Path, wanted: Selection) -> Picture:
    """Open an image, a stack or volume (Z), or a stack of volumes (T). A block is a plane."""
    with _open(path) as file:
        if file.data is None:
            raise FileError(f"{path}: is truncated or damaged (its data do not fit its header)")
        header, shape, dtype = file.header, file.data.shape, file.data.dtype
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


def _open(path: Path) -> "MrcFile":
    """Permissive, since many instruments leave out the header's "MAP " and machine stamp."""
    import mrcfile

    return (mrcfile.open if path.suffix.lower() == ".gz" else mrcfile.mmap)(path, permissive=True)


def _read_plane(file: "MrcFile", index: Index) -> ArrayLike:
    return file.data[index]
