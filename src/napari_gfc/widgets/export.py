"""The Export dialog: a copy of the picture, made to be handed over."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui import widgets
from napari.layers import Layer
from qtpy.QtWidgets import QDialog, QDialogButtonBox, QFileDialog, QPushButton, QVBoxLayout, QWidget

from napari_gfc.files import Export
from napari_gfc.files.jpeg import QUALITY, quality_of
from napari_gfc.layers.destinations import suggested_path
from napari_gfc.layers.io import planned_picture, write_layers
from napari_gfc.layers.photographs import file_metadata, layer_data, metadata_of
from napari_gfc.widgets import controls
from napari_gfc.widgets.status import quoted, text_line, write

if TYPE_CHECKING:
    from napari_gfc.widgets.editor.editor import Editor

FORMATS = {
    "JPEG": (".jpg", ".jpeg"),
    "PNG": (".png",),
    "WebP": (".webp",),
    "TIFF": (".tif", ".tiff"),
    "OpenEXR": (".exr",),
    "OME-TIFF": (".ome.tif", ".ome.tiff"),
    "OME-Zarr": (".zarr",),
}
_LOSSY = ("JPEG", "WebP")
_MAX_SIZE = 99_999


def _whole_number(name: str, label: str, tooltip: str, unset: str, top: int, step: int) -> Any:
    """A spin box that shows `unset` for 0. magicgui's box for integers cannot."""
    box = widgets.FloatSpinBox(name=name, label=label, tooltip=tooltip, max=top, step=step)
    box.native.setDecimals(0)
    box.native.setSpecialValueText(unset)
    return box


class ExportOptions(widgets.Container):  # type: ignore[type-arg]
    """A control for each option of `Export`."""

    def __init__(self) -> None:
        tooltip = "For JPEG and WebP. A lower one makes a smaller file."
        self.quality = _whole_number("quality", "Quality", tooltip, "As the original", 100, 5)
        tooltip = "A larger picture is reduced to this. A smaller one is not enlarged."
        self.size = _whole_number("size", "Longest side", tooltip, "Full size", _MAX_SIZE, 100)
        self.size.native.setSuffix(" pixels")
        depths = {"As the picture": None, "8 bits": 8, "16 bits": 16}
        self.bits = controls.options("bits", "Depth", "Every program opens 8 bits.", depths)
        self.srgb = controls.switch(
            "srgb", "Convert to sRGB", "For the web, and programs that ignore colour profiles."
        )
        self.history = controls.switch(
            "history", "Keep the history", "The steps, with their masks and strokes.", True
        )
        self.location = controls.switch(
            "location", "Keep the location", "Where the picture was taken.", True
        )
        every = [self.quality, self.size, self.bits, self.srgb, self.history, self.location]
        super().__init__(widgets=every)
        self.margins = (0, 0, 0, 0)

    @property
    def value(self) -> Export:
        """The options as they are set. A control that is switched off gives its default."""
        return Export(
            quality=(self.quality.enabled and round(self.quality.value)) or None,
            size=round(self.size.value) or None,
            bits=self.bits.value if self.bits.enabled else None,
            srgb=self.srgb.value,
            history=self.history.value,
            location=self.location.value,
        )


class ExportDialog(QDialog):
    """The format and the options. A line says what will be written, or why it cannot be."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("Export")
        self.setObjectName("export")
        self.options = ExportOptions()
        self.format = controls.options("format", "Format", "", {name: name for name in FORMATS})
        self.options.insert(0, self.format)
        self.summary = text_line("summary")
        self.buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.accepting = QPushButton("Export…")
        self.buttons.addButton(self.accepting, QDialogButtonBox.ButtonRole.AcceptRole)
        self.buttons.accepted.connect(self.accept)
        self.buttons.rejected.connect(self.reject)
        layout = QVBoxLayout(self)
        for part in (self.options.native, self.summary.native, self.buttons):
            layout.addWidget(part)
        self.setMinimumWidth(340)
        self._layers: Sequence[Layer] = ()
        self._start, self._own_quality = Path(), ""
        self.options.changed.connect(self._update)

    def offer(self, layers: Sequence[Layer], start: Path) -> None:
        """Show the options for an image. They stay as they were, unless its format differs."""
        if start.suffix != self._start.suffix:
            self.format.value = _format_of(start.name) or "TIFF"
        own = file_metadata(metadata_of(layers[0]))
        self._layers, self._start = layers, start
        self._own_quality = (
            f"As the original ({quality_of(own.jpeg)})" if own.jpeg else str(QUALITY)
        )
        self.options.location.visible = own.has_location
        self._update()

    def ask(self) -> tuple[Path, Export] | None:
        """Ask for the options, and then for the file."""
        is_accepted, self._layers = self.exec(), ()
        if not is_accepted:
            return None
        name, suffixes = self.format.value, FORMATS[self.format.value]
        kind = f"{name} ({' '.join(f'*{each}' for each in suffixes)})"
        start = self._start.with_suffix(suffixes[0])
        chosen, _ = QFileDialog.getSaveFileName(self.parentWidget(), "Export", str(start), kind)
        if not chosen:
            return None
        path = Path(chosen if _format_of(chosen) else chosen + suffixes[0])
        if path != Path(chosen) and path.exists():  # The dialog did not ask about this one.
            raise FileExistsError(f"{path} exists; choose it by its whole name to replace it.")
        return path, self.options.value

    def _update(self) -> None:
        name, options = self.format.value, self.options
        options.quality.enabled = name in _LOSSY
        options.quality.native.setSpecialValueText(
            self._own_quality if name == "JPEG" else "Lossless"
        )
        options.bits.enabled = name not in (*_LOSSY, "OpenEXR")
        if not self._layers:
            return
        contents = [layer_data(layer) for layer in self._layers]
        try:
            picture = planned_picture(f"{name}{FORMATS[name][0]}", contents, options.value)
        except ValueError as error:
            write(self.summary, str(error).partition(": ")[2] or error)
            self.accepting.setEnabled(False)
            return
        depth, sizes = 8 * picture.data.dtype.itemsize, picture.sizes
        write(self.summary, f"{sizes['X']} × {sizes['Y']} pixels, {depth} bits")
        self.accepting.setEnabled(True)


def _format_of(name: str) -> str | None:
    found = [each for each, suffixes in FORMATS.items() if name.lower().endswith(suffixes)]
    return found[-1] if found else None  # OME-TIFF follows TIFF.


def export(editor: "Editor") -> None:
    """Ask how and where, and write a copy of the image. Save goes on writing where it did."""
    layers, workspace = editor.channels(), editor.workspace
    dialog = editor.findChild(ExportDialog, "export") or ExportDialog(editor)
    dialog.offer(layers, suggested_path(layers, workspace))
    latest = [workspace.current(layer) is layer for layer in layers]
    if (answer := dialog.ask()) is None:
        return
    (path, options), worker = answer, editor.saver.worker

    def start() -> None:
        now = [
            workspace.current(e) if is_last else e
            for e, is_last in zip(layers, latest, strict=True)
        ]
        contents, said = [layer_data(each) for each in now], f"Exported {quoted(now)} to {path}."
        worker.submit(
            lambda report: write_layers(str(path), contents, report, export=options),
            lambda _: editor.status.say(" ".join([said, *worker.messages])),
        )

    workspace.when_idle(start)
