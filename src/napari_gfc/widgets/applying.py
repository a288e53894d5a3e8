"""Running edits in the background, and putting their results in the viewer."""

from collections.abc import Callable, Sequence
from pathlib import Path

from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_gfc.layers.calls import Edit, Outcome
from napari_gfc.layers.replaying import Replay
from napari_gfc.layers.workspace import Workspace
from napari_gfc.requests.channels import one_repair_for_all_channels
from napari_gfc.widgets.status import Status, quoted
from napari_gfc.widgets.worker import Report, Worker

_WHERE = "This solves the whole layer at once. Where shall the result go?"


class Applier:
    """Runs one Apply at a time, and ignores further clicks until it has ended."""

    def __init__(self, parent: QWidget, workspace: Workspace, status: Status) -> None:
        self._parent, self._workspace, self._status = parent, workspace, status
        self.worker = Worker(parent, status.warn, "Applying", at_once=True)
        self.worker.busy_changed.connect(self._busy_changed)

    def start(
        self,
        edits: Sequence[Edit | Replay],
        keep: Callable[[list[Outcome]], list[Layer]],
        device: str | None = None,
    ) -> None:
        """Compute the edits in turn, and give their outcomes to `keep`, all or none."""
        if self.worker.busy:
            return
        if self._workspace.is_retouching:
            raise ValueError("A stroke or a save has not ended yet; try again in a moment.")
        if (stores := self._stores(edits)) is None:
            return

        @one_repair_for_all_channels()
        def work(report: Report) -> list[Outcome]:
            outcomes = []
            for number, (edit, store) in enumerate(zip(edits, stores, strict=True)):

                def progress(done: int, total: int, number: int = number) -> None:
                    report(number * total + done, len(edits) * total)

                if isinstance(edit, Edit):
                    edit.request.require_selection()
                outcomes.append(edit.compute(device, progress, store))
            return outcomes

        def done(outcomes: list[Outcome]) -> None:
            before = list(self._workspace.layers)
            mains = [each.call.main for each in outcomes]
            gone = [main for main in mains if main is not None and main not in before]
            results = keep(outcomes)
            added = [layer for layer in results if layer not in before]
            changed = [layer for layer in results if layer in before]
            news = {"Added {}.": added, "Changed {}.": changed, "{} was deleted meanwhile.": gone}
            sentences = [text.format(quoted(layers)) for text, layers in news.items() if layers]
            self._status.say(" ".join([*sentences, *self.worker.messages]))

        self._status.say("")
        self.worker.submit(work, done)

    def _stores(self, edits: Sequence[Edit | Replay]) -> list[Path | None] | None:
        """Where each result is to be computed to, or `None` if the user cancels."""
        if not any(edit.needs_store for edit in edits):
            return [None] * len(edits)
        path, _ = QFileDialog.getSaveFileName(
            self._parent, _WHERE, "result.zarr", "OME-Zarr (*.zarr)"
        )
        if not path:
            return None
        # Not every dialog adds the suffix.
        stem = path[: -len(".zarr")] if path.lower().endswith(".zarr") else path
        if len(edits) == 1:
            return [Path(f"{stem}.zarr")]
        return [Path(f"{stem}-{number}.zarr") for number in range(len(edits))]

    def _busy_changed(self, busy: bool) -> None:
        self._workspace.set_busy(self, busy)
