"""What every widget shares: layer lists, preview, Apply, progress, messages and recipes."""

import html
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

from magicgui import widgets
from napari.layers import Image, Layer
from napari.utils.notifications import show_warning
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog
from superqt import QCollapsible

from napari_gfc.layers.calls import Call
from napari_gfc.layers.geometry import axes_in_view
from napari_gfc.layers.placing import new_mask
from napari_gfc.layers.stores import needs_store
from napari_gfc.recipes.format import KEY
from napari_gfc.recipes.operations import OPERATIONS
from napari_gfc.widgets import controls
from napari_gfc.widgets.controls import Automatic, LayerChoice
from napari_gfc.widgets.lifetime import Departure
from napari_gfc.widgets.preview import Preview
from napari_gfc.widgets.recipe_actions import RecipeActions
from napari_gfc.widgets.warmup import device_name, warm_up
from napari_gfc.widgets.worker import Worker


class EditWidget(widgets.Container):  # type: ignore[type-arg]
    """A dock for one operation. Subclasses name it and list its controls.

    ``widget.controls[name]`` is any control, by the name of the argument that it sets.
    """

    operation: ClassVar[str]

    def common(self) -> Sequence[Any]:
        """The controls that always show. The first chooses the main layer."""
        raise NotImplementedError

    def rare(self) -> Sequence[Any]:
        """The controls that are folded away."""
        return []

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        # napari's proxy is slow, and not safe on other threads. Only public names are used.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._worker, self._starter = Worker(self.native), Worker(self.native)
        self.live = Preview(self.native, self.viewer, self.call, self.say)
        settings, rare = self.common(), self.rare()
        self._settings = list(_leaves([*settings, *rare]))
        self.controls = {
            each.name: each for each in [*self._settings, *self._build(settings, rare)]
        }
        self._connect()
        self._settings[0].prefer(self.viewer.layers.selection.active)
        self._starter.submit(lambda _: device_name(), self._show_device)

    def layer(self, role: str, label: str, tooltip: str, nothing: str = "") -> LayerChoice:
        """A control that chooses the layer for an input."""
        return LayerChoice(self.viewer, role, label, tooltip, nothing)

    def mask(
        self, tooltip: str = "Edit only what lies under it.", nothing: str = "Whole image"
    ) -> Any:
        """The choice of a mask, and a button that makes one."""
        new = self.button(
            "new_mask",
            "New mask",
            "Add an empty Labels layer, and take up the brush.",
            self.new_mask,
        )
        both = controls.row(self.layer("mask", "Mask", tooltip, nothing), new)
        both.label = "Mask"
        both.native.layout().setStretch(0, 1)
        return both

    def button(self, name: str, text: str, tooltip: str, action: Callable[[], str | None]) -> Any:
        """A button whose outcome, or whose error, is said in plain words."""

        def guarded() -> None:
            try:
                self.say(action() or "")
            except (TypeError, ValueError, ImportError) as error:
                self._warn(error)

        return controls.button(name, text, tooltip, guarded)

    def suggest(self, *roles: str) -> None:
        """Start with the topmost layers that suit, a different one for each role, bottom first."""
        free = [each for each in self.viewer.layers if KEY not in each.metadata]
        for role in reversed(roles):
            # Any image can be a mask, but is not taken for one unasked.
            suit = [
                e
                for e in free
                if e in self.controls[role].choices and isinstance(e, Image) != (role == "mask")
            ]
            if suit:
                self.controls[role].value = suit[-1]
                free.remove(suit[-1])

    def arguments(self) -> dict[str, Any]:
        """The operation's arguments, as the controls stand."""
        values = {}
        for control in self._settings:
            if isinstance(control, LayerChoice) and control.required and control.value is None:
                raise ValueError(f"Open or choose a layer for “{control.label}”.")
            if not isinstance(control, widgets.PushButton):
                values[control.name] = (
                    control.value or None if isinstance(control, Automatic) else control.value
                )
        if OPERATIONS[self.operation].spaced:
            values["axes"] = _axes(
                self._settings[0].value, self.viewer.dims, values.pop("volume", False)
            )
        return values

    def call(self) -> Call:
        """What Apply would run."""
        return Call(self.operation, self.arguments())

    def start(self, call: Call, then: Callable[[Any], None] | None = None) -> None:
        """Run a call in the background, and add its layer."""
        if self._worker.busy:
            return
        store = None
        if needs_store(call.request):
            title = "This solves the whole layer at once. Where shall the result go?"
            store, _ = QFileDialog.getSaveFileName(
                self.native, title, "result.zarr", "OME-Zarr (*.zarr)"
            )
            if not store:
                return

        def work(report: Any) -> Any:
            call.request.require_selection()
            return call.compute(progress=report, store=store)

        def add(data: Any) -> None:
            layer = self.viewer.add_layer(call.layer(data))
            (then or self.applied)(layer)

        self._worker.submit(work, add)

    def applied(self, result: Layer) -> None:
        """The result has taken the preview's place."""
        self.controls["preview"].value = False

    def new_mask(self, image: Image | None = None) -> None:
        if (image := image or self._settings[0].value) is None:
            raise ValueError("Open an image first.")
        mask = self.viewer.add_layer(new_mask(image))
        mask.mode = "paint"
        self.controls["mask"].value = mask

    def say(self, message: str | BaseException) -> None:
        """Show a message under the buttons."""
        self._status.value = _in_words(message)
        self._status.visible = bool(self._status.value)

    def stand_down(self) -> None:
        """Stop all work, and take the widget's temporary layers away."""
        self._worker.cancel()
        self.controls["preview"].value = False

    def _build(self, settings: Sequence[Any], rare: Sequence[Any]) -> list[Any]:
        recipes = RecipeActions(self.native, self.viewer, self.call, self.start)
        folded = controls.form([*rare, controls.row(
            self.button("save", "Save recipe", "Of the selected result, or of these settings.", recipes.save),
            self.button("replay", "Replay", "Run a saved recipe on the layers that it names.", recipes.replay),
            self.button("copy", "Copy as Python", "A script that does the same.", recipes.copy),
        )])  # fmt: skip
        looking = controls.row(
            controls.switch("preview", "Preview", "Follow every change on the plane on screen."),
            controls.switch("before", "Show before", "Flip between the input and the preview."),
        )
        doing = controls.row(
            self.button(
                "apply",
                "Apply",
                "Edit all the data, into a new layer.",
                lambda: self.start(self.call()),
            ),
            self.button("cancel", "Cancel", "Stop, and add nothing.", self._worker.cancel),
        )
        self._progress = widgets.ProgressBar(name="progress", visible=False)
        self._status = widgets.Label(name="status", visible=False)
        self._status.native.setTextFormat(Qt.TextFormat.PlainText)
        self._status.native.setWordWrap(True)
        self._device = widgets.Label(name="device", value="Starting…")
        self.extend(
            [controls.form(settings), looking, doing, self._progress, self._status, self._device]
        )
        self._more, self._folded = QCollapsible("More options and recipes"), folded
        self._more.addWidget(folded.native)
        self._more.layout().setContentsMargins(0, 0, 0, 0)
        self.native.layout().addWidget(self._more)
        self.native.layout().addStretch()
        return list(_leaves([folded, looking, doing, self._progress, self._status, self._device]))

    def _connect(self) -> None:
        preview, worker = self.live, self._worker
        for control in self._settings:
            control.changed.connect(lambda: preview.refresh())
        self.controls["preview"].changed.connect(self._turn_preview)
        self.controls["before"].changed.connect(lambda before: preview.show_before(before))
        worker.failed.connect(self._warn)
        worker.busy_changed.connect(self._show_busy)
        worker.progressed.connect(self._show_progress)
        self._starter.failed.connect(self._warn)
        self._show_busy(False)
        self._turn_preview(False)
        events = self.viewer.layers.events
        emitters = [events.inserted, events.removed, events.reordered, events.renamed]
        for emitter in emitters:
            emitter.connect(self.layers_changed)

        def release() -> None:
            for each in (worker, preview.worker):
                each.abandon()
            preview.on = False
            for emitter in emitters:
                emitter.disconnect(self)

        self.native.destroyed.connect(release)
        self._departure = Departure(self.native, lambda: self._turn_preview(False), self.stand_down)

    def reset_choices(self, *_: Any) -> None:
        """Bring the layer lists up to date, keeping each choice that is still on offer."""
        for control in getattr(self, "_settings", ()):
            if isinstance(control, LayerChoice):
                chosen = control.value
                with control.changed.blocked():
                    control.reset_choices()
                    control.prefer(chosen)
                if control.value is not chosen:
                    control.changed.emit(control.value)

    def layers_changed(self, event: Any) -> None:
        self.reset_choices()
        if self.live.layer is not None and self.live.layer not in self.viewer.layers:
            self.controls["preview"].value = False  # The user has deleted it.

    def _turn_preview(self, on: bool) -> None:
        self.controls["preview"].value = self.controls["before"].enabled = on
        self.controls["before"].value = False
        self.live.turn(on)
        self.say("")

    def _show_device(self, name: str) -> None:
        self._device.value = f"Runs on the {name}"
        self._starter.submit(lambda _: warm_up(), lambda _: None)

    def _show_busy(self, busy: bool) -> None:
        self.controls["apply"].enabled, self.controls["cancel"].enabled = not busy, busy
        self._progress.visible = busy
        self._show_progress(0, 0)

    def _show_progress(self, done: int, total: int) -> None:
        self._progress.native.setRange(0, total if total > 1 else 0)  # 0 is Qt's "under way".
        self._progress.native.setValue(done)

    def _warn(self, error: BaseException) -> None:
        self.say(error)
        text = _in_words(error)
        show_warning(html.escape(text, quote=False) if "<" in text else text)  # Qt guesses markup.


def _in_words(message: str | BaseException) -> str:
    if isinstance(message, str | TypeError | ValueError | ImportError):
        return re.sub(r"^[a-z]+ ", lambda word: word[0].capitalize(), str(message))
    return f"{type(message).__name__}: {message}"


def _leaves(members: Sequence[Any]) -> Iterator[Any]:
    for member in members:
        yield from _leaves(member) if isinstance(member, widgets.Container) else [member]


def _axes(layer: Image, dims: Any, volume: bool) -> list[int] | None:
    """The planes as they are on screen, or the volume behind them, counted from the end."""
    if volume and layer.ndim < 3:
        raise ValueError(f"{layer.name!r} is a single plane; choose “Plane by plane”.")
    axes = [
        axis - layer.ndim - layer.rgb for axis in sorted(axes_in_view(layer, dims)[-2 - volume :])
    ]
    return None if axes == [-2 - layer.rgb, -1 - layer.rgb] else axes
