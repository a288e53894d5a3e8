"""An input of a request, and where it lies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_gfc.catalogue.parameters import Role

if TYPE_CHECKING:
    from napari_gfc.files.colours import Encoding

Matrix = NDArray[np.floating[Any]]

TILES = "tile_positions"
"""The key of a layer's metadata that holds `Input.tiles`."""

_ANGLES = np.linspace(0, 2 * np.pi, 96, endpoint=False)[:, None]  # Of an ellipse's polygon.


class Shape(NamedTuple):
    """A drawn shape, as napari describes it."""

    kind: str
    """One of "line", "path", "polygon", "rectangle" or "ellipse"."""
    vertices: Matrix
    """For an ellipse, the corners of its box."""
    width: float
    edge_colour: Matrix
    face_colour: Matrix

    @property
    def closed(self) -> bool:
        return self.kind not in ("line", "path")

    @property
    def points(self) -> Matrix:
        """The outline. That of an ellipse is a polygon of many sides."""
        if self.kind != "ellipse":
            return self.vertices
        first, second = (self.vertices[[1, 3]] - self.vertices[0]) / 2
        return self.vertices.mean(0) + np.cos(_ANGLES) * first + np.sin(_ANGLES) * second


@dataclass(frozen=True)
class Input:
    """An "image", "labels" or "shapes", independent of the layer or file that it came from."""

    name: str
    kind: str
    data: Any
    """A NumPy or dask array, or a list of `Shape`."""
    matrix: Matrix
    """From the main input's indices to this one's, homogeneous. This one may have fewer axes."""
    rgb: bool = False
    recipe: Any = None
    """The recipe that it carries, if it is the result of an edit. It has not been checked."""
    nodata: float | None = None
    """The value that its file or its layer declares to be missing."""
    channel_axis: int | None = None
    """The axis that its file declares to hold channels."""
    tiles: Any = None
    """For a mosaic, the rows ``(top, left, bottom, right)`` that its file gives for its tiles."""
    encoding: "Encoding | None" = None
    """What its values mean as colours, if its file or its layer says."""

    @property
    def ndim(self) -> int:
        return len(self.matrix) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape without the RGB axis."""
        return tuple(self.data.shape[: self.ndim])

    @property
    def lazy(self) -> bool:
        return hasattr(self.data, "dask")

    @property
    def varies(self) -> list[bool]:
        """For each of the main input's axes, whether this input varies along it."""
        return [bool(column.any()) for column in self.matrix[:-1, :-1].T]

    def with_nan(self, part: Any) -> Any:
        """A part of the data, with NaN for `nodata`. A colour must have it in all its samples."""
        if self.nodata is None or not math.isfinite(self.nodata):
            return part
        missing = part == self.nodata
        missing = missing[..., :3].all(-1, keepdims=True) if self.rgb else missing
        return np.where(missing, np.result_type(part.dtype, np.float32).type(np.nan), part)


def part_by_index(role: Role, given: Input, whole: Input, part: Input, matrix: Matrix) -> Input:
    """What goes with a crop or a level of the main input, of an input that is read by index."""
    first, data = int(role.content == "correction"), given.data
    own = range(first, data.ndim - given.rgb)
    for axis, main_axis in zip(reversed(own), reversed(range(whole.ndim)), strict=False):
        if data.shape[axis] == 1:
            continue
        if data.shape[axis] != whole.shape[main_axis]:
            raise ValueError(
                f"{role.name} has shape {given.data.shape[first:]} but {whole.name!r} has shape "
                f"{whole.data.shape}; they must match or broadcast"
            )
        step, start = matrix[main_axis, [main_axis, -1]]
        places = (start + step * np.arange(part.shape[main_axis])).astype(int)
        index = slice(places[0], places[-1] + 1) if step == 1 else places
        data = data[(*[slice(None)] * axis, index)]
    return replace(given, data=data)


def in_memory(data: Any) -> NDArray[Any]:
    """Any array as a NumPy array. A masked one keeps its mask."""
    data = data.compute() if hasattr(data, "dask") else data
    return data if np.ma.isMaskedArray(data) else np.asarray(data)


def translation(shift: Sequence[float] | Matrix) -> Matrix:
    """The homogeneous matrix that adds `shift`."""
    matrix = np.eye(len(shift) + 1)
    matrix[:-1, -1] = shift
    return matrix


def aligned(ndim: int, main_ndim: int) -> Matrix:
    """The matrix of an input that lies on the main input's last axes."""
    return np.eye(main_ndim + 1)[main_ndim - ndim :]


def mapped(matrix: Matrix, points: Matrix) -> Matrix:
    """Apply a homogeneous matrix to ``(n, axes)``."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]
