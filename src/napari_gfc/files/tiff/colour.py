"""From the samples that a TIFF stores to the grey, RGB or channels that a viewer shows."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TiffPage

from ..display import WHITE, Display, colour_steps, is_lookup_table, ramp
from ..errors import FileError
from ..flat import from_inks
from ..metadata.header import Header
from ..picture import Picture, Pixels, full_range, moved_axis, name_unknown_axes

ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
JPEGS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # Their decoder turns YCbCr into RGB.
# ImageJ's tables of few colours, such as "16 colors", are long bands of about equal width.
_MAX_MEDIAN_STEP = 4  # In levels, from one entry to the next.
_MAX_BAND_ENTRIES = 64


def as_shown(header: Header, data: Pixels, axes: str, page: TiffPage, *, indices: bool) -> Picture:
    """Interpret the `data` of a series that starts at `page`. `indices` ignores a palette."""
    path = header.path
    if not {"Y", "X"} <= set(axes):
        raise FileError(f"{path}: holds an array with axes {axes}, which has no plane YX")
    # In this function the samples are the last axis, even if there is only one.
    data = moved_axis(data, axes.index("S"), -1) if "S" in axes else data[..., None]
    axes = axes.replace("S", "")
    alpha = len(page.extrasamples) == 1 and page.extrasamples[0] in ALPHAS

    colours = data[..., :-1] if alpha else data
    table = _lookup_table(page)
    as_stored = table is not None or (indices and page.photometric == PHOTOMETRIC.PALETTE)
    shown = colours if as_stored else _colours(header, colours, page)
    if alpha and page.extrasamples[0] == EXTRASAMPLE.ASSOCALPHA:
        shown = _unpremultiplied(shown, _full_range(data[..., -1:], page))
    if shown is not colours:
        data = np.concatenate([shown, _full_range(data[..., -1:], page)], -1) if alpha else shown

    samples = data.shape[-1]
    colour_samples = samples - 1 if alpha else samples
    grey = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    if samples == 1:
        picture = Picture(data[..., 0], name_unknown_axes(axes))
        picture = picture.with_displays([Display.of(table=table)] * picture.sizes.get("C", 1))
    elif (colour_samples == (1 if grey else 3) and not page.is_lsm) or "C" in axes:
        picture = Picture(data, name_unknown_axes(axes + "S"), alpha=alpha)
    else:
        channels = moved_axis(data, -1, axes.index("Y"))
        picture = Picture(channels, name_unknown_axes(axes.replace("Y", "CY")))
    nodata = page.tags.valueof("GDAL_NODATA") if shown is colours else None
    return replace(picture.with_nodata(nodata), guess=_colour_guess(picture, page))


def _colour_guess(picture: Picture, page: TiffPage) -> str:
    """Give a warning's text if 3 or 4 planes may be marked as colour by default, as by tifffile."""
    if page.photometric != PHOTOMETRIC.RGB or "S" not in picture.axes:
        return ""
    planar, over_8_bits = page.planarconfig == PLANARCONFIG.SEPARATE, page.bitspersample > 8
    unnamed_array = page.is_shaped and '"axes"' not in page.description
    if unnamed_array:
        doubtful = planar or (over_8_bits and picture.alpha)
    else:
        doubtful = planar and picture.alpha
    if not doubtful:
        return ""
    meaning = "red, green, blue and alpha" if picture.alpha else "red, green and blue"
    outer = "?" * (picture.data.ndim - 3) if unnamed_array else picture.axes[:-3]
    others = name_unknown_axes(outer + ("?YX" if planar or "C" in outer else "YXC"))
    return (
        f"its {picture.samples} planes are marked as {meaning}, and are taken so; if they are not "
        f"colours, name the axes, as with --axes {others}"
    )


def _lookup_table(page: TiffPage) -> NDArray[np.uint8] | None:
    """Find a table that only tints the values. These are measurements, and must stay as stored."""
    if page.bitspersample not in (8, 16, 32) or page.samplesperpixel != 1:
        return None
    if page.colormap is not None and page.photometric == PHOTOMETRIC.PALETTE:
        palette = _palette(page)
        palette = palette[np.linspace(0, len(palette) - 1, 256).astype(int)]
        # ImageJ's palettes are lookup tables, except in a photograph reduced to 8-bit colour.
        measured = re.search("^(unit|channels|min)=", page.description, re.MULTILINE)
        widest_band = np.unique(palette, axis=0, return_counts=True)[1].max()
        banded = np.median(colour_steps(palette)) <= _MAX_MEDIAN_STEP
        in_imagej = page.is_imagej and (measured or (banded and widest_band <= _MAX_BAND_ENTRIES))
        return palette if in_imagej or is_lookup_table(palette, page.description) else None
    if page.is_imagej and page.colormap is not None and page.colormap.size == 3 * 256:
        return _palette(page)
    if page.is_imagej and page.photometric == PHOTOMETRIC.MINISWHITE:
        return ramp(WHITE)[::-1]  # ImageJ uses WhiteIsZero only for an inverting table.
    return None


def _palette(page: TiffPage) -> NDArray[np.uint8]:
    palette = np.asarray(page.colormap).T
    return (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)


def _colours(header: Header, data: Pixels, page: TiffPage) -> Pixels:
    match page.photometric:
        case PHOTOMETRIC.MINISBLACK | PHOTOMETRIC.RGB:
            return _full_range(data, page)
        case PHOTOMETRIC.YCBCR if page.compression in JPEGS:
            return data
        case PHOTOMETRIC.MINISWHITE if page.bitspersample == 1 and _is_saved_array(page):
            return _full_range(data, page)
        case PHOTOMETRIC.MINISWHITE if data.dtype.kind in "bu":
            data = _full_range(data, page)
            return 2 ** max(page.bitspersample, 8) - 1 - data
        case PHOTOMETRIC.MINISWHITE:  # Signed and float data have no white to count down from.
            return data
        case PHOTOMETRIC.PALETTE:
            return _through_palette(data, page)
        case PHOTOMETRIC.SEPARATED if data.shape[-1] == 4 and data.dtype.kind == "u":
            return from_inks(data, header)
    name = getattr(page.photometric, "name", page.photometric)
    raise FileError(
        f"{header.path}: has colours in {name}, which is not supported; convert it to RGB"
    )


def _is_saved_array(page: TiffPage) -> bool:
    """Detect a saved boolean array, which tifffile marks as WhiteIsZero but does not invert."""
    return page.is_shaped or page.is_imagej or page.software == "tifffile.py"


def _full_range(data: Pixels, page: TiffPage) -> Pixels:
    """Scale samples of few bits up to their type's range. Grey of 10 to 14 bits stays as counts."""
    bits = page.bitspersample
    if bits in (1, 2, 4):
        return data.astype(np.uint8) * (255 // (2**bits - 1))
    if bits in (10, 12, 14) and page.photometric == PHOTOMETRIC.RGB:
        return full_range(data, bits)
    return data


def _through_palette(indices: Pixels, page: TiffPage) -> Pixels:
    palette = _palette(page)
    if (palette == palette[:, :1]).all():
        palette = palette[:, :1]
    look_up = partial(_look_up, palette)
    if isinstance(indices, da.Array):
        chunks = (*indices.chunks[:-1], palette.shape[1:])
        return indices.map_blocks(look_up, chunks=chunks, meta=np.empty((0,) * indices.ndim, "u1"))
    return look_up(indices)


def _look_up(palette: NDArray[np.uint8], indices: NDArray[Any]) -> NDArray[np.uint8]:
    return palette[indices[..., 0].astype(np.uint16)]


def _unpremultiplied(colours: Pixels, alpha: Pixels) -> Pixels:
    """Undo premultiplication by alpha."""
    straight = colours / np.where(alpha > 0, alpha, 1).astype(np.float32)
    if colours.dtype.kind == "f":
        return straight.astype(colours.dtype)
    return np.rint(np.minimum(straight, 1) * np.iinfo(colours.dtype).max).astype(colours.dtype)
