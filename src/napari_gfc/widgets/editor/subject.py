"""Which image is being edited. It follows the selected layer, and each new version."""

from collections.abc import Callable
from typing import Any

from napari.layers import Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_gfc.catalogue.parameters import Role
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.workspace import Workspace
from napari_gfc.widgets.choices import LayerChoice

_IMAGE = Role("Image", "The image being edited. It follows the selected layer.", name="image")


class Subject(QObject):
    """Keeps a list of images, `choice`, in step with the viewer.

    A selected layer is passed over if ``is_input(layer)``: a mask or a source is not the image.
    """

    changed = Signal()
    """The image is another, or has been edited, or the layers round it have changed."""

    def __init__(self, parent: Any, viewer: Any, is_input: Callable[[Layer], bool]) -> None:
        super().__init__(parent)
        self._layers, self._workspace = viewer.layers, Workspace.of(viewer)
        self._is_input, self._is_superseded = is_input, False
        self.choice = LayerChoice(viewer, _IMAGE)
        self.choice.prefer(next(reversed(self.choice.choices), None))
        self.choice.prefer(self._layers.selection.active)
        self.choice.changed.connect(self.tell)
        self.choice.native.activated.connect(self.select)
        self._timer = QTimer(self)  # The selection must not be changed while the list is changing.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._settle)
        for name in ("inserted", "removed", "reordered", "renamed"):
            self._layers.events[name].connect(self.layers_changed)
        self._layers.selection.events.active.connect(self.follow_selection)
        self._workspace.events.superseded.connect(self.follow_new_version)
        self._workspace.events.changed.connect(self.edited)

    @property
    def settled(self) -> bool:
        return not self._timer.isActive()

    def select(self, _: Any = None) -> None:
        """Make the image the selected layer."""
        if self.choice.value in self._layers:
            self._layers.selection.active = self.choice.value

    def tell(self, _: Any = None) -> None:
        self.changed.emit()

    def layers_changed(self, event: Any) -> None:
        if event.type not in ("inserted", "removed") or TEMPORARY not in event.value.metadata:
            self.choice.update()
            self.tell()

    def follow_selection(self, _: Any = None) -> None:
        layer = self._layers.selection.active
        if layer is not None and not (self._workspace.is_changing or self._is_input(layer)):
            self.choice.prefer(layer)

    def follow_new_version(self, event: Any) -> None:
        image = self.choice.value
        if event.old in (None, image) or image in self._workspace.family(event.new):
            self.choice.prefer(event.new)
            self._is_superseded = True

    def edited(self, _: Any) -> None:
        self.tell()
        self._timer.start(0)

    def _settle(self) -> None:
        """When an undo takes the selected layer away, napari selects any of its neighbours."""
        was_superseded, self._is_superseded = self._is_superseded, False
        active = self._layers.selection.active
        if was_superseded and (active is None or active in self.choice.choices):
            self.select()
