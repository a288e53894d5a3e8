"""The contact sheet: one web page, with every picture in it, that shows before and after."""

import base64
import hashlib
import html
import math
import os
from collections.abc import Sequence
from pathlib import Path

from napari_gfc.batches.ledger import STATE
from napari_gfc.batches.report import Report, Row
from napari_gfc.files import whole_or_nothing

_MAX_PICTURES = 1000  # Some 15 MB. Of more, every second or third is shown.
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>Contact sheet</title>
<style>
body { margin: 1em; background: #262930; color: #f0f1f2; font: 14px sans-serif }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(360px, 1fr)); gap: 1em }
figure { margin: 0; break-inside: avoid; overflow-wrap: anywhere }
img { display: block; width: 100%; height: 200px; object-fit: contain; object-position: left }
.failed { color: #ff9b8a }
</style>
"""


def thumbnail_path(folder: Path, name: str) -> Path:
    """Where the thumbnail of an output is kept, for this run's sheet and for later ones."""
    return folder / STATE / "thumbnails" / hashlib.sha256(os.fsencode(name)).hexdigest()[:24]


def write_sheet(report: Report, thumbnails: Sequence[Path], path: Path) -> None:
    """Write the page, whole or not at all. It starts with the images that failed."""
    pairs = zip(report.rows, thumbnails, strict=True)
    made = [(row, file) for row, file in pairs if row.status in ("done", "skipped")]
    step = math.ceil(len(made) / _MAX_PICTURES) or 1
    sampled = f" One image in {step} is shown." if step > 1 else ""
    with (
        whole_or_nothing(path, overwrite=True) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace") as page,
    ):
        page.write(f"{_HEAD}<h1>{report}</h1>\n")
        for row in report.failed:
            page.write(f'<p class="failed">{html.escape(f"{row.subject}: {row.message}")}</p>\n')
        page.write(f"<p>Before is on the left, and after on the right.{sampled}</p>\n<main>\n")
        page.writelines(_figure(row, file) for row, file in made[::step] if file.is_file())
        page.write("</main>\n</html>\n")


def _figure(row: Row, thumbnail: Path) -> str:
    source = f"data:image/jpeg;base64,{base64.b64encode(thumbnail.read_bytes()).decode()}"
    clipped = f" ({100 * row.clipped:.2g} % clipped)" if row.clipped else ""
    return (
        f'<figure><img src="{source}" alt="Before and after" title="{html.escape(row.found)}">'
        f"<figcaption>{html.escape(row.subject)}{clipped}</figcaption></figure>\n"
    )
