"""The widget "Cut out"."""

import functools
from collections.abc import Sequence
from typing import Any

from magicgui import widgets
from napari.layers import Labels

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.calls import Call
from napari_gfc.layers.changes import insert
from napari_gfc.layers.placing import DROP, KEEP, new_strokes
from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget
from napari_gfc.widgets.drafts import Drafts

_LABELS = {"keep": KEEP, "drop": DROP}
DRAFT_PIXELS = 250_000
_SHOWN_WHILE_MASKING = 0.6  # Of what is cut away, since the rest of the object is yet to be masked.


class CutOutWidget(EditWidget):
    """Finds the object in a loose mask, and follows the strokes that correct it."""

    operation = OPERATIONS["cut_out"]

    def __init__(self, napari_viewer: Any) -> None:
        self._strokes: Labels | None = None
        super().__init__(napari_viewer)
        self._drafts = Drafts(self.live, DRAFT_PIXELS)
        self.live.found.connect(self._show_background)
        self.controls["background"].changed.disconnect(self.live.refresh)
        self.controls["background"].changed.connect(self._show_background)
        for role in _LABELS:
            self.controls[role].changed.connect(functools.partial(self._strokes_chosen, role))

    def common(self) -> Sequence[Any]:
        keep, drop = (functools.partial(self.take_brush, role) for role in _LABELS)
        brushes = controls.row(
            self.button("keep_brush", "Keep", "Stroke what is missing from the object.", keep),
            self.button("drop_brush", "Drop", "Stroke what is not the object.", drop),
        )
        brushes.label = "Correct"
        faint = "How much of what is cut away still shows in the preview."
        background = widgets.FloatSlider(
            name="background", label="Show rest", tooltip=faint, value=0.25, max=1, step=0.05
        )
        image, mask, *options = super().common()
        return [image, mask, brushes, background, *options]

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        del arguments["background"]
        return arguments

    def previewed(self) -> list[Call]:
        """The object on a chequerboard: at once as a draft, and after a pause at full size."""
        call = Call(self.operation.name, self.arguments() | {"output": "rgba"})
        mask, layer = call.request.mask, call.layers["mask"]
        if mask is not None and not mask.lazy:
            for name in {"paint", "data"} & set(layer.events):
                layer.events[name].connect(self.mask_changed)
            call.request.require_selection()  # A bare chequerboard would hide the image.
        return self._drafts.prepare([call])

    @property
    def settled(self) -> bool:
        return super().settled and self._drafts.settled

    def mask_changed(self, _: Any = None) -> None:
        """A preview that has been refused follows no layer by itself."""
        self.live.refresh()

    def take_brush(self, role: str) -> str:
        """Paint strokes of "keep" or "drop", on one layer that is made when it is first needed."""
        image, layers = self.main_image(), self.viewer.layers
        if (mask := self.controls["mask"].value) is None:
            raise ValueError("Press “New mask” first, and paint loosely over the whole object.")
        if self._strokes is None or not self._has_own_strokes():
            self._strokes = new_strokes(image, mask, self.viewer.dims)
        insert(layers, self._strokes, len(layers))
        for each in _LABELS:
            self.controls[each].value = self._strokes
        image.visible = self._strokes.visible = self.controls["preview"].value = True
        mask.mode, layers.selection.active = "pan_zoom", self._strokes
        self._strokes.mode, self._strokes.selected_label = "paint", _LABELS[role]
        return f"Stroke what to {role}. A stroke acts as far as the nearest edges."

    def new_mask(self, image: Any = None) -> None:
        """Start on another object, without the last one's strokes."""
        self._put_strokes_away()
        self.main_image().visible = True
        super().new_mask(image)

    def edit(self, image: Any) -> None:
        if self.main_choice.value not in self.workspace.family(image):
            self._put_strokes_away()
        super().edit(image)

    def applied(self, result: Any) -> None:
        super().applied(result)
        if self._strokes is not None:
            self._strokes.visible = False

    def deactivate(self) -> None:
        super().deactivate()
        if self._strokes is not None and self.in_editor:
            self._strokes.visible = False

    def _has_own_strokes(self) -> bool:
        return any(self.controls[role].value is self._strokes for role in _LABELS)

    def _put_strokes_away(self) -> None:
        if self._strokes is not None and self._has_own_strokes():
            self._strokes.visible = False
            self.controls["keep"].value = self.controls["drop"].value = None

    def _strokes_chosen(self, role: str, layer: Any) -> None:
        is_own = layer is not None and layer is self._strokes
        self.controls[f"{role}_label"].value = _LABELS[role] if is_own else 0

    def _show_background(self, _: Any = None) -> None:
        """The image lies under the preview, so it shows through the chequerboard."""
        shown, mask = self.controls["background"].value, self.controls["mask"].value
        if mask is not None and mask.mode != "pan_zoom":
            shown = max(shown, _SHOWN_WHILE_MASKING)
        for layer in self.live.layers:
            layer.opacity = 1 - shown


class CutOutTool(CutOutWidget):
    """In the Editor, what is wanted is the object itself."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.controls["output"].value = "rgba"
