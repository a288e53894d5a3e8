"""`Metadata`, and how it follows its picture through a change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from PIL.ExifTags import IFD, Base

from ..colours import ADOBE_RGB, Encoding
from . import exif as tags
from . import iptc, xmp
from .exif import MAIN, Exif
from .xmp import Xmp

_SUBJECT = ((IFD.Exif, 0x9214), (IFD.Exif, 0xA214))  # Its area and its centre, in pixels.
_COLOUR_TAGS = ((MAIN, Base.WhitePoint), (MAIN, Base.PrimaryChromaticities), (IFD.Exif, Base.Gamma))
_SRGB, _UNCALIBRATED = 1, 0xFFFF  # Values of EXIF's ColorSpace.
_PLACE_WORDS = ("gps", "latitude", "longitude", "altitude", "location")  # In the keys of text.
# PNG's keywords that mean the same as a tag of EXIF.
_TEXT_TAGS = {
    "Copyright": Base.Copyright,
    "Author": Base.Artist,
    "Description": Base.ImageDescription,
    "Software": Base.Software,
}


class JpegSettings(NamedTuple):
    """How a JPEG was compressed, as Pillow takes it, and whether its header gave a resolution."""

    qtables: tuple[tuple[int, ...], ...]
    subsampling: int
    has_dpi: bool


@dataclass(frozen=True)
class Metadata:
    """What a file says about its picture, apart from its axes, its pixel size and its profile.

    Attributes
    ----------
    exif, xmp, iptc
        These blocks, without thumbnails and without what describes a gain map.
    text : mapping
        PNG's text, a JPEG's comment and OpenEXR's attributes, by PNG's keywords.
    dpi : tuple of float or None
        The print resolution along X and Y. It is no pixel size.
    encoding : Encoding
        What tags say of the colours. A profile outranks it, unless it is HDR.
    colour_chunks : mapping
        PNG's chunks of gamma, primaries and HDR levels, as they were read.
    jpeg : JpegSettings or None
        How the file was compressed, if it was a JPEG.
    orientation : int
        The EXIF orientation that the pixels are still to be given. Our readers leave 1.
    lost : tuple of str
        The parts of the file that no output has, in words. Writing warns of them.
    """

    exif: Exif = field(default_factory=Exif)
    xmp: bytes | None = field(default=None, repr=False)
    iptc: Mapping[int, bytes] = field(default_factory=dict, repr=False)
    text: Mapping[str, str] = field(default_factory=dict, repr=False)
    dpi: tuple[float, float] | None = None
    encoding: Encoding = field(default_factory=Encoding)
    colour_chunks: Mapping[bytes, bytes] = field(default_factory=dict, repr=False)
    jpeg: JpegSettings | None = field(default=None, repr=False)
    orientation: int = 1
    lost: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self != Metadata()

    @property
    def blocks(self) -> list[str]:
        """The names of the blocks that are present."""
        present = {"EXIF": self.exif.fields, "XMP": self.xmp, "IPTC": self.iptc, "text": self.text}
        return [name for name, block in present.items() if block]

    @property
    def has_location(self) -> bool:
        """Whether any block says where the picture was taken."""
        without = self.without_location()
        return self.exif.has(IFD.GPSInfo) or replace(without, exif=self.exif) != self

    def colour_space(self, profile: bytes | None) -> Encoding:
        """Give what the colours of a picture with this metadata and this profile mean."""
        if self.encoding.is_hdr or not (profile or self.exif.text(tags.INTEROP_INDEX) == "R03"):
            return self.encoding
        return Encoding(profile=profile) if profile else ADOBE_RGB  # Cameras embed no profile.

    def losing(self, *parts: str) -> Self:
        return replace(self, lost=tuple(dict.fromkeys((*self.lost, *parts))))

    def turned(self) -> Self:
        """Describe the picture once its pixels have been given their orientation."""
        if self.orientation == 1:
            return self
        packet, exif, dpi = Xmp(self.xmp), self.exif, self.dpi
        packet.update({"tiff:Orientation": 1})
        lost = ["the marked regions"] * packet.remove(*xmp.REGIONS)
        if self.orientation >= 5:
            x, y = tags.X_RESOLUTION, tags.Y_RESOLUTION
            names: dict[tags.Key, tags.Key] = {x: y, y: x}
            exif = replace(exif, fields={names.get(k, k): v for k, v in exif.fields.items()})
            dpi = dpi and (dpi[1], dpi[0])
        turned = replace(self, exif=exif, xmp=packet.to_bytes(), dpi=dpi, orientation=1)
        return turned.without_subject().losing(*lost)

    def without_subject(self) -> Self:
        """Forget on which pixels the camera focused, as those have moved."""
        return replace(self, exif=self.exif.without(_SUBJECT.__contains__))

    def with_size(self, height: int, width: int) -> Self:
        exif = self.exif.updated({tags.WIDTH: width, tags.HEIGHT: height})
        exif = exif.updated({(MAIN, Base.ImageWidth): width, (MAIN, Base.ImageLength): height})
        names = {"exif:PixelXDimension": width, "exif:PixelYDimension": height}
        names |= {"tiff:ImageWidth": width, "tiff:ImageLength": height}
        return replace(self._with_xmp(lambda packet: packet.update(names)), exif=exif)

    def with_encoding(self, encoding: Encoding) -> Self:
        """Describe the picture once its colours have been converted."""
        exif = self.exif.without(_COLOUR_TAGS.__contains__)
        space = _SRGB if encoding.is_plain else _UNCALIBRATED
        exif = exif.updated({tags.COLOUR_SPACE: space, tags.INTEROP_INDEX: "R98"})
        changed = self._with_xmp(lambda packet: packet.remove(*xmp.COLOURS))
        return replace(changed, exif=exif, encoding=encoding, colour_chunks={})

    def for_a_map(self) -> Self:
        """Describe a matte or an edge map of the picture, whose values are no colours."""
        return replace(self.with_encoding(Encoding()), jpeg=None)

    def without_location(self) -> Self:
        """Leave out where the picture was taken. Some cameras say so in their maker note too."""
        text = self.text.items()
        return replace(
            self._with_xmp(lambda packet: packet.remove(*xmp.LOCATION)),
            exif=self.exif.without(lambda key: key[0] == IFD.GPSInfo or key == tags.MAKER_NOTE),
            iptc=iptc.without_location(self.iptc),
            text={k: v for k, v in text if not any(word in k.lower() for word in _PLACE_WORDS)},
        )

    def with_text_in_exif(self) -> Self:
        """Move the text that EXIF has a tag for, as a format without text needs."""
        exif, text = self.exif, dict(self.text)
        for key, tag in _TEXT_TAGS.items():
            if key in text and exif.text((MAIN, tag)) in ("", text[key]):
                exif = exif.with_field((MAIN, tag), text.pop(key))
        return replace(self, exif=exif, text=text)

    def exif_as_text(self) -> dict[str, str]:
        """Give the tags that PNG has a keyword for, as a format without EXIF needs."""
        found = {key: self.exif.text((MAIN, tag)) for key, tag in _TEXT_TAGS.items()}
        return {key: value for key, value in found.items() if value}

    def _with_xmp(self, change: Callable[[Xmp], object]) -> Self:
        if not self.xmp:
            return self
        change(packet := Xmp(self.xmp))
        return replace(self, xmp=packet.to_bytes())
