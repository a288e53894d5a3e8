"""OpenEXR and Radiance, which hold linear light as floats."""

import re
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import OpenEXR
from numpy.typing import NDArray

from .colours import LINEAR, REC_709, Encoding, check_profile
from .errors import FileError
from .flat import check_flat, flat_picture, only_plane, require_room
from .metadata.header import Header
from .notes import LAYOUT, RECIPE, apply_notes, needed_notes, to_text
from .picture import Picture
from .streaming import Writing

EXR_SIGNATURE, RADIANCE_SIGNATURES = b"v/1\x01", (b"#?RADIANCE", b"#?RGBE")
MAX_SIDE = 2**30

_KEYWORDS = {"owner": "Copyright", "comments": "Comment"}  # PNG's, for OpenEXR's attributes.
# Standard attributes that are numbers, and stay true after an edit. They travel as text.
_NUMBERS = {"utcOffset", "longitude", "latitude", "altitude", "focus", "expTime", "aperture"}
_NUMBERS |= {"isoSpeed", "whiteLuminance"}
_OWN_ATTRIBUTES = ("name", "type", "view", RECIPE, LAYOUT)
_LUMA = (0.2126, 0.7152, 0.0722)  # Of Rec. 709.
_RADIANCE_HEADER_BYTES = 2**16


def read_exr(path: Path) -> Picture:
    """Read the first part's colours, or its only channel, as float32 with straight alpha."""
    parts = OpenEXR.File(str(path), header_only=True).parts
    attributes = dict(parts[0].header)
    if attributes.get("type") in (OpenEXR.deepscanline, OpenEXR.deeptile):
        raise FileError(f"{path}: holds deep pixels, which are not supported; flatten it first")
    for window in ("dataWindow", "displayWindow"):
        width, height = np.subtract(*attributes[window][::-1], dtype=int) + 1
        require_room(path, int(height), int(width), 8 * len(attributes["channels"]) * len(parts))
    channels = OpenEXR.File(str(path), separate_channels=True).channels()
    planes = {name: each.pixels for name, each in channels.items()}
    if {"Y", "RY", "BY"} <= planes.keys():
        planes |= _from_chroma(planes.pop("Y"), planes.pop("RY"), planes.pop("BY"))
    names = _colour_names(path, list(planes))
    data = np.stack([planes[name] for name in names], -1, dtype=np.float32)
    if len(names) in (2, 4):
        alpha = data[..., -1:]
        np.divide(data[..., :-1], alpha, out=data[..., :-1], where=alpha > 0)
    header = _exr_header(path, attributes)
    header.lose(*["the further channels"] * (len(planes) > len(names) or len(parts) > 1))
    data = _in_display_window(data, attributes)
    picture = flat_picture(data if len(names) > 1 else data[..., 0], header)
    return apply_notes(picture, header.notes, lambda _: {})


def _from_chroma(luminance: NDArray[Any], *chromas: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Give R, G and B for Y and the coarser (R − Y) / Y and (B − Y) / Y."""
    from scipy.ndimage import affine_transform  # It is slow to load, and few files need it.

    def colour(chroma: NDArray[Any]) -> NDArray[Any]:
        steps, shape = np.divide(chroma.shape, luminance.shape), luminance.shape
        fine = affine_transform(np.float32(chroma), steps, 0, shape, order=1, mode="nearest")
        return (fine + 1) * luminance

    red, blue = map(colour, chromas)
    green = (luminance - _LUMA[0] * red - _LUMA[2] * blue) / _LUMA[1]
    return {"R": red, "G": green, "B": blue}


def _colour_names(path: Path, names: list[str]) -> list[str]:
    """Choose the channels to read. A renderer gives them a layer's name, as in "beauty.R"."""
    prefixes = sorted(
        {name[:-1] for name in names}, key=lambda p: (p != "", "Combined" not in p, p)
    )
    for letters in ("RGB", "Y"):
        for prefix in prefixes:
            if all(prefix + letter in names for letter in letters):
                return [prefix + each for each in f"{letters}A" if prefix + each in names]
    if len(names) > 1:
        raise FileError(f"{path}: has no R, G and B, nor Y, among its channels {names[:8]}")
    return names


def _in_display_window(data: NDArray[Any], attributes: dict[str, Any]) -> NDArray[Any]:
    """Crop or pad the stored pixels to the frame that a viewer shows."""
    (first, last), (start, end) = (
        np.array(attributes[w])[:, ::-1] for w in ("dataWindow", "displayWindow")
    )
    if (first == start).all() and (last == end).all():
        return data
    shown = np.zeros((*(end - start + 1), data.shape[-1]), data.dtype)
    low, high = np.maximum(first, start), np.minimum(last, end) + 1
    if (low < high).all():
        stored = data[tuple(map(slice, low - first, high - first))]
        shown[tuple(map(slice, low - start, high - start))] = stored
    return shown


def _exr_header(path: Path, attributes: dict[str, Any]) -> Header:
    (header := Header(path)).set(encoding=LINEAR)
    with header.guarding("primaries"):
        header.set(encoding=_linear(attributes.get("chromaticities")))
    header.notes |= {key: attributes[key] for key in (RECIPE, LAYOUT) if key in attributes}
    header.add_text(
        {
            _KEYWORDS.get(key, key): str(value)
            for key, value in attributes.items()
            if (isinstance(value, str) or key in _NUMBERS) and key not in _OWN_ATTRIBUTES
        }
    )
    header.lose(*["the thumbnail"] * ("preview" in attributes))
    aspect = attributes.get("pixelAspectRatio", 1.0)
    if dpi := attributes.get("xDensity"):
        header.set(dpi=(dpi, dpi * aspect))
    return header


def check_exr(path: Path, picture: Picture) -> None:
    """Refuse a picture that OpenEXR cannot hold."""
    check_flat(path, picture, "OpenEXR", dtypes=("float16", "float32"), max_side=MAX_SIDE)


def write_exr(path: Path, picture: Picture, writing: Writing) -> None:
    """Write an OpenEXR file, losslessly, with its colours multiplied by alpha."""
    metadata = picture.metadata
    writing.dropped += [name for name in metadata.blocks if name != "text"]
    names = {keyword: name for name, keyword in _KEYWORDS.items()}
    attributes: dict[str, Any] = {}
    for key, text in (metadata.exif_as_text() | dict(metadata.text)).items():
        if key in _NUMBERS and re.fullmatch(r"-?\d+(\.\d*)?(e[-+]?\d+)?", text):
            attributes[key] = float(text)
        elif re.fullmatch(r"[A-Z][ -~]{0,30}|capDate|software|\w+[/:][ -~]{1,200}", key):
            attributes[names.get(key, key)] = text  # Such a name is none of the format's own.
        else:
            writing.drop_text({key: text})
    attributes |= {key: to_text(note) for key, note in needed_notes(picture).items()}
    corners = picture.colour_space.with_curve(1.0).chromaticities
    if corners and corners != REC_709:
        attributes["chromaticities"] = (*corners[2:], *corners[:2])
    if metadata.dpi:
        attributes["xDensity"] = float(metadata.dpi[0])
    planes = list(np.moveaxis(np.atleast_3d(only_plane(picture)), -1, 0))
    if picture.alpha:  # Where alpha is 0, a colour is light that is added, and it stays.
        planes[:-1] = [np.where(planes[-1] > 0, each * planes[-1], each) for each in planes[:-1]]
    letters = "RGBA" if picture.colours == 3 else "YA"
    channels = {a: np.ascontiguousarray(each) for a, each in zip(letters, planes, strict=False)}
    attributes |= {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    OpenEXR.File(attributes, channels).write(encoded := BytesIO())
    path.write_bytes(encoded.getvalue())


def read_radiance(path: Path) -> Picture:
    """Read a Radiance picture as float32, with its values as they are stored."""
    content = path.read_bytes()
    settings, _, rest = content[:_RADIANCE_HEADER_BYTES].partition(b"\n\n")
    if b"32-bit_rle_xyze" in settings or re.match(rb"\+Y|[-+]X|-Y \d+ -X", rest):
        raise FileError(
            f"{path}: only RGB, stored from the top left, is supported in Radiance files"
        )
    if size := re.match(rb"-Y (\d+) \+X (\d+)", rest):
        require_room(path, int(size[1]), int(size[2]), 16)
    (header := Header(path)).set(encoding=LINEAR)
    if found := re.search(rb"^PRIMARIES=(.*)", settings, re.MULTILINE):
        with header.guarding("primaries"):
            header.set(encoding=_linear([float(each) for each in found[1].split()]))
    return flat_picture(imagecodecs.rgbe_decode(content), header)


def _linear(corners: Sequence[float] | None) -> Encoding:
    """Read x and y of red, green, blue and white, which is the order of both formats."""
    if not corners or not any(corners):
        return LINEAR
    encoding = Encoding(1.0, tuple(round(each, 5) for each in (*corners[6:], *corners[:6])))
    check_profile(encoding.icc(3))
    return encoding
