"""The healing brush and the patch tool, each as a tool of its own."""

from typing import Any

from napari_gfc.widgets.retouch import RetouchWidget


class _OneGesture(RetouchWidget):
    """The Editor's button takes the gesture up, so the widget's own buttons are hidden."""

    gesture = ""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        for name in ("brush", "patch"):
            self.panel.show_row(self.controls[name], False, "editor")

    def show_what_applies(self, *_: Any) -> None:
        sized_for = self._sized_for
        super().show_what_applies()
        if self._sized_for != sized_for:  # The brush has been sized for another image.
            self.panel.reset_to_present(self.controls["size"])

    def activate(self) -> None:
        if self.tool is None and self.main_choice.value is not None:
            self.attempt(lambda: self.take_up(self.gesture))


class BrushWidget(_OneGesture):
    """The healing brush."""

    gesture = "brush"


class PatchWidget(_OneGesture):
    """The patch tool."""

    gesture = "patch"
