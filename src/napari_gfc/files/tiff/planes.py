"""A TIFF series as a dask array whose tasks can be pickled: they hold a path and an offset."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray
from tifffile import TiffFile, TiffPage, TiffPageSeries

from ..errors import captured_warnings, reading
from .series import written_pages

MAX_CHUNK_BYTES = 2**28


def lazy_planes(series: TiffPageSeries) -> da.Array:
    """Make each plane one chunk. A plane too large for that, a whole slide, is cut into bands."""
    page = series.keyframe
    dtype = np.dtype(series.dtype).newbyteorder("=")
    count = series.size // page.size
    raw_dtype: np.dtype[Any] | None = dtype.newbyteorder(page.parent.byteorder)
    if series.dataoffset is not None:  # Raw, end to end. Above 4 GB ImageJ writes only one header.
        path = page.parent.filehandle.path
        places = [(path, series.dataoffset + i * page.nbytes) for i in range(count)]
    elif series.kind == "ndtiff":  # Raw, at the places that its index gives.
        places = [
            (each.parent.filehandle.path, each.dataoffsets[0]) for each in written_pages(series)
        ]
    else:
        raw_dtype = None
        places = [(each.parent.filehandle.path, each.offset) for each in written_pages(series)]

    y, height = page.axes.index("Y"), page.imagelength
    rows = height
    if page.nbytes > MAX_CHUNK_BYTES:
        # Bands take a quarter of the limit, in whole tiles or strips, which are decoded as one.
        multiple = 1 if raw_dtype else page.tilelength or page.rowsperstrip
        rows = max(MAX_CHUNK_BYTES // 4 * height // page.nbytes // multiple, 1) * multiple
    tops = range(0, height, rows)
    chunks: list[tuple[int, ...]] = [(size,) for size in page.shape]
    chunks[y] = tuple(min(rows, height - top) for top in tops)

    name = "read-tiff-" + tokenize(places, rows, Path(places[0][0]).stat().st_mtime_ns)
    tasks = {
        (name, i, *(band if axis == y else 0 for axis in range(page.ndim))): (
            _Band(Path(path), offset, page.shape, raw_dtype, y, slice(top, top + rows)),
        )
        for i, (path, offset) in enumerate(places)
        for band, top in enumerate(tops)
    }
    return da.Array(tasks, name, ((1,) * count, *chunks), dtype).reshape(series.shape)


@dataclass(frozen=True)
class _Band:
    """Some rows of one plane, read when called."""

    path: Path
    offset: int  # Of the pixels if they are raw, otherwise of the page's header.
    shape: tuple[int, ...]
    raw_dtype: np.dtype[Any] | None
    y_axis: int
    rows: slice

    def __call__(self) -> NDArray[Any]:
        region = (slice(None),) * self.y_axis + (self.rows,)
        with reading(self.path):
            if self.raw_dtype is not None:
                plane = np.memmap(self.path, self.raw_dtype, "r", self.offset, self.shape)
                return np.array(plane[region], self.raw_dtype.newbyteorder("="))[None]
            with captured_warnings("tifffile"), TiffFile(self.path) as tiff:
                # Going straight to the header saves walking past every page before it.
                tiff.filehandle.seek(self.offset)
                page = TiffPage(tiff, index=0)
                if self.rows.stop - self.rows.start >= page.imagelength:
                    return page.asarray(maxworkers=1)[None]
                return _decoded_rows(page, self.rows)[None]


def _decoded_rows(page: TiffPage, rows: slice) -> NDArray[Any]:
    """Decode the tiles or strips of a band, which starts where one of them does."""
    planes, depth, height, width, samples = page.shaped
    top, bottom, _ = rows.indices(height)
    band = np.full((planes, depth, bottom - top, width, samples), page.nodata, page.dtype)
    file = page.parent.filehandle
    for index, (offset, size) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        _, (plane, z, y, x, _), _ = page.decode(None, index)
        if size and top <= y < bottom:
            file.seek(offset)
            tables = {"jpegtables": page.jpegtables, "jpegheader": page.jpegheader}
            segment: Any = page.decode(file.read(size), index, **tables)[0]
            segment = segment[: depth - z, : bottom - y, : width - x]
            deep, high, wide, _ = segment.shape
            band[plane, z : z + deep, y - top : y - top + high, x : x + wide] = segment
    shape = list(page.shape)
    shape[page.axes.index("Y")] = bottom - top
    return band.reshape(shape)
