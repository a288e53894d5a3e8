"""The spellings of units, and converting between pixel size and resolution (dots per inch)."""

from contextlib import suppress

from .picture import Picture, Steps

# Full names, which OME-Zarr and napari share, each with its symbol in OME-TIFF and its size.
_LENGTHS = {
    "angstrom": ("Å", 1e-4),
    "picometer": ("pm", 1e-6),
    "nanometer": ("nm", 1e-3),
    "micrometer": ("µm", 1.0),
    "millimeter": ("mm", 1e3),
    "centimeter": ("cm", 1e4),
    "meter": ("m", 1e6),
    "inch": ("in", 25400.0),
}
_TIMES = {
    "nanosecond": ("ns", 1e-9),
    "microsecond": ("µs", 1e-6),
    "millisecond": ("ms", 1e-3),
    "second": ("s", 1.0),
    "minute": ("min", 60.0),
    "hour": ("h", 3600.0),
    "day": ("d", 86400.0),
}
MICROMETERS = {name: size for name, (_, size) in _LENGTHS.items()}
SECONDS = {name: size for name, (_, size) in _TIMES.items()}
SYMBOLS = {name: symbol for name, (symbol, _) in (_LENGTHS | _TIMES).items()}
NAMES = {symbol: name for name, symbol in SYMBOLS.items()} | {
    "um": "micrometer",
    "μm": "micrometer",  # The Greek letter, not the micro sign.
    "micron": "micrometer",
    "microns": "micrometer",
    "micrometre": "micrometer",
    "\u212b": "angstrom",  # The angstrom sign, not the letter.
    "us": "microsecond",
    "msec": "millisecond",
    "sec": "second",
    "hr": "hour",
    "inches": "inch",
}
_NO_UNIT = ("", "pixel", "pixels", "px", "reference frame")
# What programs write when they know nothing of the pixel size.
PLACEHOLDER_DPI = (0, 1, 72, 96)
_MAX_PRINT_DPI, _MAX_SCAN_DPI = 1200, 12_800
_DPI_ROUNDING = 0.05  # Files may store whole dots per inch by the metre or the centimetre.


def unit_name(unit: str | None) -> str | None:
    """Spell a unit in full. One that is not known stays as it is, and pixels are no unit."""
    unit = (unit or "").strip()
    return None if unit in _NO_UNIT else NAMES.get(unit, unit)


def is_print_resolution(dpi: float, may_be_measured: bool) -> bool:
    """Tell a printer's or a scanner's dots per inch from a microscope's pixel size.

    A scanner's are a whole number, which is no whole number a centimetre as well, as 2540 is. Any
    that a printer can reach count too, unless the file's kind `may_be_measured`.
    """
    is_whole = abs(dpi - round(dpi)) < _DPI_ROUNDING and round(dpi) % 127 != 0
    return dpi <= (_MAX_SCAN_DPI if is_whole else 0 if may_be_measured else _MAX_PRINT_DPI)


def steps_from_resolution(x: float, y: float, per: str | None) -> Steps:
    """Turn pixels `per` unit into steps. Without a real unit only the aspect ratio is kept."""
    if not (x > 0 and y > 0):
        return {}
    if not per or x == 1 or round(x * MICROMETERS["inch"] / MICROMETERS[per], 1) in PLACEHOLDER_DPI:
        return {"Y": (x / y, None)}
    return {"Y": (MICROMETERS[per] / y, "micrometer"), "X": (MICROMETERS[per] / x, "micrometer")}


def in_micrometers(per_unit: float, **steps: object) -> Steps:
    """Convert steps whose unit is `per_unit` micrometres. Those that are no number are left out."""
    known = {}
    for letter, step in steps.items():
        with suppress(TypeError, ValueError):
            known[letter] = (float(step) * per_unit, "micrometer")  # type: ignore[arg-type]
    return known


def resolution(picture: Picture, per: str, *, maximum: float) -> tuple[float, float] | None:
    """Give pixels `per` unit along X and Y, if they are known and lie between 1 and `maximum`."""
    steps = map(picture.step, "XY")
    x, y = (abs(step) * MICROMETERS.get(unit_name(unit) or "", 0) for step, unit in steps)
    length = MICROMETERS[per]
    if all(length / maximum <= step <= length for step in (x, y)):
        return length / x, length / y
    return None


def steps_as_resolution(picture: Picture, per: str, *, maximum: float, rounded: bool) -> Steps:
    """Give the steps that are read back from a picture's `resolution`, perhaps `rounded` first."""
    x, y = resolution(picture, per, maximum=maximum) or (0, 0)
    return steps_from_resolution(*((round(x), round(y)) if rounded else (x, y)), per)
