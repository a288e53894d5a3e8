"""From the samples that a TIFF stores to the grey, RGB or channels that a viewer shows."""

from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ..errors import FileError
from ..picture import Picture, name_unknown_axes

ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
JPEGS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # Their decoder turns YCbCr into RGB.
LARGEST_RAMP_STEP = 16


def as_shown(path: Path, data: Any, series: Any) -> Picture:
    """Interpret the NumPy or dask `data` of a series."""
    page, axes = series.keyframe, series.axes
    if not {"Y", "X"} <= set(axes):
        raise FileError(f"{path}: holds an array with axes {axes}, which has no plane YX")
    # Until the end, every image has its samples last, if only one.
    data = np.moveaxis(data, axes.index("S"), -1) if "S" in axes else data[..., None]
    axes = axes.replace("S", "")
    alpha = len(page.extrasamples) == 1 and page.extrasamples[0] in ALPHAS

    colours = data[..., :-1] if alpha else data
    shown = _colours(path, colours, page)
    opacity: Any = _full_range(data[..., -1:], page) if alpha else None
    if alpha and page.extrasamples[0] == EXTRASAMPLE.ASSOCALPHA:
        shown = _unpremultiplied(shown, opacity)
    if shown is not colours:
        data = np.concatenate([shown, opacity], axis=-1) if alpha else shown

    samples = data.shape[-1]
    grey = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    if samples == 1:
        return Picture(data[..., 0], name_unknown_axes(axes), icc_profile=page.iccprofile)
    if samples - alpha == (1 if grey else 3) or "C" in axes:
        profile = None if page.photometric == PHOTOMETRIC.SEPARATED else page.iccprofile
        return Picture(data, name_unknown_axes(axes + "S"), alpha=alpha, icc_profile=profile)
    channels = np.moveaxis(data, -1, axes.index("Y"))
    return Picture(channels, name_unknown_axes(axes.replace("Y", "CY")))


def _colours(path: Path, data: Any, page: Any) -> Any:
    match page.photometric:
        case PHOTOMETRIC.MINISBLACK | PHOTOMETRIC.RGB:
            return _full_range(data, page)
        case PHOTOMETRIC.YCBCR if page.compression in JPEGS:
            return data
        case PHOTOMETRIC.MINISWHITE if data.dtype.kind in "bu":
            data = _full_range(data, page)
            return 2 ** max(page.bitspersample, 8) - 1 - data
        case PHOTOMETRIC.MINISWHITE:  # Signed and float data have no white to count down from.
            return data
        case PHOTOMETRIC.PALETTE:
            return _through_palette(data, page)
        case PHOTOMETRIC.SEPARATED if data.shape[-1] == 4 and data.dtype.kind == "u":
            white = np.iinfo(data.dtype).max
            light = (white - data).astype(np.float32)
            return np.rint(light[..., :3] * (light[..., 3:] / white)).astype(data.dtype)
    name = getattr(page.photometric, "name", page.photometric)
    raise FileError(f"{path}: has colours in {name}, which is not supported; convert it to RGB")


def _full_range(data: Any, page: Any) -> Any:
    """Stretch short samples over their type, so that white stays white. 12-bit grey is counts."""
    bits = page.bitspersample
    if bits in (1, 2, 4):
        return data.astype(np.uint8) * (255 // (2**bits - 1))
    if bits in (10, 12, 14) and page.photometric == PHOTOMETRIC.RGB:
        return data << (16 - bits) | data >> (2 * bits - 16)
    return data


def _through_palette(indices: Any, page: Any) -> Any:
    palette = page.colormap.T
    palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
    # A smooth lookup table in an ImageJ file only tints measurements, which must stay counts.
    if page.is_imagej and abs(np.diff(palette.astype(int), axis=0)).max() <= LARGEST_RAMP_STEP:
        return indices
    if (palette == palette[:, :1]).all():
        palette = palette[:, :1]
    look_up = partial(_look_up, palette)
    if isinstance(indices, da.Array):
        chunks = (*indices.chunks[:-1], palette.shape[1:])
        return indices.map_blocks(look_up, chunks=chunks, meta=np.empty((0,) * indices.ndim, "u1"))
    return look_up(indices)


def _look_up(palette: Any, indices: Any) -> Any:
    return palette[indices[..., 0].astype(np.uint16)]


def _unpremultiplied(colours: Any, alpha: Any) -> Any:
    """Undo premultiplication by alpha."""
    straight = colours / np.where(alpha > 0, alpha, 1).astype(np.float32)
    if colours.dtype.kind == "f":
        return straight.astype(colours.dtype)
    return np.rint(np.minimum(straight, 1) * np.iinfo(colours.dtype).max).astype(colours.dtype)
