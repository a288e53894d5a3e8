"""Placing a pasted object: its handle in the viewer, and the controls that go with it."""

from collections.abc import Callable
from typing import Any

from magicgui import widgets

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.calls import Edit
from napari_gfc.layers.handles import Handle, PlacedObject
from napari_gfc.recipes.format import Entry
from napari_gfc.widgets import controls
from napari_gfc.widgets.dock import Dock

_MOVES = ("affine", "translate", "scale", "rotate")
_SCALE_LIMITS = 1, 2000  # In per cent.


class Placer:
    """Holds a dock's handle. Using one of its controls calls `pick_up` first, if it has none."""

    def __init__(self, dock: Dock, pick_up: Callable[[], str | None]) -> None:
        self._dock, self._pick_up = dock, pick_up
        self.handle: Any = None
        low, high = _SCALE_LIMITS
        self._scale = _number("scale", "The object's size, beside its source's.", " %", low, high)
        self._angle = _number("angle", "How far it is turned, clockwise.", "°", -180, 180)
        self._angle.native.setWrapping(True)
        flip = dock.button("flip", "Flip", "Exchange its left and right.", self._flip)
        self.row = controls.row(self._scale, self._angle, flip)
        self._show_pose()
        self._scale.changed.connect(lambda value: dock.attempt(lambda: self._scale_to(value)))
        self._angle.changed.connect(lambda value: dock.attempt(lambda: self._turn_to(value)))

    def lift(self, handle: Handle) -> None:
        """Float a handle over the picture, with napari's transform tool on it."""
        self.handle, viewer = handle, self._dock.viewer
        layer = viewer.add_layer(handle.layer)
        layer.mode = "transform"
        layer.mouse_drag_callbacks.append(handle.keep_proportions)
        # The viewer would work out its sliders' ranges anew for every move of the mouse.
        layer.events.affine.disconnect(viewer)
        for name in _MOVES:
            layer.events[name].connect(self.moved)
        self._dock.controls["preview"].value = True
        self.show_handle()
        self.moved()

    def drop(self) -> None:
        """Take the handle away."""
        handle, self.handle = self.handle, None
        if handle is not None and handle.layer in self._dock.viewer.layers:
            self._dock.viewer.layers.remove(handle.layer)
        self.moved()

    def lost(self, event: Any) -> bool:
        """Whether this event of the layer list says that the user has deleted the handle."""
        return bool(event.type == "removed" and self.handle and event.value is self.handle.layer)

    def take_in_hand(self) -> None:
        """Select the handle again, if there is one."""
        if self.handle is not None:
            self._dock.viewer.layers.selection.active = self.handle.layer

    def show_handle(self, *_: Any) -> None:
        """While the preview shows the object, only the handle's frame is wanted."""
        if self.handle is not None:
            is_shown = self._dock.controls["preview"].value or isinstance(self.handle, PlacedObject)
            self.handle.layer.opacity = 0 if is_shown else 1

    def moved(self, _: Any = None) -> None:
        self._show_pose()
        self._dock.live.refresh()

    def _show_pose(self) -> None:
        scale, angle = (1, 0) if self.handle is None else self.handle.pose
        with self._scale.changed.blocked(), self._angle.changed.blocked():
            self._scale.native.setValue(100 * scale)
            self._angle.native.setValue(angle)

    def _in_hand(self) -> Handle:
        if self.handle is None:
            self._pick_up()
        if self.handle is None:
            raise ValueError("Wait until the object has been picked up.")
        return self.handle

    def _scale_to(self, percent: float) -> None:
        self._in_hand().scale_to(percent / 100)

    def _turn_to(self, angle: float) -> None:
        self._in_hand().turn_to(angle)

    def _flip(self) -> None:
        self._in_hand().flip()


def _number(name: str, tooltip: str, unit: str, low: float, high: float) -> Any:
    box = widgets.FloatSpinBox(name=name, tooltip=tooltip, min=low, max=high, step=1)
    box.native.setDecimals(1)
    box.native.setSuffix(unit)
    box.native.setKeyboardTracking(False)  # Typing 150 must not pass through 1 and 15.
    return box


class StepPlacer:
    """Lets the widget "History" pick up again what a step has pasted."""

    def __init__(self, dock: Dock) -> None:
        self._dock, self._placer = dock, Placer(dock, self.pick_up)
        lift = "Move, scale or turn the object again. Then press “Run again”."
        self.rows = [dock.button("pick_up", "Pick up", lift, self.pick_up), self._placer.row]
        self._step: Edit | None = None
        self._is_wanted = False

    def select(self, entry: Entry | None) -> None:
        """Offer the controls if this step pastes."""
        self._is_wanted = False
        for row in self.rows:
            self._dock.panel.show_row(row, bool(entry and OPERATIONS[entry["operation"]].pasted))

    def set_step(self, step: Edit | None) -> None:
        """Take the selected step with its rebuilt inputs, or `None` while it has none."""
        self._step = step
        self._is_wanted &= self._dock.controls["preview"].value
        self._placer.drop()
        if step is not None and self._is_wanted:
            self._dock.attempt(self.pick_up)

    def pick_up(self) -> str:
        """Put a frame round the object, as soon as the step's inputs are rebuilt."""
        self._is_wanted = True
        if self._step is None:
            self._dock.controls["preview"].value = True
            return ""
        self._placer.drop()
        self._placer.lift(PlacedObject(self._step.request, self._dock.main_choice.value))
        return "Drag the object, or its handles. Then press “Run again”."

    def take_in_hand(self) -> None:
        self._placer.take_in_hand()

    def layers_changed(self, event: Any) -> None:
        if self._placer.lost(event):
            self._is_wanted = False
            self._placer.drop()

    def changes(self) -> dict[str, Any]:
        """The parameters that moving the object has changed."""
        handle = self._placer.handle
        return {} if handle is None else {"placement": handle.placement()}
