"""Count the files of a folder that open as their format's own library reads them.

    python scripts/check_formats.py FOLDER

Every image of each file is compared, read whole and lazily: its pixels, its axes and the width of
its pixels. A file that its own library cannot read is not sound, and is counted apart.
"""

import logging
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import czifile
import imagecodecs
import liffile
import mrcfile
import nd2
import numpy as np
import tifffile
from PIL import Image, ImageOps

from napari_gfc.files import read_image
from napari_gfc.files.units import MICROMETERS


def flat(path):
    """Pillow's image; libpng's for PNG, where Pillow cuts colour to 8 bits."""
    with Image.open(path) as image:
        if image.format == "PNG":
            data = imagecodecs.png_decode(path.read_bytes())
        else:
            data = np.asarray(ImageOps.exif_transpose(image))
        dpi = image.info.get("dpi", [1])[0]
    yield data, "YXS"[: data.ndim], None if round(dpi) in (1, 72, 96) else 25400 / dpi


def tiff(path):
    """Tifffile's series, each stage position apart, with the samples as a viewer shows them."""
    with tifffile.TiffFile(path, is_mmstack=False) as file:
        link = re.search('MetadataFile="(.*?)"', file.ome_metadata or "")
        if link:
            yield from tiff(path.with_name(link[1]))
            return
        for series in file.series:
            page, data, axes = series.keyframe, series.asarray(), series.axes
            if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
                data, axes = page.colormap.T[data] >> 8 * (page.colormap.max() > 255), axes + "S"
            elif page.bitspersample in (1, 12):
                data = data / (2**page.bitspersample - 1) * (255, 65535)[page.bitspersample > 8]
            if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not file.is_imagej:
                data = 255 - data
            if "S" in axes:
                data = np.moveaxis(data, axes.index("S"), -1)
                axes = axes.replace("S", "") + "S"
            if page.tags.valueof("Orientation", 1) != 1:
                with path.open("rb") as stream, Image.open(stream) as image:
                    data = np.asarray(ImageOps.exif_transpose(image).convert("RGB"))
            for position in data if axes[0] == "R" else [data]:
                yield position, axes.lstrip("R"), tiff_pixel_width(file, page)


def tiff_pixel_width(file, page):
    """In micrometres, from where each kind of TIFF keeps it."""
    if file.is_fei:
        return file.fei_metadata["Scan"]["PixelWidth"] * 1e6
    if file.is_sem:
        _, width, unit = file.sem_metadata["ap_width"]
        return width * {"nm": 1e-3, "µm": 1, "mm": 1e3}[unit] / page.imagewidth
    if file.is_ome:
        size = re.search('PhysicalSizeX="(.*?)"', file.ome_metadata)
        return size and float(size[1])
    if file.is_imagej and "unit" in file.imagej_metadata:
        return {"nm": 1e-3, "um": 1}[file.imagej_metadata["unit"]] / page.resolution[0]
    if page.resolutionunit == 1 or page.resolution[0] == 1:
        return None
    dpi = page.get_resolution("inch")[0]
    return None if round(dpi) in (72, 96) else 25400 / dpi


def nikon(path):
    """nd2's array."""
    with nd2.ND2File(path) as file:
        yield file.asarray(), "".join(file.sizes), file.voxel_size().x


def zeiss(path):
    """Czifile's array, without its axes of length 1."""
    with czifile.CziFile(path) as file:
        image = file.scenes[0] if hasattr(file, "scenes") else file
        axes = "".join(a for a, n in zip(image.axes, image.shape, strict=True) if n > 1)
        metres = re.search(r'<Distance Id="X">\s*<Value>(.*?)<', file.metadata())[1]
        yield image.asarray().squeeze(), axes, float(metres) * 1e6


def leica(path):
    """Liffile's images. Wavelengths are our channels."""
    with liffile.LifFile(path) as file:
        for image in file.images:
            axes = re.sub("[λΛ]", "C", "".join(image.dims))
            yield image.asarray(), axes, np.diff(image.coords["X"])[0] * 1e6


def mrc(path):
    """Mrcfile's array."""
    with mrcfile.open(path, permissive=True) as file:
        yield file.data, "ZYX"[-file.data.ndim :], float(file.voxel_size.x) * 1e-4


LIBRARIES = {".png": flat, ".jpg": flat, ".tif": tiff, ".tiff": tiff}
LIBRARIES |= {".nd2": nikon, ".czi": zeiss, ".lif": leica, ".mrc": mrc}


def difference(picture, data, axes, width):
    """Say how a picture differs from the library's image, if it does."""
    found, own = np.asarray(picture.data), picture.axes
    if axes.endswith("S") and "S" not in own:
        if picture.displays and picture.displays[0].lut:  # The library has applied the table.
            found, own = picture.displays[0].table[found], own + "S"
        elif "C" in own:  # More samples than colours are channels.
            data, axes = np.moveaxis(data, -1, -3), axes[:-3] + "CYX"
        elif (data == data[..., :1]).all():  # A palette of greys.
            data, axes = data[..., 0], axes[:-1]
    if not re.fullmatch(re.sub("[IQ]", ".", axes), own):  # I and Q are axes with no name.
        return f"axes {own}, not {axes}"
    if found.shape != data.shape or not np.allclose(found, data, rtol=0, atol=1 - 1e-6):
        return "other pixels"
    if data.dtype == found.dtype and not np.array_equal(found, data, equal_nan=True):
        return "other pixels"
    step, unit = picture.step("X")
    size = step * MICROMETERS[unit] if unit else None
    if (size is None) != (width is None) or (size and not np.isclose(size, width, rtol=1e-4)):
        return f"pixels of {size} µm, not {width}"
    return None


def outcome(path):
    """Compare one file."""
    try:
        images = list(LIBRARIES[path.suffix.lower()](path))
    except Exception as error:
        print(f"{path}: not sound: {error}")
        return "not sound"
    for number, image in enumerate(images):
        for lazy in (False, True):
            try:
                picture = read_image(path, lazy=lazy, series=number if len(images) > 1 else None)
                problem = difference(picture, *image)
            except ValueError as error:
                problem = error
            if problem:
                print(f"{path}, image {number}: {problem}")
                return "differ"
    return "agree"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    paths = sorted(p for p in Path(sys.argv[1]).rglob("*") if p.suffix.lower() in LIBRARIES)
    counts = Counter(map(outcome, paths))
    print(", ".join(f"{counts[name]} {name}" for name in ("agree", "differ", "not sound")))
    sys.exit(bool(counts["differ"]))
