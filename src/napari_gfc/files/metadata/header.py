"""Gathering a file's metadata. A block that is damaged or too large is dropped, with a warning."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..colours import check_profile
from ..errors import describe
from . import iptc
from .exif import ORIENTATION, Exif, parse_exif
from .record import Metadata
from .xmp import Xmp

MAX_BLOCK_BYTES = 4_000_000  # For each of EXIF and XMP, and for all text together.
MAX_PROFILE_BYTES = 16_000_000  # About the most that a JPEG can hold.


class Header:
    """What a reader has found beside the pixels. Each `add_` method takes None for nothing.

    Attributes
    ----------
    metadata : Metadata
    profile : bytes or None
    notes : dict
        Our own notes, as text or already parsed.
    aspect : tuple of float or None
        A resolution along X and Y that has no unit.
    has_inks : bool
        Whether the file's samples are CMYK.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.metadata = path, Metadata()
        self.profile: bytes | None = None
        self.notes: dict[str, Any] = {}
        self.aspect: tuple[float, float] | None = None
        self.has_inks = False
        self._text_length = 0

    @contextmanager
    def guarding(self, name: str) -> Iterator[None]:
        """Turn a failure to read a block into a warning. An `OverflowError` means too large."""
        try:
            yield
        except Warning:  # The user has asked for warnings to be raised.
            raise
        except Exception as error:
            problem = "too large" if isinstance(error, OverflowError) else "damaged"
            cause = "" if isinstance(error, OverflowError) else f" ({describe(error)[:100]!r})"
            warnings.warn(
                f"{self.path}: its {name} is {problem}{cause}, and is dropped", stacklevel=1
            )

    def set(self, **facts: Any) -> None:
        self.metadata = replace(self.metadata, **facts)

    def lose(self, *parts: str) -> None:
        self.metadata = self.metadata.losing(*parts)

    def add_exif(self, block: bytes | None) -> None:
        if block:
            with self.guarding("EXIF"):
                self.add_fields(*parse_exif(block, MAX_BLOCK_BYTES))

    def add_fields(self, exif: Exif, lost: list[str]) -> None:
        """Add EXIF that is already parsed. Its orientation becomes one that is still to apply."""
        orientation = exif.number(ORIENTATION)
        orientation = int(orientation or 1) if orientation in range(1, 9) else 1
        self.set(exif=exif.updated({ORIENTATION: 1}), orientation=orientation)
        self.lose(*lost)

    def add_xmp(self, packet: bytes | None) -> None:
        if packet:
            with self.guarding("XMP"):
                parsed = Xmp(_within(packet, MAX_BLOCK_BYTES))
                notes, lost = parsed.take_notes(), parsed.remove_companions()
                self.set(xmp=parsed.to_bytes())
                self.notes |= notes
                self.lose(*lost)

    def add_iptc(self, block: iptc.Resources | bytes | None) -> None:
        if block:
            with self.guarding("IPTC"):
                resources, lost = iptc.parse_iptc(block)
                self.set(iptc={**self.metadata.iptc, **resources})
                self.lose(*lost)

    def add_text(self, texts: Mapping[str, str]) -> None:
        kept = dict(self.metadata.text)
        for key, text in texts.items():
            with self.guarding(f"text {key[:80]!r}"):
                if self._text_length + len(key) + len(text) > MAX_BLOCK_BYTES:
                    raise OverflowError
                self._text_length += len(key) + len(text)
                kept[key] = text
        self.set(text=kept)

    def add_profile(self, profile: bytes | None) -> None:
        if profile:
            with self.guarding("colour profile"):
                check_profile(_within(profile, MAX_PROFILE_BYTES))
                self.profile = bytes(profile)

    def add_blocks(self, info: Mapping[Any, Any]) -> None:
        """Add the EXIF, the XMP and the profile, by the keys that Pillow gives them."""
        self.add_exif(info.get("exif"))
        self.add_xmp(info.get("xmp"))
        self.add_profile(info.get("icc_profile"))


def _within(block: bytes, limit: int) -> bytes:
    if len(block) > limit:
        raise OverflowError
    return block
