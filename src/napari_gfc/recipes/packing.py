"""Masks and shapes as compressed text, and back.

The ``data`` of both is two little-endian arrays, one after the other, deflated by zlib and written
in base 64. For labels they are the lengths (uint32) and the values of the runs of equal pixels in
``box``; outside it all is 0. For shapes they are a row of float64 for each shape (its type's index
in `SHAPE_TYPES`, its number of vertices, its width, and the RGBA of its edge and of its face), and
then all vertices. Sizes are stated beside the data, so too much is refused before it is inflated.
"""

import base64
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_gfc.requests.inputs import Input, Shape
from napari_gfc.requests.masks import crop_to_mask

SHAPE_TYPES = ("line", "path", "polygon", "rectangle", "ellipse")
MAX_AXES = 12
MAX_INFLATED_BYTES = 2**27
"""The limit on the inflated data of all masks and shapes of one history."""

_LABEL_DTYPES = ("bool", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
# These bound the memory and the time that unpacking one record takes.
_MAX_SAMPLES, _MAX_BOX_BYTES, _MAX_RUNS = 2**38, 2**30, 2**21
_MAX_SHAPES, _MAX_VERTICES = 10**5, 10**6
_MAX_DENSE_BYTES = 2**28  # Larger labels are unpacked lazily.
_ALWAYS_ALLOWED_BYTES = 2**27  # Labels of this size are recorded, however small the image.
_MASK_BYTES_PER_PIXEL = 128  # Of the image: int64 labels on a grid four times as fine.
_LARGEST_COORDINATE = 1e12
_COLUMNS = 11  # Of the table of shapes.


def is_in_proportion(shape: Sequence[int], dtype: Any, images: Iterable[Input]) -> bool:
    """Whether a history may hold labels of this size, for a step that reads these images.

    A few bytes can describe a huge mask. With this limit, the work that a recipe asks for stays in
    proportion to the images that the user gives it.
    """
    pixels = max((math.prod(each.shape) for each in images if each.kind == "image"), default=0)
    limit = max(_ALWAYS_ALLOWED_BYTES, _MASK_BYTES_PER_PIXEL * pixels)
    return math.prod(shape) * np.dtype(dtype).itemsize <= limit


def pack_labels(labels: Any) -> dict[str, Any] | None:
    """The record of an integer array, or `None` if it is too large or too varied for one."""
    has_valid_shape = is_shape(list(map(int, labels.shape))) and labels.size <= _MAX_SAMPLES
    if labels.dtype.name not in _LABEL_DTYPES or not has_valid_shape:
        return None
    whole = tuple(slice(0, length) for length in labels.shape)
    box, part = crop_to_mask(whole, labels, range(labels.ndim))
    if box == whole and not part.any():  # Of an empty mask, one pixel is enough.
        box = (slice(0, 1),) * labels.ndim
        part = labels[box]
    if part.nbytes > _MAX_BOX_BYTES:
        return None
    flat = np.ravel(np.asarray(part))
    changes = flat[1:] != flat[:-1]
    if np.count_nonzero(changes) >= _MAX_RUNS:
        return None
    starts = np.concatenate([[0], np.flatnonzero(changes) + 1])
    return {
        "kind": "labels",
        "shape": list(map(int, labels.shape)),
        "dtype": labels.dtype.name,
        "box": [[int(side.start), int(side.stop)] for side in box],
        "runs": len(starts),
        "data": _deflated(np.diff(starts, append=flat.size).astype(np.uint32), flat[starts]),
    }


def pack_shapes(shapes: Sequence[Shape], ndim: int) -> dict[str, Any] | None:
    """The record of some shapes, or `None` if it could not be unpacked again."""
    vertices = np.concatenate([np.empty((0, ndim)), *(shape.vertices for shape in shapes)])
    table = [
        [SHAPE_TYPES.index(s.kind), len(s.vertices), s.width, *s.edge_colour, *s.face_colour]
        for s in shapes
    ]
    record = {
        "kind": "shapes",
        "ndim": ndim,
        "shapes": len(shapes),
        "vertices": len(vertices),
        "data": _deflated(np.array(table, float), vertices),
    }
    try:
        check_data(record)
    except ValueError:
        return None
    return record


def inflated_size(record: Mapping[str, Any]) -> int:
    """The bytes that a record's data must inflate to. This checks all the sizes that it states."""
    if record["kind"] == "shapes":
        count = _count(record, "shapes", 0, _MAX_SHAPES)
        vertices = _count(record, "vertices", 0, _MAX_VERTICES)
        return 8 * (count * _COLUMNS + vertices * _count(record, "ndim", 2, MAX_AXES))
    if record.get("dtype") not in _LABEL_DTYPES:
        raise ValueError("its 'dtype' must be a type of integer")
    shape, size = record.get("shape"), np.dtype(record["dtype"]).itemsize
    if not is_shape(shape) or math.prod(record["shape"]) > _MAX_SAMPLES:
        raise ValueError(f"its 'shape' must be lengths, of at most {_MAX_SAMPLES:,} pixels in all")
    if not is_box(record.get("box"), shape) or len(record["box"]) != len(record["shape"]):
        raise ValueError("its 'box' must be a start and a stop within each axis")
    if math.prod(stop - start for start, stop in record["box"]) * size > _MAX_BOX_BYTES:
        raise ValueError(f"its 'box' is over {_MAX_BOX_BYTES:,} bytes, the limit for a mask")
    return _count(record, "runs", 1, _MAX_RUNS) * (4 + size)


def check_data(record: Mapping[str, Any]) -> None:
    """Refuse damaged data, without making its pixels."""
    (_shape_arrays if record["kind"] == "shapes" else _runs)(record)


def unpack(record: Mapping[str, Any]) -> Any:
    """The array of a record of labels, or the list of `Shape` of a record of shapes."""
    if record["kind"] == "shapes":
        table, vertices = _shape_arrays(record)
        groups = np.split(vertices, np.cumsum(table[:, 1]).astype(int))
        return [
            Shape(SHAPE_TYPES[int(row[0])], group, float(row[2]), row[3:7], row[7:])
            for row, group in zip(table, groups, strict=False)
        ]
    lengths, values = _runs(record)
    shape, dtype = record["shape"], np.dtype(record["dtype"])
    if math.prod(shape) * dtype.itemsize <= _MAX_DENSE_BYTES:
        labels = np.zeros(shape, dtype)
    else:
        import dask.array as da

        labels = da.zeros(shape, dtype=dtype, chunks=(*["auto"] * len(shape), 4096, 4096)[2:])
    sides = [stop - start for start, stop in record["box"]]
    box = tuple(slice(*side) for side in record["box"])
    labels[box] = np.repeat(values, lengths).reshape(sides)
    return labels


def is_shape(value: Any) -> bool:
    """Whether a value from JSON is the shape of an array."""
    is_list = isinstance(value, list) and 1 <= len(value) <= MAX_AXES
    return is_list and all(type(length) is int and 1 <= length < 2**62 for length in value)


def is_box(value: Any, shape: Any = (2**62,) * MAX_AXES) -> bool:
    """Whether a value from JSON is a start and a stop within each of the first axes."""
    if not isinstance(value, list) or not 1 <= len(value) <= len(shape):
        return False
    return all(
        isinstance(side, list)
        and list(map(type, side)) == [int, int]
        and 0 <= side[0] < side[1] <= length
        for side, length in zip(value, shape, strict=False)
    )


def _count(record: Mapping[str, Any], key: str, least: int, most: int) -> int:
    if type(count := record.get(key)) is not int or not least <= count <= most:
        raise ValueError(f"its {key!r} must be a whole number from {least} to {most:,}")
    return count


def _runs(record: Mapping[str, Any]) -> tuple[NDArray[np.uint32], NDArray[Any]]:
    """The length and the value of each run."""
    content, count = _inflated(record), record["runs"]
    lengths = np.frombuffer(content, "<u4", count)
    if lengths.sum(dtype=np.int64) != math.prod(stop - start for start, stop in record["box"]):
        raise ValueError("its runs do not fill its 'box'")
    dtype = np.dtype(record["dtype"]).newbyteorder("<")
    return lengths, np.frombuffer(content, dtype, offset=lengths.nbytes)


def _shape_arrays(record: Mapping[str, Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    numbers = np.frombuffer(_inflated(record), "<f8").astype(float)
    table, vertices = np.split(numbers, [record["shapes"] * _COLUMNS])
    table = table.reshape(-1, _COLUMNS)
    types, counts = table[:, 0], table[:, 1]
    if not (
        (np.abs(numbers) < _LARGEST_COORDINATE).all()
        and np.isin(types, range(len(SHAPE_TYPES))).all()
        and ((counts >= 1) & (counts % 1 == 0)).all()
        and counts.sum() == record["vertices"]
        and (counts[types >= SHAPE_TYPES.index("rectangle")] == 4).all()
    ):
        raise ValueError("its 'data' does not describe shapes")
    return table, vertices.reshape(-1, record["ndim"])


def _deflated(*arrays: NDArray[Any]) -> str:
    content = b"".join(each.astype(each.dtype.newbyteorder("<")).tobytes() for each in arrays)
    return base64.b64encode(zlib.compress(content)).decode("ascii")


def _inflated(record: Mapping[str, Any]) -> bytes:
    size, inflater = inflated_size(record), zlib.decompressobj()
    try:
        content = inflater.decompress(base64.b64decode(record["data"], validate=True), size + 1)
    except (KeyError, TypeError, ValueError, zlib.error):
        raise ValueError("its 'data' cannot be unpacked") from None
    if len(content) != size or not inflater.eof or inflater.unused_data:
        raise ValueError(f"its 'data' does not unpack to the {size:,} bytes that it states")
    return content
