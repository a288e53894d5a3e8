"""Captioned panels, side by side in one picture."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_CAPTION, _GAP = 24, 6


def sheet(path: Path, panels: dict[str, np.ndarray], columns: int = 3, width: int = 320) -> None:
    """Write panels, which are uint8 or floats in 0..1, each `width` pixels wide."""
    pictures = {caption: _resized(panel, width) for caption, panel in panels.items()}
    across, down = width + _GAP, max(each.height for each in pictures.values()) + _CAPTION
    size = across * min(columns, len(panels)) - _GAP, down * -(-len(panels) // columns)
    whole = Image.new("RGB", size, "white")
    pen, font = ImageDraw.Draw(whole), ImageFont.load_default(14)
    for number, (caption, picture) in enumerate(pictures.items()):
        left, top = number % columns * across, number // columns * down
        whole.paste(picture, (left, top))
        pen.text((left + width / 2, top + picture.height + 3), caption, "black", font, "ma")
    whole.save(path, quality=80, optimize=True)


def _resized(panel: np.ndarray, width: int) -> Image.Image:
    if panel.dtype != np.uint8:
        panel = (np.clip(panel, 0, 1) * 255).round().astype(np.uint8)
    height = round(len(panel) * width / panel.shape[1])
    return Image.fromarray(panel).resize((width, height), Image.Resampling.LANCZOS)
