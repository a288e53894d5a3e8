"""Detecting a vendor's format, and finding a library that reads it."""

from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from ..blocks import in_memory
from ..errors import FileError
from ..picture import Picture
from ..series import Selection
from .bioio import read_with_bioio
from .czi import read_czi
from .lif import read_lif
from .mrc import read_mrc
from .nd2 import read_nd2


class Vendor(NamedTuple):
    """A format of the extra "formats". Its files have `signature` at `offset`, or a suffix."""

    name: str
    library: str
    read: Callable[[Path, Selection], Picture]
    suffixes: tuple[str, ...]
    signature: bytes
    offset: int = 0


_MRC_SUFFIXES = (".mrc", ".mrcs", ".mrc.gz", ".map", ".map.gz", ".rec", ".st", ".ali")
_INDEXES = (".xlef", ".xlif", ".oif", ".nd")  # Their pixels are in other files of their folder.
VENDORS = (
    Vendor("Nikon ND2", "nd2", read_nd2, (".nd2",), b"\xda\xce\xbe\x0a"),
    Vendor("Zeiss CZI", "czifile", read_czi, (".czi",), b"ZISRAWFILE"),
    Vendor("Leica LIF", "liffile", read_lif, (".lif", ".lof", ".xlef", ".xlif"), b"\x70\0\0\0"),
    Vendor("MRC", "mrcfile", read_mrc, _MRC_SUFFIXES, b"MAP ", 208),
)
# Formats that we know by their suffix, and the bioio plugin that reads each.
PLUGINS = {
    ".dv": ("DeltaVision", "bioio-dv"),
    ".r3d": ("DeltaVision", "bioio-dv"),
    ".sldy": ("3i SlideBook", "bioio-sldy"),
    ".oib": ("Olympus OIB", "bioio-bioformats"),
    ".oif": ("Olympus OIF", "bioio-bioformats"),
    ".oir": ("Olympus OIR", "bioio-bioformats"),
    ".vsi": ("Olympus VSI", "bioio-bioformats"),
    ".ims": ("Imaris", "bioio-bioformats"),
    ".zvi": ("Zeiss ZVI", "bioio-bioformats"),
    ".dm3": ("Gatan DM3", "bioio-bioformats"),
    ".dm4": ("Gatan DM4", "bioio-bioformats"),
    ".dcm": ("DICOM", "bioio-bioformats"),
    ".bmp": ("BMP", "bioio-imageio"),
    ".gif": ("GIF", "bioio-imageio"),
}
OTHER_SUFFIXES = (*(suffix for each in VENDORS for suffix in each.suffixes), *PLUGINS)


def read_other(path: Path, start: bytes, wanted: Selection) -> Picture:
    """Read a file that is no photograph and no TIFF. `start` is its first bytes."""
    by_signature = [each for each in VENDORS if start.startswith(each.signature, each.offset)]
    by_suffix = [each for each in VENDORS if path.name.lower().endswith(each.suffixes)]
    vendor = next(iter(by_signature + by_suffix), None)
    picture: Picture | None = None
    if vendor and find_spec(vendor.library):
        picture = vendor.read(path, wanted)
    elif find_spec("bioio"):
        picture = read_with_bioio(path, wanted)
    if picture is None:
        raise FileError(f"{path}: {_what_to_install(path, vendor)}")
    data = picture.data if wanted.lazy else in_memory(path, picture.data)
    sources = (path, path.parent) if path.suffix.lower() in _INDEXES else (path,)
    return replace(picture, data=data, sources=sources)


def _what_to_install(path: Path, vendor: Vendor | None) -> str:
    if vendor:
        return f"is in the format {vendor.name}; to read it, pip install 'napari-gfc[formats]'"
    if path.suffix.lower() in PLUGINS:
        name, plugin = PLUGINS[path.suffix.lower()]
        return f"is in the format {name}; to read it, pip install bioio {plugin}"
    return (
        "is not a PNG, JPEG, TIFF, WebP, AVIF, HEIF, OpenEXR, Radiance, ND2, CZI, LIF or MRC "
        "image; for another format, install bioio and its plugin for that format"
    )
