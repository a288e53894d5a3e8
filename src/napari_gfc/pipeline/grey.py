"""Colour as brightness."""

from torch import Tensor

LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601.


def luminance(values: Tensor) -> Tensor:
    """One channel from ``(channels, ...)``: luma for three, and otherwise the mean."""
    if len(values) != 3:
        return values.mean(0, keepdim=True) if len(values) > 1 else values
    red, green, blue = values.split(1)
    return green + (red - green) * LUMA[0] + (blue - green) * LUMA[2]  # Grey stays exact.
