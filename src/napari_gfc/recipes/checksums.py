"""Telling whether an image is the one that a history recorded."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_gfc.arrays.indexing import Box

_SAMPLE_SIDE = 1024  # Pixels on each side of the part of a lazy image that is hashed.
_BYTES_AT_ONCE = 2**24  # A larger array is hashed in parts, so that it is never copied whole.


def fingerprint(data: Any, box: Box | None) -> dict[str, Any]:
    """An array's shape and dtype, and the checksum of `box`, if there is one. ``()`` is all."""
    facts: dict[str, Any] = {"shape": list(map(int, data.shape)), "dtype": data.dtype.name}
    if box is not None:
        facts["sha256"] = _checksum(data[box])
    if box:
        facts["box"] = [[side.start, side.stop] for side in box]
    return facts


def sample_box(within: Box, shape: tuple[int, ...]) -> Box:
    """The part of a lazy image to hash: the middle of the first plane of `within`."""
    sides = []
    for axis, (side, length) in enumerate(zip(within, shape, strict=True)):
        start = min(max(int(side.start), 0), length - 1)
        stop = max(min(int(side.stop), length), start + 1)
        if axis < len(shape) - 2:
            stop = start + 1
        start += max(stop - start - _SAMPLE_SIDE, 0) // 2
        sides.append(slice(start, min(stop, start + _SAMPLE_SIDE)))
    return tuple(sides)


def matches(data: Any, recorded: Mapping[str, Any], *, read: bool = True) -> bool:
    """Whether an array has a recorded `fingerprint`. Without `read`, only shape and dtype count.

    Axes of length 1 do not count, as file formats add and drop them.
    """
    shape = recorded["shape"]
    same_shape = [n for n in shape if n > 1] == [n for n in data.shape if n > 1]
    if not same_shape or data.dtype.name != recorded["dtype"]:
        return False
    if not read or "sha256" not in recorded:
        return True
    box = tuple(slice(*side) for side in recorded.get("box", ()))
    return _checksum(data.reshape(shape)[box]) == recorded["sha256"]


def _checksum(data: Any) -> str:
    """SHA-256 of the samples, little-endian and with the last axis fastest."""
    digest = hashlib.sha256()

    def add(part: Any) -> None:
        if part.nbytes <= _BYTES_AT_ONCE or part.ndim == 1:
            samples = np.ascontiguousarray(part, part.dtype.newbyteorder("<"))
            digest.update(samples.reshape(-1).view(np.uint8).data)
        elif len(part) == 1:
            add(part[0])
        else:
            add(part[: len(part) // 2])
            add(part[len(part) // 2 :])

    add(data)
    return digest.hexdigest()
