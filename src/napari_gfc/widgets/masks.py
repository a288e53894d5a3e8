"""The controls of a mask: which layer it is, and which planes of a stack it covers."""

import weakref
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from qtpy.QtCore import QObject, QTimer

from napari_gfc.layers.changes import insert
from napari_gfc.layers.placing import TEMPORARY, convert_mask_planes, new_mask, planes_covered
from napari_gfc.widgets import controls
from napari_gfc.widgets.choices import LayerChoice
from napari_gfc.widgets.dock import Dock
from napari_gfc.widgets.status import text_line, write


class MaskControls(QObject):
    """A mask's controls. A 2-D mask acts on all planes, so "Mask on" converts the mask's axes."""

    def __init__(self, dock: Dock, choice: LayerChoice, button: Any, painted_on: str) -> None:
        super().__init__(dock.native)
        self._painted_on = painted_on
        self._dock, self._layers, self._choice = dock, dock.viewer.layers, choice
        self.row = controls.with_button(choice, button)
        self._made: weakref.WeakKeyDictionary[Layer, Any] = weakref.WeakKeyDictionary()
        """For each mask that was made here, a weak reference to the image that it lies on."""
        self._was_shown = False
        self._planes, self._covers = controls.planes("Mask on"), text_line("covers")
        self.members = [self._planes, self._covers]
        self._watched: Layer | None = None
        self._planes.changed.connect(self._planes_chosen)
        self._timer = QTimer(self)  # The list must not be changed while it is changing.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._raise_mask)
        self._layers.selection.events.active.connect(self.selection_changed)

    @property
    def layer(self) -> Layer | None:
        """The chosen mask."""
        return self._choice.value

    @property
    def is_for_another_image(self) -> bool:
        """Whether the chosen mask was made here, for an image that is no longer the chosen one."""
        if self.layer not in list(self._made) or self._image is None:
            return False
        workspace, made_for = self._dock.workspace, self._made[self.layer]()
        versions = [] if made_for is None else workspace.family(made_for)
        return not any(each in versions for each in workspace.channels(self._image))

    def put_away(self) -> None:
        """Hide a mask that was made here, or remove it if nothing has been painted on it."""
        mask = self.layer
        if mask is None or mask not in self._made or mask not in self._layers:
            return
        self._was_shown, mask.visible = mask.visible, False
        if isinstance(mask.data, np.ndarray) and not mask.data.any():
            self._layers.remove(mask)

    def bring_back(self) -> None:
        """Undo `put_away`."""
        if self._was_shown and self.layer in self._layers and not self.is_for_another_image:
            self._layers.selection.active = self.layer
        self._was_shown = False

    def add(self, image: Image) -> None:
        """Add an empty mask on an image, and select the brush."""
        if image is not self._dock.main_choice.value:  # A blend's source may be hidden or covered.
            image.visible = True
            insert(self._layers, image, len(self._layers))
        self._start_painting(new_mask(image, self._dock.viewer.dims, all_planes=self._planes.value))

    def update(self, _: Any = None) -> None:
        """Show which planes the mask covers."""
        mask, image = self._choice.value, self._image
        is_stack = image is not None and image.ndim > 2
        self._dock.panel.show_row(self._planes, is_stack, "layers")
        if mask is not self._watched:
            self._watch(mask)
        if is_stack and mask is not None:
            with self._planes.changed.blocked():
                self._planes.value = mask.ndim < image.ndim
        shown = is_stack and mask is not None
        write(self._covers, planes_covered(mask, image, self._dock.viewer.dims) if shown else "")

    def painted(self, _: Any) -> None:
        self.update()
        if not self._dock.live.layers:  # The preview may have been waiting for a first stroke.
            self._dock.live.refresh()

    def hide_over(self, result: Layer) -> None:
        """Keep the mask from tinting a result that lies under it. Selecting it shows it again."""
        mask, layers = self._choice.value, self._layers
        if mask in layers and layers.index(mask) > layers.index(result):
            mask.visible = False

    def selection_changed(self, event: Any) -> None:
        if event.value is not None and event.value is self._choice.value:
            self._timer.start(0)

    @property
    def _image(self) -> Any:
        """The layer that the mask is painted on."""
        return self._dock.controls[self._painted_on].value

    def _watch(self, mask: Layer | None) -> None:
        for layer, method in ((self._watched, "disconnect"), (mask, "connect")):
            for name in ("paint", "data"):
                if layer is not None and name in layer.events:
                    getattr(layer.events[name], method)(self.painted)
        self._watched = mask

    def _start_painting(self, mask: Labels) -> None:
        self._made[mask] = weakref.ref(self._image)
        self._layers.append(mask)
        mask.mode = "paint"
        self._choice.value = mask

    def _planes_chosen(self, all_planes: bool) -> None:
        self._dock.attempt(lambda: self._convert(all_planes))
        self.update()

    def _convert(self, all_planes: bool) -> str | None:
        """Replace the mask by one for all planes, or for one, and keep what is painted."""
        old, image = self._choice.value, self._image
        if old is None or image is None or (old.ndim < image.ndim) == all_planes:
            return None
        mask, is_empty = convert_mask_planes(
            old, image, self._dock.viewer.dims, all_planes=all_planes
        )
        self._start_painting(mask)
        if is_empty:
            self._layers.remove(old)
            mask.name = old.name
            return None
        old.visible = False
        return f"“{mask.name}” is the mask now. “{old.name}” is kept, hidden."

    def _raise_mask(self) -> None:
        """A mask that is selected, to be painted again, must show and lie above the last result."""
        mask, layers = self._choice.value, self._layers
        if mask is None or isinstance(mask, Image) or mask is not layers.selection.active:
            return
        if not mask.visible:  # Showing a layer that shows would make napari put its brush down.
            mask.visible = True
        above = layers[layers.index(mask) + 1 :]
        if any(isinstance(each, Image) and TEMPORARY not in each.metadata for each in above):
            insert(layers, mask, len(layers))
