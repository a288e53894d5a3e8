"""What a picture's values mean as colours, and converting between such encodings with littleCMS."""

import functools
from dataclasses import dataclass
from typing import Any, Literal, Self

import imagecodecs
import numpy as np
from numpy.typing import NDArray

Curve = float | Literal["srgb", "pq", "hlg"]
Chromaticities = tuple[float, ...]
"""x and y of white, red, green and blue."""

_D65 = (0.3127, 0.329)
REC_709 = (*_D65, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
# By the code points of ITU-T H.273. The other sets in use are within 0.02 of Rec. 709's.
_PRIMARIES = {
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
    12: (*_D65, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
}
_CURVES: dict[int, Curve] = {4: 2.2, 5: 2.8, 8: 1.0, 16: "pq", 18: "hlg"}  # Others show as sRGB.
_SPACES = {1: "gray", 3: "rgb", 4: "cmyk"}
_SIGNATURES = {b"GRAY": 1, b"RGB ": 3, b"CMYK": 4}
_CURVE_POINTS = 4096
_TOLERANCE = 0.002  # Of a chromaticity, or of a linear curve.

# SMPTE ST 2084 and ITU-R BT.2100. Diffuse white, which becomes 1, is that of ITU-R BT.2408.
_M1, _M2, _C1, _C2, _C3 = 2610 / 16384, 2523 / 32, 107 / 128, 2413 / 128, 2392 / 128
_PQ_WHITE = 203 / 10_000
_A, _B, _C = 0.17883277, 0.28466892, 0.55991073
_HLG_WHITE = 0.26496


@dataclass(frozen=True)
class Encoding:
    """A colour space: an ICC profile, or a curve and primaries. With neither, it is taken as sRGB.

    Attributes
    ----------
    curve : float, str or None
        The exponent that turns values into light, so 1 for linear; or "srgb", "pq" or "hlg".
    chromaticities : tuple of float or None
        By default those of sRGB.
    profile : bytes or None
        It stands in for both.
    """

    curve: Curve | None = None
    chromaticities: Chromaticities | None = None
    profile: bytes | None = None

    def __repr__(self) -> str:
        return "Encoding(profile)" if self.profile else f"Encoding({self.curve!r})"

    def __bool__(self) -> bool:
        """Whether anything is known."""
        return self != Encoding()

    @classmethod
    def of_code_points(cls, primaries: int, transfer: int) -> Self:
        """Read the numbers by which HEIF, AVIF and PNG name a colour space."""
        return cls(_CURVES.get(transfer, "srgb"), _PRIMARIES.get(primaries))

    @property
    def is_hdr(self) -> bool:
        """Whether the curve is one of HDR video's, which no profile describes."""
        return self.curve in ("pq", "hlg")

    @property
    def is_linear(self) -> bool:
        if self.profile:
            return bool(abs(_curve_of(self.profile)[_CURVE_POINTS // 2] - 0.5) < _TOLERANCE)
        return self.curve == 1

    @property
    def is_plain(self) -> bool:
        """Whether a program that knows nothing of it shows the colours rightly."""
        same = np.allclose(self.chromaticities or REC_709, REC_709, rtol=0, atol=_TOLERANCE)
        return not self.profile and self.curve in (None, "srgb") and same

    def with_curve(self, curve: Curve) -> Self:
        """Give the encoding with the same primaries and another curve."""
        is_rgb = self.profile and channels_of(self.profile) == 3
        primaries = _primaries_of(self.profile) if is_rgb else self.chromaticities
        return type(self)(curve, primaries)

    def icc(self, channels: int) -> bytes:
        """Give a profile for 1 or 3 channels. For HDR it is that of the light, once decoded."""
        if self.profile and channels_of(self.profile) == channels:
            return self.profile
        curve = self.profile or (1.0 if self.is_hdr else self.curve or "srgb")
        return _made_profile(channels, curve, self.chromaticities or REC_709)


SRGB, LINEAR = Encoding("srgb"), Encoding(1.0)
ADOBE_RGB = Encoding(563 / 256, (*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06))


def channels_of(profile: bytes) -> int:
    """Count the channels that a profile describes; 0 unless it is for grey, RGB or CMYK."""
    return _SIGNATURES.get(profile[16:20], 0)


def check_profile(profile: bytes) -> None:
    """Raise an error unless colours can be converted from this profile."""
    if not (channels := channels_of(profile)):
        raise ValueError("it is not for grey, RGB or CMYK")
    _transformed(np.zeros((1, channels), np.float32), profile, SRGB.icc(3))


def converted(values: NDArray[Any], source: Encoding, target: Encoding) -> NDArray[Any]:
    """Convert grey, RGB or CMYK, which is on the last axis. CMYK becomes RGB.

    `values` are uint8, uint16, or float32 with white at 1. HDR curves need floats. NaN stays.
    """
    channels = values.shape[-1]
    first, second = source.icc(channels), target.icc(min(channels, 3))
    if values.dtype.kind != "f":
        return values if first == second else _transformed(values, first, second)
    missing = ~np.isfinite(values).all(-1, keepdims=True)
    known = _light(np.where(missing, 0, values), source.curve)
    if first != second:  # Colours outside the target's gamut come out negative.
        known = np.maximum(_transformed(known, first, second), 0)
    return np.where(missing, values, _signal(known, target.curve))


def _transformed(values: NDArray[Any], source: bytes, target: bytes) -> NDArray[Any]:
    channels = channels_of(target)
    row = np.ascontiguousarray(values).reshape(1, -1, values.shape[-1])
    result = imagecodecs.cms_transform(
        row[..., 0] if row.shape[-1] == 1 else row,
        source,
        target,
        colorspace=_SPACES[row.shape[-1]],
        outcolorspace=_SPACES[channels],
        intent=imagecodecs.CMS.INTENT.PERCEPTUAL,
    )
    return result.reshape(*values.shape[:-1], channels)


@functools.lru_cache(32)
def _made_profile(channels: int, curve: Curve | bytes, chromaticities: Chromaticities) -> bytes:
    """Make a profile. `curve` may be another profile, whose curve for greys is then taken."""
    if curve == "srgb" and channels == 3 and np.allclose(chromaticities, REC_709, 0, _TOLERANCE):
        return imagecodecs.cms_profile("srgb")
    shape: dict[str, Any] = {"gamma": curve}
    if isinstance(curve, bytes | str):
        table = _curve_of(curve if isinstance(curve, bytes) else SRGB.icc(3))
        shape = {"transferfunction": np.rint(65535 * table.clip(0, 1)).astype(np.uint16)}
    if channels == 3:
        shape["primaries"] = chromaticities[2:]
    return imagecodecs.cms_profile(_SPACES[channels], whitepoint=chromaticities[:2], **shape)


@functools.lru_cache(32)
def _curve_of(profile: bytes) -> NDArray[np.float32]:
    """Give the light of evenly spaced greys."""
    greys = np.linspace(0, 1, _CURVE_POINTS, dtype=np.float32)[:, None]
    return _transformed(greys.repeat(channels_of(profile), 1), profile, LINEAR.icc(3))[:, 1]


def _primaries_of(profile: Any) -> Chromaticities:
    """Measure a profile's primaries, as they are under sRGB's white."""
    corners = np.reshape(REC_709, (4, 2))
    xyz = np.column_stack([corners, 1 - corners.sum(1)])
    to_xyz = xyz[1:].T * np.linalg.solve(xyz[1:].T, xyz[0] / xyz[0, 1])
    found = _transformed(np.eye(3, dtype=np.float32), profile, LINEAR.icc(3)) @ to_xyz.T
    return (*_D65, *(found[:, :2] / found.sum(1, keepdims=True)).round(4).ravel().tolist())


def _light(signal: NDArray[Any], curve: Curve | None) -> NDArray[Any]:
    """Decode an HDR curve. A profile sees to the others."""
    if curve == "pq":
        power = signal.clip(0, 1) ** (1 / _M2)
        return (np.maximum(power - _C1, 0) / (_C2 - _C3 * power)) ** (1 / _M1) / _PQ_WHITE
    if curve == "hlg":
        bright = (np.exp((signal - _C) / _A) + _B) / 12
        return np.where(signal <= 0.5, signal**2 / 3, bright) / _HLG_WHITE
    return signal


def _signal(light: NDArray[Any], curve: Curve | None) -> NDArray[Any]:
    """The inverse of `_light`."""
    if curve == "pq":
        power = (light * _PQ_WHITE).clip(0, 1) ** _M1
        return ((_C1 + _C2 * power) / (1 + _C3 * power)) ** _M2
    if curve == "hlg":
        scene = (light * _HLG_WHITE).clip(0, 1)
        bright = _A * np.log(np.maximum(12 * scene, 1) - _B) + _C
        return np.where(scene <= 1 / 12, np.sqrt(3 * scene), bright)
    return light
