"""Fetching the originals of a file that was opened with its history."""

from collections.abc import Callable, Sequence

from napari.layers import Layer
from qtpy.QtWidgets import QWidget

from napari_gfc.layers.originals import Search, in_words, opened_result
from napari_gfc.layers.workspace import Workspace
from napari_gfc.widgets.status import Status
from napari_gfc.widgets.worker import Worker


class OriginalFinder:
    """Looks for them in the background, beside the file, and says what it found."""

    def __init__(self, parent: QWidget, workspace: Workspace, status: Status) -> None:
        self._workspace, self._status = workspace, status
        self.worker = Worker(parent, status.warn, "Looking for the original")

    def fetch(self, layers: Sequence[Layer], then: Callable[[], None] = lambda: None) -> None:
        """Bring in the originals of these channels, if they need any, and go on with `then`."""
        workspace = self._workspace
        results = [
            result
            for each in layers
            if (result := opened_result(each, workspace)) and workspace.family(each)[0] is result
        ]
        if not results:
            then()
            return
        search = Search(results, workspace)

        def done(_: None) -> None:
            search.add_found()
            if search.missing:
                wanted = " and ".join(map(in_words, search.missing))
                self._status.say(
                    f"To change these steps, open the original of {wanted}, or put it in the "
                    f"folder of “{search.saved.name}”."
                )
            elif names := dict.fromkeys(f"“{each.path.name}”" for each in search.found):
                what = "originals" if len(names) > 1 else "original"
                self._status.say(f"Found the {what}, {' and '.join(names)}.")
            then()

        self.worker.submit(search.run, done)
