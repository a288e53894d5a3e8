"""Rectangular parts of an array. This module does not import torch."""

from collections.abc import Sequence

Box = tuple[slice, ...]
"""A slice for each axis, each with its start and its stop."""


def whole_box(shape: Sequence[int]) -> Box:
    """The box that holds everything."""
    return tuple(slice(0, length) for length in shape)
