"""The dialog Apply to folder, which runs the steps of the image being edited as a batch."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import Qt, QUrl, Signal
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QDialog,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from napari_gfc.batches.planning import make_plan
from napari_gfc.batches.report import SHEET, Narrator, Report, Row
from napari_gfc.batches.running import run_plan
from napari_gfc.batches.tuning import OtherInput, other_inputs
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.files.atomic import is_zarr_store
from napari_gfc.files.ome_zarr.plates import read_plate
from napari_gfc.jobs.setup import Setup
from napari_gfc.layers.destinations import source_path
from napari_gfc.messages import explained
from napari_gfc.recipes.format import KEY, Recipe, recipes_in, upgraded
from napari_gfc.recipes.history import steps_of
from napari_gfc.runtime.interrupts import interruptible
from napari_gfc.widgets.export import FORMATS, ExportOptions
from napari_gfc.widgets.worker import Worker

if TYPE_CHECKING:
    from napari_gfc.widgets.editor.editor import Editor

_MAX_LINES = 2000  # In the dialog. The report has all.
_SERIES = {"If the steps need a stack": None, "Always": True, "Never": False}


def apply_to_folder(editor: "Editor") -> None:
    """Open the dialog for the steps of the image being edited, with all its channels."""
    layers = editor.channels()
    if not any(recipes := [layer.metadata.get(KEY) for layer in layers]):
        raise ValueError("Edit this image first. Its steps can then be applied to a folder.")
    sources = {layer.name: source_path(layer, editor.workspace) for layer in editor.viewer.layers}
    recipe = recipes[0] if len(recipes) == 1 else {"channels": recipes}
    dialog = BatchDialog(editor.window(), recipe, sources)
    if original := source_path(layers[0], editor.workspace):
        dialog.suggest(original)
    dialog.show()


class _StoppedError(Exception):
    pass


class _PathEdit(QWidget):
    """A path to type, or to choose."""

    def __init__(self, hint: str, *, files: bool = False) -> None:
        super().__init__()
        self.text = QLineEdit()
        self.text.setPlaceholderText(hint)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.text, 1)
        if files:
            layout.addWidget(_button("File…", self._choose_file))
        layout.addWidget(_button("Folder…", self._choose_folder))

    @property
    def path(self) -> Path | None:
        return Path(text).expanduser() if (text := self.text.text()).strip() else None

    def set(self, path: Path | str | None) -> None:
        if path:
            self.text.setText(str(path))

    def _choose_file(self) -> None:
        self.set(QFileDialog.getOpenFileName(self, "Choose a file", self.text.text())[0])

    def _choose_folder(self) -> None:
        self.set(QFileDialog.getExistingDirectory(self, "Choose a folder", self.text.text()))


class BatchDialog(QDialog):
    """It blocks no other window. Closing it cancels the batch, and what is finished stays.

    `sources` has the file of each layer that has one, by the layer's name.
    """

    _logged = Signal(str)

    def __init__(
        self, parent: QWidget | None, recipe: Recipe, sources: Mapping[str, Path | None]
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("Apply to folder")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._recipe, self._stop, self._started = recipe, threading.Event(), 0.0
        self._sheet: Path | None = None
        self._narrator = Narrator()
        recipes = [each and upgraded(each) for each in recipes_in(recipe)]
        self.images = _PathEdit("A folder, a plate, or a pattern such as raw/*.tif")
        self.output = _PathEdit("The folder for the results")
        self._wanted = other_inputs(recipes)
        self.others = {each.key: _PathEdit(_hint(each), files=True) for each in self._wanted}
        for each in self._wanted:
            self.others[each.key].set(sources.get(each.name) if each.required else None)
        self.format, self.frames = QComboBox(), QComboBox()
        self.format.addItems(["As each image", *FORMATS])
        self.frames.addItems(list(_SERIES))
        self.as_tuned = QCheckBox("Use this image's range and pixel size for all")
        self.overwrite = QCheckBox("Make all again, and replace other files of their names")
        self.export = ExportOptions()
        self.bar, self.summary, self.log = QProgressBar(), _text(""), QPlainTextEdit()
        self.log.setReadOnly(True)
        self.log.setMaximumBlockCount(_MAX_LINES)
        self.buttons = {
            "list": _button("List first", lambda: self.start(dry_run=True)),
            "sheet": _button("Contact sheet", self._open_sheet),
            "cancel": _button("Cancel", self.cancel),
            "start": _button("Start", lambda: self.start(dry_run=False)),
        }
        self._lay_out(_text(_steps_in_words(recipes)))

        self.worker = Worker(self, self._show_error, "")
        self.worker.progressed.connect(self._show_progress)
        self.worker.busy_changed.connect(self._show_busy)
        self._logged.connect(self.log.appendPlainText)
        stop = self._stop  # The dialog itself may be gone by then.
        self.finished.connect(lambda: stop.set())
        self.destroyed.connect(lambda: stop.set())
        application: Any = QApplication.instance()
        application.aboutToQuit.connect(self.cancel)
        self._show_busy(False)

    def _lay_out(self, steps: QLabel) -> None:
        self._settings, rare = QWidget(), QWidget()
        form, more = QFormLayout(self._settings), QFormLayout(rare)
        form.setContentsMargins(0, 0, 0, 0)
        form.addRow("Steps", steps)
        form.addRow("Images", self.images)
        for each in self._wanted:
            label = each.role.label or each.key
            label += "" if each.key == each.role.name else f" “{each.name}”"
            form.addRow(_text(label, wrap=False), self.others[each.key])
        form.addRow("Results", self.output)
        form.addRow("Format", self.format)
        more.addRow("A folder is one series", self.frames)
        for part in (self.as_tuned, self.overwrite, self.export.native):
            more.addRow(part)
        self.more = QCheckBox("More options")
        self.more.toggled.connect(rare.setVisible)
        rare.hide()
        form.addRow(self.more)
        form.addRow(rare)
        row, layout = QHBoxLayout(), QVBoxLayout(self)
        for button in self.buttons.values():
            row.addWidget(button)
        for part in (self._settings, self.bar, self.summary):
            layout.addWidget(part)
        layout.addWidget(self.log, 1)
        layout.addLayout(row)
        self.resize(560, 400)

    def suggest(self, original: Path) -> None:
        """Start with the folder that holds the tuned image; for a field, with its plate."""
        plate = next((each for each in (original, *original.parents) if read_plate(each)), None)
        is_frames = original.is_dir() and not is_zarr_store(original)
        self.images.set(plate or (original if is_frames else original.parent))
        self.output.set((plate or original).parent / "edited")

    def start(self, *, dry_run: bool) -> None:
        """Run the batch in the background, or only list what it would do."""
        images, output, stop, log = self.images.path, self.output.path, self._stop, self._log
        others = {key: path for key, each in self.others.items() if (path := each.path)}
        if self.worker.busy:
            return
        if images is None or output is None:
            self.summary.setText("Choose the images, and a folder for the results.")
            return
        if missing := [each for each in self._wanted if each.required and each.key not in others]:
            self.summary.setText(f"Choose a file or a folder in the place of “{missing[0].name}”.")
            return
        setup = Setup(overwrite=self.overwrite.isChecked(), **dataclasses.asdict(self.export.value))
        options: dict[str, Any] = {
            "others": others,
            "suffix": FORMATS.get(self.format.currentText(), [None])[0],
            "frames": _SERIES[self.frames.currentText()],
            "as_tuned": self.as_tuned.isChecked(),
        }

        def check() -> None:
            if stop.is_set():
                raise _StoppedError

        def work(progress: Callable[[int, int], None]) -> Report | None:
            plan = None
            with contextlib.suppress(_StoppedError), interruptible(check):
                plan = make_plan(self._recipe, [images], output, setup, **options)
                if dry_run:
                    for row in plan.report.rows:
                        log(row)
                else:
                    run_plan(plan, None, progress, log)
            return None if plan is None else plan.report

        def done(report: Report | None) -> None:
            self._sheet = self._sheet if dry_run or report is None else output / SHEET
            words = ["Cancelled."] if stop.is_set() else []
            words += [f"{report}."] if report else []
            self.summary.setText(" ".join(words + self.worker.messages))

        stop.clear()
        self._narrator = Narrator()
        self.log.clear()
        self.bar.reset()
        self.summary.setText("Looking at the files…")
        self.worker.submit(work, done)

    def cancel(self) -> None:
        """Stop the batch. What is finished stays, and Start goes on from there."""
        self._stop.set()

    def _log(self, row: Row) -> None:
        if line := self._narrator.line(row):
            with contextlib.suppress(RuntimeError):  # The dialog has been closed.
                self._logged.emit(line.replace("pass --overwrite", "tick “Make all again”"))

    def _show_progress(self, done: int, total: int) -> None:
        self.bar.setRange(0, total)
        self.bar.setValue(done)
        self.bar.setFormat("%v of %m")
        if done <= 1:  # The first image also waits for its worker to start.
            self._started = time.monotonic()
            self.summary.setText("Working…")
        else:
            seconds = (time.monotonic() - self._started) / (done - 1) * (total - done)
            left = f"{seconds / 60:.0f} minutes" if seconds > 90 else f"{seconds:.0f} seconds"
            self.summary.setText(f"About {left} left.")

    def _show_busy(self, busy: bool) -> None:
        self._settings.setEnabled(not busy)
        self.bar.setVisible(busy)
        for name, button in self.buttons.items():
            button.setEnabled(busy if name == "cancel" else not busy)
        self.buttons["sheet"].setEnabled(not busy and self._sheet is not None)

    def _show_error(self, error: BaseException) -> None:
        self.summary.setText(explained(error).replace("--output", "the results"))

    def _open_sheet(self) -> None:
        if self._sheet:
            QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._sheet.absolute())))


def _steps_in_words(recipes: list[Recipe | None]) -> str:
    operations = (OPERATIONS[step["operation"]] for step in steps_of(recipes))
    return ", ".join(dict.fromkeys(e.title or e.name.replace("_", " ") for e in operations))


def _hint(other: OtherInput) -> str:
    if other.required:
        return "One file for all, or a folder to match by name"
    if other.role.content == "correction":
        return "Found in each image, unless you choose one for all"
    return "As here, unless you choose a folder to match by name"


def _text(words: str, *, wrap: bool = True) -> QLabel:
    label = QLabel(words)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(wrap)
    return label


def _button(text: str, action: Callable[[], object]) -> QPushButton:
    button = QPushButton(text)
    button.setAutoDefault(False)
    button.clicked.connect(lambda: action())
    return button
