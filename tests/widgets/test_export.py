"""File ▸ Export in the Editor."""

import numpy as np
import pytest
from PIL import Image
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QFileDialog
from skimage import data

from napari_gfc.widgets.export import ExportDialog


@pytest.fixture
def editor(viewer):
    dock, editor = viewer.window.add_plugin_dock_widget("napari-gfc", "Editor")
    yield editor
    dock.destroyOnClose()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def test_a_small_copy_is_upright_and_does_not_tell_the_place(
    viewer, editor, qtbot, tmp_path, monkeypatch
):
    exif = Image.Exif()
    exif[0x0112], exif[0x8298], exif[0x8825] = 6, "A studio", {1: "N"}
    Image.fromarray(data.coffee()[::4, ::4]).save(tmp_path / "a.jpg", exif=exif, quality=83)
    viewer.open(tmp_path / "a.jpg", plugin="napari")
    qtbot.waitUntil(lambda: editor.image is not None)

    def fill_in(dialog):
        options = dialog.options
        options.size.value, options.location.value = 60, False
        shown.extend([options.quality.native.text(), dialog.summary.value])
        return True

    shown = []
    monkeypatch.setattr(ExportDialog, "exec", fill_in)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "web"), ""))
    editor.menu.entries["Export…"].trigger()
    qtbot.waitUntil(lambda: (tmp_path / "web.jpg").exists() and not editor.saver.worker.busy)
    assert shown == ["As the original (83)", "40 × 60 pixels, 8 bits"]
    with Image.open(tmp_path / "web.jpg") as image:
        assert image.size == (40, 60)
        assert (image.getexif()[0x8298], 0x8825 in image.getexif()) == ("A studio", False)
    assert editor.workspace.saved_path(editor.channels()) is None


def test_a_format_that_cannot_hold_the_image_says_why(viewer, editor, tmp_path):
    stack = viewer.add_image(np.zeros((3, 8, 8), np.uint16))
    (dialog := ExportDialog(editor)).offer([stack], tmp_path / "a.tif")
    assert dialog.accepting.isEnabled()
    dialog.format.value = "PNG"
    assert not dialog.accepting.isEnabled()
    assert "holds one plane" in dialog.summary.value
