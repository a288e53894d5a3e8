"""The bottom of the Editor: work in progress, and the last message."""

from qtpy.QtWidgets import QFrame, QPushButton, QVBoxLayout

from napari_gfc.widgets.editor.style import box, styled
from napari_gfc.widgets.status import Status

_LINES = 3.5  # Room that is kept free, so that a message does not move Apply.


class Footer(QFrame):
    """A status's bar with the button Cancel, which show while there is work, and its message."""

    def __init__(self, status: Status) -> None:
        super().__init__()
        styled(self, "messages")
        self.cancel = QPushButton("Cancel")
        self.cancel.setToolTip("Stop, and change nothing.")
        self.working = box(status.bar.native, self.cancel, across=True, gap=6)
        self.working.hide()
        self.setMinimumHeight(round(_LINES * self.fontMetrics().height()))
        column = QVBoxLayout(self)
        column.setContentsMargins(2, 3, 2, 0)
        column.setSpacing(2)
        column.addWidget(self.working)
        column.addWidget(styled(status.message.native, "message"))
        column.addStretch()
