"""The widget "Healing brush and patch"."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from magicgui import widgets
from qtpy.QtCore import QTimer

from napari_gfc.catalogue.parameters import Number, Role
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.calls import Outcome
from napari_gfc.layers.changes import insert, selection_kept
from napari_gfc.layers.strokes import Area, Stroke
from napari_gfc.layers.workspace import UNDO_KEY
from napari_gfc.widgets import controls, retrying
from napari_gfc.widgets.choices import LayerChoice, suggest
from napari_gfc.widgets.dock import Dock, GpuUse
from napari_gfc.widgets.keys import in_words
from napari_gfc.widgets.status import quoted
from napari_gfc.widgets.tools import HealingBrush, PatchTool, Tool
from napari_gfc.widgets.worker import Worker

_IMAGE = Role("Image", "The layer to retouch. An original is copied, never changed.", name="image")
_LARGEST_BRUSH = 400  # Pixels.
_BRUSHES_PER_SIDE = 50  # The brush starts at this fraction of the image's longer side,
_FIRST_BRUSH_LIMITS = 9, 80  # within these sizes in pixels.
_BRUSH_STEP = 1.25  # The factor by which the keys [ and ] change its size.
_SOFTNESS = Number(
    "Softness",
    "The share of the brush's radius over which a stroke fades into the image.",
    name="softness",
    slider=(0, 1),
    default=0.0,
)
_OPACITY = Number(
    "Opacity",
    "Below 1, some of what was there shows through.",
    name="amount",
    slider=(0, 1),
    default=1.0,
)

MakeStroke = Callable[..., Stroke]
"""``make(layer, area, in_place=...)`` gives the stroke for one channel."""


class RetouchWidget(Dock):
    """The healing brush and the patch tool. Each stroke is a step of the layer's history."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.tool: Tool | None = None
        self._sized_for: tuple[int, ...] = ()
        self.worker = Worker(self.native, self.status.warn, "Healing")
        self._last = retrying.LastFill(self.workspace, self.worker)
        self._last_healed: tuple[Area, int] | None = None
        """The area and the seed of the last step, if that was a stroke of the brush."""
        self.worker.busy_changed.connect(self._busy_changed)
        self._timer = QTimer(self.native)  # The list must not be changed while it is changing.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._follow_selection)
        tools = [
            widgets.PushButton(name=name, text=kind.name.capitalize(), tooltip=kind.hint)
            for name, kind in (("brush", HealingBrush), ("patch", PatchTool))
        ]
        for button in tools:
            button.native.setCheckable(True)
            button.changed.connect(lambda _=None, name=button.name: self._pressed(name))
        diameter = "The brush's diameter, in pixels. The keys [ and ] change it."
        shown = [
            LayerChoice(self.viewer, _IMAGE),
            controls.all_channels(),
            controls.row(*tools),
            widgets.Slider(name="size", label="Size", tooltip=diameter, min=1, max=_LARGEST_BRUSH),
            *map(controls.for_option, (_SOFTNESS, _OPACITY, OPERATIONS["heal"].options["fill"])),
            controls.switch(
                "preview", "Preview while dragging", "Blend the patch as it moves.", True
            ),
            controls.planes("Retouch"),
            self.button("another", retrying.LABEL, retrying.TOOLTIP, self.try_another),
            self.undo_buttons(),
        ]
        self.lay_out(shown, [])
        self.controls["size"].changed.connect(self._resize)
        self.controls["fill"].changed.connect(self.show_what_applies)
        self.main_choice.changed.connect(self.show_what_applies)
        self.viewer.layers.selection.events.active.connect(self.selection_changed)
        self.viewer.dims.events.point.connect(self.view_changed)
        self.viewer.dims.events.order.connect(self.view_changed)
        suggest([self.main_choice], self.viewer.layers)
        if (image := self.main_choice.value) is not None:
            self.main_choice.prefer(self.workspace.current(image))
            self.main_choice.prefer(self.viewer.layers.selection.active)
        self.show_what_applies()

    def take_up(self, name: str) -> str:
        """Activate the "brush" or the "patch" tool."""
        self.put_down()
        shared = self.viewer, self.main_image, self.attempt
        if name == "brush":
            self.tool = HealingBrush(*shared, heal=self.heal)
            for key, factor in (("[", 1 / _BRUSH_STEP), ("]", _BRUSH_STEP)):
                self.tool.sketch.layer.bind_key(key, lambda _, by=factor: self._scale_size(by))
        else:
            self.tool = PatchTool(*shared, moved=self._patch_moved, patch=self.patch)
        self.viewer.layers.append(self.tool.sketch.layer)
        self._resize()
        self.show_what_applies()
        return self.tool.hint

    def put_down(self) -> None:
        """Give the mouse back to napari, and select the image."""
        tool, self.tool, layers = self.tool, None, self.viewer.layers
        self.live.turn(False)
        if tool is not None and tool.sketch.layer in layers:
            was_selected = layers.selection.active is tool.sketch.layer
            with selection_kept(layers):
                layers.remove(tool.sketch.layer)
            if was_selected and self.main_choice.value in layers:
                layers.selection.active = self.main_choice.value
        self.show_what_applies()

    def heal(self, area: Area) -> None:
        """Heal an area of the chosen channels."""
        self._heal(self._on_chosen_planes(area), self.controls["fill"].value, seed=0)

    def try_another(self) -> None:
        """Heal the last stroke's area anew, with the texture of the next seed."""
        if self._last_healed is None or not self._last.is_latest:
            raise ValueError("Paint over something first; this replaces the last stroke.")
        area, seed = self._last_healed
        self._last.replace(lambda: self._heal(area, "texture", seed + 1))

    def patch(self, area: Area, shift: tuple[int, int]) -> None:
        """Give an area of the chosen channels the texture that lies `shift` away."""
        make = functools.partial(Stroke.patching, shift=shift, amount=self.controls["amount"].value)
        self._retouch("patch", self._on_chosen_planes(area), make, seed=None)

    def cancel(self) -> str:
        if self.tool is not None:
            self.tool.reset()
        return super().cancel()

    def previewed(self) -> list[Stroke]:
        if not isinstance(tool := self.tool, PatchTool) or (area := tool.area) is None:
            return []
        channels, amount = self.chosen_channels(), self.controls["amount"].value
        return [
            Stroke.patching(e, area, tool.shift, in_place=False, amount=amount) for e in channels
        ]

    def show_what_applies(self, *_: Any) -> None:
        super().show_what_applies()
        image, is_patch = self.main_choice.value, isinstance(self.tool, PatchTool)
        shown = {"planes": image is not None and image.ndim > 2, "preview": is_patch}
        shown |= dict.fromkeys(("size", "softness", "fill"), not is_patch)
        shown["another"] = not is_patch and self.controls["fill"].value in ("auto", "texture")
        for name, applies in shown.items():
            self.panel.show_row(self.controls[name], applies)
        self.controls["brush"].native.setChecked(isinstance(self.tool, HealingBrush))
        self.controls["patch"].native.setChecked(is_patch)
        self.show_device()
        shape = () if image is None else tuple(image.level_shapes[0][: image.ndim])
        if shape != self._sized_for:
            self._sized_for = shape
            self.controls["size"].value = int(
                np.clip(max(shape[-2:], default=0) / _BRUSHES_PER_SIDE, *_FIRST_BRUSH_LIMITS)
            )
            # A photograph must look untouched. In measured data the closest values matter more.
            self.controls["fill"].value = "texture" if image is not None and image.rgb else "auto"
            self._timer.start(0)

    def gpu_use(self) -> GpuUse:
        if isinstance(self.tool, PatchTool):
            return "all"
        on_host = OPERATIONS["heal"].computes_on_host({"fill": self.controls["fill"].value})
        return "none" if on_host else "all"

    def selection_changed(self, _: Any) -> None:
        if self.tool is not None:
            self._timer.start(0)

    def view_changed(self, _: Any) -> None:
        if self.tool is not None and not self.tool.is_dragging:
            self.tool.reset()

    def stop_preview(self) -> None:
        self.put_down()

    def _pressed(self, name: str) -> None:
        wanted = self.controls[name].native.isChecked()
        self.attempt(functools.partial(self.take_up, name) if wanted else self.put_down)

    def _follow_selection(self) -> None:
        """Deactivate the tool if another layer is selected, or the image's axes or units change."""
        if self.tool is not None:
            layer, image = self.tool.sketch.layer, self.main_choice.value
            fits = image is not None and (image.ndim, image.units) == (layer.ndim, layer.units)
            if not fits or self.viewer.layers.selection.active is not layer:
                self.put_down()

    def _resize(self, *_: Any) -> None:
        if isinstance(self.tool, HealingBrush) and self.main_choice.value is not None:
            self.tool.resize(self.controls["size"].value)

    def _scale_size(self, factor: float) -> None:
        size = self.controls["size"].value
        wanted = np.ceil(size * factor) if factor > 1 else np.floor(size * factor)
        self.controls["size"].value = int(np.clip(wanted, 1, _LARGEST_BRUSH))

    def _patch_moved(self) -> None:
        moving = isinstance(self.tool, PatchTool) and any(self.tool.shift)
        self.live.turn(moving and self.controls["preview"].value)

    def _on_chosen_planes(self, area: Area) -> Area:
        if not self.controls["planes"].value:
            return area
        whole = (slice(0, int(length)) for length in self._sized_for)
        sides = (area.box[axis] if axis in area.axes else e for axis, e in enumerate(whole))
        return replace(area, box=tuple(sides))

    def _heal(self, area: Area, fill: str, seed: int) -> None:
        size, softness, amount = (self.controls[n].value for n in ("size", "softness", "amount"))
        options = {"seed": seed, "feather": round(softness * size / 2, 1), "amount": amount}
        self._retouch("stroke", area, functools.partial(Stroke.healing, fill=fill, **options), seed)

    def _retouch(self, title: str, area: Area, make: MakeStroke, seed: int | None) -> None:
        """Queue a stroke. It starts from what the strokes before it have made."""
        channels, workspace, device = self.chosen_channels(), self.workspace, self.device
        latest = {layer: workspace.current(layer) is layer for layer in channels}

        def start() -> None:
            layers = [workspace.current(each) if latest[each] else each for each in channels]
            strokes = [make(e, area, in_place=workspace.may_change(e)) for e in layers]
            self.worker.submit(lambda report: [e.compute(device, report) for e in strokes], done)

        def done(outcomes: list[Outcome]) -> None:
            with selection_kept(self.viewer.layers):
                results = workspace.keep(title, outcomes, in_place=True)
                if self.tool is not None:
                    insert(self.viewer.layers, self.tool.sketch.layer, len(self.viewer.layers))
            self._last.remember()
            self._last_healed = None if seed is None else (area, seed)
            if isinstance(self.tool, HealingBrush) and not self.tool.is_dragging:
                self.tool.reset()
            said = f"Changed {quoted(results)}. {in_words(UNDO_KEY)} undoes it."
            self.status.say(" ".join([said, *self.worker.messages]))

        workspace.when_idle(lambda: self.attempt(start))

    def _busy_changed(self, busy: bool) -> None:
        self.workspace.set_busy(self, busy, brief=True)
