"""What instruments say in their private TIFF tags. Their resolution tags are often meaningless."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from tifffile import TiffFile, TiffPage, read_ndtiff_index

from ..display import Display
from ..picture import Picture
from ..units import MICROMETERS, in_micrometers, unit_name

NDTIFF_INDEX = "NDTiff.index"
TESCAN_TAG = 50431
EPSG_METRE = 9001
# Makes whose standard resolution tags are not the pixel size.
_NO_RESOLUTION = ("fei", "sem", "sis", "fluoview", "geotiff", "ndtiff")

Header = Mapping[str, Any]
"""An instrument's tags, as tifffile parses them."""


def with_metadata(picture: Picture, tiff: TiffFile) -> Picture:
    """Add the calibration and the channels that an instrument's own tags give."""
    for make, add in _INSTRUMENTS.items():
        if getattr(tiff, f"is_{make}"):
            if make in _NO_RESOLUTION:
                picture = replace(picture, scale=(), units=())
            with suppress(KeyError, IndexError, TypeError, ValueError):
                attribute = "micromanager" if make == "ndtiff" else make
                picture = add(picture, getattr(tiff, f"{attribute}_metadata"))
    first = tiff.pages.first
    if tiff.is_ndtiff and Path(tiff.filehandle.dirname, NDTIFF_INDEX).is_file():
        picture = picture.with_channel_names(ndtiff_names(tiff, "channel"))
    if tiff.is_svs:
        picture = _aperio(picture, first)
    if isinstance(tescan := first.tags.valueof(TESCAN_TAG), bytes):
        sizes = re.findall(r"PixelSize([XY])=(\S+)", tescan.decode("latin-1"))
        picture = picture.with_steps(in_micrometers(1e6, **dict(sizes)))
    return picture


def ndtiff_names(tiff: TiffFile, axis: str) -> list[str]:
    """Give the names along an axis of an NDTiff, in tifffile's order; none if it has numbers."""
    index = read_ndtiff_index(Path(tiff.filehandle.dirname, NDTIFF_INDEX))
    values = dict.fromkeys(entry[0].get(axis) for entry in index)
    return [value for value in values if isinstance(value, str)]


def _fei(picture: Picture, header: Header) -> Picture:
    scan = header.get("Scan") or header["EScan"]
    return picture.with_steps(in_micrometers(1e6, X=scan["PixelWidth"], Y=scan["PixelHeight"]))


def _zeiss_sem(picture: Picture, header: Header) -> Picture:
    """The header's "pixel size" is that of an image 1024 pixels wide, whatever the width."""
    width = picture.sizes["X"]
    for key, pixels in (("ap_image_pixel_size", 1), ("ap_width", width)):
        if key in header:
            _, length, unit = header[key]
            size = length * MICROMETERS[str(unit_name(unit))] / pixels
            break
    else:
        size = header[""][3] * 1e6 * 1024 / width
    return picture.with_steps(in_micrometers(1, X=size, Y=size))


def _zeiss_lsm(picture: Picture, header: Header) -> Picture:
    steps = in_micrometers(1e6, **{letter: header[f"VoxelSize{letter}"] for letter in "XYZ"})
    picture = picture.with_steps({**steps, "T": (header["TimeIntervall"], "second")})
    if len(stamps := header.get("TimeStamps", ())):
        picture = picture.with_times(stamps - stamps[0])
    channels = header["ChannelColors"]
    displays = [Display.of(colour=colour[:3]) for colour in channels["Colors"]]
    return picture.with_displays(displays).with_channel_names(channels["ColorNames"])


def _aperio(picture: Picture, slide: TiffPage) -> Picture:
    if (picture.sizes["Y"], picture.sizes["X"]) != slide.shape[:2]:  # A thumbnail or the label.
        return replace(picture, scale=(), units=())
    found = re.search(r"\bMPP *= *([\d.,]+)", slide.description)
    size = found and found[1].replace(",", ".")
    return picture.with_steps(in_micrometers(1, X=size, Y=size))


def _metamorph_stack(picture: Picture, header: Header) -> Picture:
    if not header["SpatialCalibration"]:
        return picture
    unit = MICROMETERS[str(unit_name(header["CalibrationUnits"]))]
    picture = picture.with_steps(in_micrometers(1, Z=header["ZDistance"][0]))
    return picture.with_steps(
        in_micrometers(unit, X=header["XCalibration"], Y=header["YCalibration"])
    )


def _metamorph_series(picture: Picture, header: Header) -> Picture:
    plane = header["PlaneInfo"]
    if not plane["spatial-calibration-state"]:
        return picture
    unit = MICROMETERS[str(unit_name(plane["spatial-calibration-units"]))]
    sizes = {letter: plane[f"spatial-calibration-{letter.lower()}"] for letter in "XY"}
    return picture.with_steps(in_micrometers(unit, **sizes))


def _olympus_sis(picture: Picture, header: Header) -> Picture:
    return picture.with_steps(in_micrometers(1e6, X=header["pixelsizex"], Y=header["pixelsizey"]))


def _fluoview(picture: Picture, header: Header) -> Picture:
    dimensions = header["Dimensions"]
    return picture.with_steps(
        {name.upper(): (step, unit_name(unit)) for name, _, _, step, unit in dimensions if unit}
    )


def _geotiff(picture: Picture, header: Header) -> Picture:
    """Degrees are no length, so only a map in metres has a pixel size."""
    x, y, _ = header["ModelPixelScale"]
    in_metres = header["ProjLinearUnitsGeoKey"] == EPSG_METRE
    return picture.with_steps({"X": (x, "meter"), "Y": (y, "meter")} if in_metres else {})


def _ndtiff(picture: Picture, header: Header) -> Picture:
    summary = header["Summary"]
    size = summary["PixelSize_um"]  # It is 0 where Micro-Manager has no calibration.
    steps = in_micrometers(1, X=size, Y=size, Z=summary.get("z-step_um"))
    return picture.with_steps({**steps, "T": (summary.get("Interval_ms", 0), "millisecond")})


_INSTRUMENTS: dict[str, Callable[[Picture, Header], Picture]] = {
    "fei": _fei,
    "sem": _zeiss_sem,
    "lsm": _zeiss_lsm,
    "stk": _metamorph_stack,
    "metaseries": _metamorph_series,
    "sis": _olympus_sis,
    "fluoview": _fluoview,
    "geotiff": _geotiff,
    "ndtiff": _ndtiff,
}
