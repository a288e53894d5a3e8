"""What all our docks share: a panel of named controls, messages, a preview and a device."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from magicgui import widgets
from napari.layers import Image, Layer

from napari_gfc.layers.calls import Edit
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.workspace import REDO_KEY, UNDO_KEY, Workspace
from napari_gfc.widgets import controls
from napari_gfc.widgets.activity import Activity
from napari_gfc.widgets.applying import Applier
from napari_gfc.widgets.choices import LayerChoice
from napari_gfc.widgets.keys import SaveKey, in_words
from napari_gfc.widgets.lifetime import CloseWatcher, TabJoiner
from napari_gfc.widgets.panel import Panel
from napari_gfc.widgets.preview import Preview
from napari_gfc.widgets.saving import Saver
from napari_gfc.widgets.status import Status
from napari_gfc.widgets.warmup import start_up
from napari_gfc.widgets.workarounds import work_around_faults

GpuUse = Literal["all", "some", "none"]


class Dock(widgets.Container):  # type: ignore[type-arg]
    """A dock widget. ``widget.controls[name]`` is any of its controls.

    A subclass makes its controls, of which the first chooses the main layer, and calls `lay_out`.
    """

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        # napari's proxy is slow, and not safe on other threads.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.workspace, self.status = Workspace.of(self.viewer), Status()
        self.applier = Applier(self.native, self.workspace, self.status)
        self.saver = Saver(self.native, self.workspace, self.status)
        self.live = Preview(self.native, self.viewer, self.previewed, self.status.note)
        self.controls: dict[str, Any] = {}
        self._devices: dict[str, str] = {}
        self._listed: object = None
        self.in_editor = False
        work_around_faults(self.viewer)

    def lay_out(self, shown: Sequence[Any], folded: Sequence[Any]) -> None:
        """Arrange the controls, and start following the viewer."""
        if not any(each.name == "cancel" for each in controls.leaves(shown)):
            shown = [*shown, self.cancel_button()]
        shown, folded = [*shown, *self.status.members], [*folded, controls.device()]
        self._parts = shown + folded  # Qt keeps their widgets alive, but not magicgui's wrappers.
        self.controls = {each.name: each for each in controls.leaves(self._parts)}
        self.main_choice = next(iter(self.controls.values()))
        self.panel, self.margins = Panel(shown, folded), (0, 0, 0, 0)
        self.native.layout().addWidget(self.panel)
        events, shared = self.viewer.layers.events, self.workspace.events
        for emitter in (events.inserted, events.removed, events.reordered, events.renamed):
            emitter.connect(self.layers_changed)
        shared.superseded.connect(self.follow_new_version)
        shared.message.connect(self.show_message)
        shared.previewing.connect(self.stop_for_other_preview)
        # magicgui's own signal is silent when the value becomes None, as "Automatic" does.
        self.controls["run_on"].native.currentIndexChanged.connect(self._choose_device)
        self._close_watcher = CloseWatcher(self.native, self.stop_preview, self.shut_down)
        self.activity = Activity(self.native, self.status)
        self.activity.watch(self.native)
        self.activity.changed.connect(self.controls["cancel"].native.setEnabled)
        self.controls["cancel"].enabled = False
        self._save_key = SaveKey(self.native, self._has_helper_selected, self._save_by_key)
        self.panel.show_row(self.controls["run_on"], False, "devices")
        self._tab_joiner = TabJoiner(self.native)
        start_up(self.native, self.status, self._offer_devices)

    def previewed(self) -> Sequence[Edit]:
        """What the preview shows: an edit for each channel."""
        raise NotImplementedError

    def follow_preview_and_apply(self) -> None:
        """Make the switches of `controls.preview` and the button "apply" work."""
        self.controls["preview"].changed.connect(self._turn_preview)
        self.controls["before"].changed.connect(self.live.show_before)
        for worker in (self.applier.worker, self.saver.worker):
            worker.busy_changed.connect(self._show_busy)
        self._show_busy(False)
        self._turn_preview(False)

    def button(self, name: str, text: str, tooltip: str, action: Callable[[], str | None]) -> Any:
        """A button that shows its action's message, or its error, in the status line."""
        button = widgets.PushButton(name=name, text=text, tooltip=tooltip)
        button.changed.connect(lambda: self.attempt(action))
        return button

    def attempt(self, action: Callable[[], str | None]) -> None:
        """Run an action, and say what it returns or what went wrong."""
        self.status.attempt(action)

    def cancel_button(self) -> Any:
        """The button that stops whatever the dock is working on."""
        return self.button("cancel", "Cancel", "Stop, and change nothing.", self.cancel)

    def cancel(self) -> str:
        """Stop the running work, and what waits for it."""
        if self.live.worker.busy and not self.applier.worker.busy:
            self.stop_preview()
        if busy := [each for each in self.activity.busy if each is not self.live.worker]:
            self.workspace.drop_waiting()
        for worker in busy:
            worker.cancel()
        return "Cancelled. Nothing was changed."

    @property
    def chooses_its_images(self) -> bool:
        """Whether it shows its main layer in the Editor too, as that is not the only image."""
        return False

    def edit(self, image: Image) -> None:
        """Called with the image that the Editor is editing."""
        self.main_choice.prefer(image)

    def activate(self) -> None:
        """Called when it becomes the Editor's tool, and when the mouse returns to the image."""

    def deactivate(self) -> None:
        """Called when the Editor goes on to another tool. Helper layers must go; settings stay."""
        self.stop_preview()

    def undo_buttons(self) -> Any:
        """Undo and redo, side by side."""
        undo, redo = self.workspace.undo, self.workspace.redo
        return controls.row(
            self.button("undo", "Undo", f"Take back the last step ({in_words(UNDO_KEY)}).", undo),
            self.button("redo", "Redo", f"Do it again ({in_words(REDO_KEY)}).", redo),
        )

    @property
    def device(self) -> str | None:
        """Where the user wants the work to run."""
        return self.controls["run_on"].value

    def gpu_use(self) -> GpuUse:
        """Whether a GPU can do what the controls are set to."""
        return "some"

    def show_device(self, *_: Any) -> None:
        """Say where the work would run."""
        if not self._devices:
            return
        (cpu, *gpus), use = self._devices.values(), self.gpu_use()
        if self.device == "cpu" or not gpus:
            self.status.show_device(cpu)
        elif use == "none":
            self.status.show_device(f"{cpu}. This edit does not use a GPU.")
        else:
            either = f"{cpu} or, for large images, the {gpus[-1]}"
            where = self._devices[self.device] if self.device else either
            self.status.show_device(where if use == "all" else f"{where}. Some edits use no GPU.")

    @property
    def settled(self) -> bool:
        """Whether all work has ended, and what shows is up to date."""
        return self.live.settled and not self.workspace.is_busy

    def main_image(self) -> Image:
        """The main layer, for an action that cannot do without one."""
        if self.main_choice.value is None:
            raise ValueError("Open an image first.")
        return self.main_choice.value

    def save_image(self) -> None:
        """Ask for a file, and write the main layer to it with all its channels."""
        self.saver.save(self.workspace.channels(self.main_image()))

    def chosen_channels(self) -> list[Layer]:
        """The main layer and, if the user asks for them, its image's other channels."""
        main, switch = self.main_choice.value, self.controls.get("all_channels")
        others = self.workspace.channels(main) if switch is not None and switch.value else []
        return [main, *(layer for layer in others if layer is not main)]

    def show_what_applies(self, *_: Any) -> None:
        """Hide the controls that mean nothing for the chosen layers."""
        if (switch := self.controls.get("all_channels")) is None:
            return
        main = self.main_choice.value
        channels = [] if main is None else self.workspace.channels(main)
        self.panel.show_row(switch, len(channels) > 1, "layers")
        controls.show_channels(switch, channels)

    def reset_choices(self, *_: Any) -> None:
        for control in getattr(self, "controls", {}).values():
            if isinstance(control, LayerChoice):
                control.update()

    def layers_changed(self, event: Any) -> None:
        if event.type == "removed" and event.value in self.live.layers:
            self.stop_preview()
        # Helper layers come and go all the time, and no control depends on them.
        listed = [(e.unique_id, e.name) for e in self.viewer.layers if TEMPORARY not in e.metadata]
        if listed != self._listed:
            self._listed = listed
            self.reset_choices()
            self.show_what_applies()

    def follow_new_version(self, event: Any) -> None:
        """Choose the layer that has superseded another as the main layer."""
        if not (event.old is None or isinstance(event.old, Image)):
            return
        workspace, main = self.workspace, self.main_choice.value
        others = [each for each in workspace.channels(event.new) if each is not event.new]
        if not any(main in workspace.family(channel) for channel in others):
            self.main_choice.prefer(event.new)

    def show_message(self, event: Any) -> None:
        self.status.say(event.text)

    def stop_for_other_preview(self, event: Any) -> None:
        """Two previews of one channel would add up, so only the newest stays."""
        if event.owner is not self.live:
            self.stop_preview()

    def stop_preview(self) -> None:
        self.controls["preview"].value = False

    def shut_down(self) -> None:
        """Stop all work, and take the widget's temporary layers away."""
        self.applier.worker.cancel()
        self.deactivate()

    def _offer_devices(self, devices: dict[str, str]) -> None:
        named = ((text, name) for name, text in devices.items())
        self._devices, self.controls["run_on"].choices = devices, [("Automatic", None), *named]
        self.panel.show_row(self.controls["run_on"], len(devices) > 1, "devices")
        self.show_device()

    def _has_helper_selected(self) -> bool:
        is_helper = any(TEMPORARY in each.metadata for each in self.viewer.layers.selection)
        return is_helper and not self.in_editor and isinstance(self.main_choice.value, Image)

    def _save_by_key(self) -> None:
        self.attempt(self.save_image)

    def _choose_device(self, _: int) -> None:
        self.show_device()
        if self.live.device != self.device:
            self.live.device = self.device
            self.live.refresh()

    def _turn_preview(self, on: bool) -> None:
        self.controls["before"].enabled, self.controls["before"].value = on, False
        self.live.turn(on)
        if on:
            self.status.say("")

    def _show_busy(self, busy: bool) -> None:
        self.controls["apply"].enabled = not busy
