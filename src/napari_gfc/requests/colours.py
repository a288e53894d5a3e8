"""Colours across a request: its source's in its target's terms, and what its result's mean."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_gfc.requests.inputs import Input
from napari_gfc.requests.request import Request

if TYPE_CHECKING:  # The formats take long to import, so they are imported where they are needed.
    from napari_gfc.files.colours import Encoding


def is_linear(given: Input) -> bool | None:
    """Whether an input is floats of linear light; None if its file or its layer does not say."""
    if given.encoding is None or given.data.dtype.kind != "f":
        return None
    return given.encoding.is_linear


def result_encoding(request: Request) -> "Encoding | None":
    """What the colours of an edited image mean. An edit that takes ``linear`` finishes floats."""
    main, linear = request.main, request.parameters.get("linear")
    if (
        linear is None
    ):  # Of floats that nothing is known of, the result is ready to show either way.
        linear = main.data.dtype.kind == "f" and is_linear(main) is not False
    if not (linear and request.operation.takes("linear")):
        return main.encoding
    from napari_gfc.files.colours import SRGB

    return main.encoding.with_curve("srgb") if main.encoding else SRGB


def in_colours_of(target: Input, source: Input, pixels: Any) -> Any:
    """Convert pixels of the source, which have the target's channels, to its profile and depth.

    Values on a scale of their own, as a measurement's floats are, stay as they are.
    """
    kinds = [each.data.dtype for each in (source, target)]
    is_same_depth = kinds[0] == kinds[1] or all(each.kind == "f" for each in kinds)
    if is_same_depth and source.encoding == target.encoding:
        return pixels
    from napari_gfc.files.levels import white_of

    old, new = (white_of(e.data, rgb=e.rgb, linear=bool(is_linear(e))) for e in (source, target))
    if old is None or new is None:
        return pixels
    convert = functools.partial(_converted, source.encoding, target.encoding, old, new)
    values = pixels if target.rgb else pixels[..., None]
    if hasattr(values, "dask"):
        meta = np.empty((0,) * values.ndim, np.float32)
        values = values.rechunk({values.ndim - 1: -1}).map_blocks(convert, meta=meta)
    else:
        values = convert(values)
    return values if target.rgb else values[..., 0]


def _converted(
    source: "Encoding | None",
    target: "Encoding | None",
    source_white: float,
    target_white: float,
    pixels: NDArray[Any],
) -> NDArray[np.float32]:
    from napari_gfc.files.colours import SRGB, converted

    values, old, new = (
        np.ma.filled(pixels.astype(np.float32), np.nan),
        source or SRGB,
        target or SRGB,
    )
    if old == new:
        return values * np.float32(target_white / source_white)
    return converted(values / np.float32(source_white), old, new) * np.float32(target_white)
