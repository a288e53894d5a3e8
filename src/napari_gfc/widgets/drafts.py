"""A preview that is too slow at full size follows the mouse as a draft, and is then refined."""

import math
from typing import Any

from qtpy.QtCore import QObject, QTimer

from napari_gfc.layers.calls import Call
from napari_gfc.widgets.preview import Preview

_PAUSE = 600  # In milliseconds. After a pause this long, the preview goes to full size.


class Drafts(QObject):
    """Decides for each preview whether it is a draft, of at most so many `pixels`."""

    def __init__(self, live: Preview, pixels: int) -> None:
        dock: Any = live.parent()
        super().__init__(dock)
        self._live, self._pixels = live, pixels
        self._wants_full_size = self._runs_full_size = False
        self._pause = QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.timeout.connect(self._refine)

    @property
    def settled(self) -> bool:
        """Whether no draft waits to be refined."""
        return not (self._live.on and self._pause.isActive())

    def prepare(self, calls: list[Call]) -> list[Call]:
        """Make drafts of the calls that are about to be previewed, unless the user has paused."""
        if self._runs_full_size:
            self._live.worker.cancel()  # A new change must not wait for it.
        self._runs_full_size, self._wants_full_size = self._wants_full_size, False
        for call in calls:
            shape, plane = call.request.main.shape, call.request.solved[-2:]
            if math.prod(shape[axis] for axis in plane) > self._pixels and not self._runs_full_size:
                call.draft_pixels = self._pixels
                self._pause.start(_PAUSE)
        return calls

    def _refine(self) -> None:
        if self._live.on and not self._live.settled:
            self._pause.start(_PAUSE)
        elif self._live.on:
            self._wants_full_size = True
            self._live.refresh()
