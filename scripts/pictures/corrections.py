"""The screenshot of the page on corrections. It needs a display."""

from pathlib import Path

from PIL import Image
from qtpy.QtTest import QTest

from scripts.pictures.screenshots import session, settle


def make(folder: Path) -> None:
    """Write corrections.webp."""
    with session("flicker", "Deflicker") as (viewer, editor):
        editor.tool.controls["apply"].native.click()
        settle(editor)
        viewer.reset_view()
        QTest.qWait(1000)
        window = viewer.screenshot(canvas_only=False, flash=False)[..., :3]
        Image.fromarray(window).save(folder / "corrections.webp", quality=80)
