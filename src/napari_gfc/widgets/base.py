"""What every widget shares: its controls become a call, to preview or to apply."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from magicgui import widgets
from napari.layers import Image, Layer

from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.parameters import Role, StackAxis
from napari_gfc.layers.calls import Call
from napari_gfc.layers.geometry import axes_to_solve
from napari_gfc.layers.placing import new_mask
from napari_gfc.requests.running import detection
from napari_gfc.widgets import controls
from napari_gfc.widgets.applying import Applier
from napari_gfc.widgets.choices import LayerChoice, offer, suggest
from napari_gfc.widgets.lifetime import CloseWatcher
from napari_gfc.widgets.panel import Panel
from napari_gfc.widgets.preview import Preview
from napari_gfc.widgets.recipe_actions import RecipeActions
from napari_gfc.widgets.status import PLAIN_ERRORS, Status
from napari_gfc.widgets.warmup import start_up


class EditWidget(widgets.Container):  # type: ignore[type-arg]
    """A dock for one operation, with the controls that it declares.

    ``widget.controls[name]`` is any control, by the name of the argument that it sets. A widget
    with gestures of its own is a subclass.
    """

    operation: Operation

    def common(self) -> Sequence[Any]:
        """The controls that always show. The first chooses the main layer."""
        roles = sorted(
            self.operation.roles.values(), key=lambda role: role.name not in self.suggested
        )
        inputs = [control for role in roles for control in self.for_role(role)]
        return [
            *inputs,
            *self.for_options(rare=False),
            *[controls.solve()] * self.operation.volumes,
        ]

    def rare(self) -> Sequence[Any]:
        """The controls that are folded away."""
        return self.for_options(rare=True)

    @property
    def suggested(self) -> list[str]:
        """The inputs that each get a layer of their own, unasked."""
        usual = [name for name, role in self.operation.roles.items() if role.usual]
        return self.operation.required + usual

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        # napari's proxy is slow, and not safe on other threads. Only public names are used.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.status = Status()
        self.applier = Applier(self.native, self.viewer, self.status.say)
        self.live = Preview(self.native, self.viewer, self.call, self.status.note)
        common, rare = self.common(), self.rare()
        self._settings = list(controls.leaves([*common, *rare]))
        shown, folded = [*common, *self._actions(), *self.status.members], [*rare, self._recipes()]
        self._parts = shown + folded  # Qt keeps their widgets alive, but not magicgui's wrappers.
        self.controls = {each.name: each for each in controls.leaves(self._parts)}
        self.panel, self.margins = Panel(shown, folded), (0, 0, 0, 0)
        self.native.layout().addWidget(self.panel)
        layers, main = self.viewer.layers, self._settings[0]
        suggest([self.controls[role] for role in self.suggested], layers)
        if len(self.suggested) == 1:
            main.prefer(layers.selection.active)
        self._connect()
        start_up(self.native, self.status)

    def for_role(self, role: Role) -> list[Any]:
        """The choice of a layer, and any button that makes or finds one."""
        choice = LayerChoice(self.viewer, role)
        if finder := role.finder:
            find = functools.partial(self.find, role.name)
            return [choice, self.button(finder.button, finder.label, finder.help, find)]
        if role.name != "mask":
            return [choice]
        make = "Add an empty Labels layer, and take up the brush."
        both = controls.row(choice, self.button("new_mask", "New mask", make, self.new_mask))
        both.label = role.label
        both.native.layout().setStretch(0, 1)
        return [both]

    def for_options(self, *, rare: bool) -> list[Any]:
        """A control for each labelled option that shows, or that is folded away."""
        offered = self.operation.offered.values()
        return [controls.for_option(e) for e in offered if e.label and e.rare == rare]

    def button(self, name: str, text: str, tooltip: str, action: Callable[[], str | None]) -> Any:
        """A button whose outcome, or whose error, is said in plain words."""

        def guarded() -> None:
            try:
                self.status.say(action() or "")
            except PLAIN_ERRORS as error:
                self.status.warn(error)

        return controls.button(name, text, tooltip, guarded)

    def arguments(self) -> dict[str, Any]:
        """The operation's arguments, as the controls stand."""
        values = {
            control.name: getattr(control, "argument", control.value)
            for control in self._settings
            if not isinstance(control, widgets.PushButton)
        }
        main = self._settings[0].value
        for name, role in self.operation.roles.items():
            if name in self.operation.required and values[name] is None:
                make = ", or press “New mask” and paint" * (name == "mask")
                raise ValueError(f"Open or choose a layer for “{role.label}”{make}.")
            if role.same_as_main and values[name] is main:
                raise ValueError(f"{role.same_as_main}; choose another for “{role.label}”.")
            if role.numbers:
                numbers = values.pop(role.numbers.name, None)
                values[name] = values[name] or numbers
        if self.operation.of_kind(StackAxis):  # Its planes lie across that axis, on screen or not.
            if main.ndim < 3:
                raise ValueError(f"{main.name!r} is a single plane; choose a stack.")
        elif self.operation.takes("axes"):
            values["axes"] = axes_to_solve(main, self.viewer.dims, values.pop("volume", False))
        return values

    def call(self) -> Call:
        """What Apply would run."""
        return Call(self.operation.name, self.arguments())

    def find(self, role: str) -> None:
        """Add the layer that the edit would find for itself, and choose it from now on."""
        call = self.call()
        search = detection(call.request, role)
        arguments = {**search.parameters, search.operation.required[0]: call.main}
        self.applier.start(Call(search.operation.name, arguments), self.controls[role].prefer)

    def apply(self, call: Call | None = None) -> None:
        self.applier.start(call or self.call(), self.applied)

    def applied(self, result: Layer) -> None:
        """The result has taken the preview's place."""
        self._stop_preview()

    def new_mask(self, image: Image | None = None) -> None:
        if (image := image or self._settings[0].value) is None:
            raise ValueError("Open an image first.")
        mask = self.viewer.add_layer(new_mask(image))
        mask.mode = "paint"
        self.controls["mask"].value = mask

    def shut_down(self) -> None:
        """Stop all work, and take the widget's temporary layers away."""
        self.applier.worker.cancel()
        self._stop_preview()

    def reset_choices(self, *_: Any) -> None:
        for control in getattr(self, "_settings", ()):
            if isinstance(control, LayerChoice):
                control.update()

    def layers_changed(self, event: Any) -> None:
        self.reset_choices()
        if event.type == "inserted":
            offer([self.controls[role] for role in self.suggested], event.value)
        elif event.type == "removed" and event.value is self.live.layer:
            self._stop_preview()

    def _actions(self) -> list[Any]:
        cancel = self.applier.worker.cancel
        return [
            controls.row(
                controls.switch(
                    "preview", "Preview", "Follow every change on the plane on screen."
                ),
                controls.switch("before", "Show before", "Flip between the input and the preview."),
            ),
            controls.row(
                self.button("apply", "Apply", "Edit all the data, into a new layer.", self.apply),
                self.button("cancel", "Cancel", "Stop, and add nothing.", cancel),
            ),
        ]

    def _recipes(self) -> Any:
        recipes = RecipeActions(self.native, self.viewer, self.call, self.apply)
        return controls.row(*(self.button(*each) for each in recipes.buttons()))

    def _connect(self) -> None:
        for control in self._settings:
            if not isinstance(control, widgets.PushButton):
                control.changed.connect(self.live.refresh)
        self.controls["preview"].changed.connect(self._turn_preview)
        self.controls["before"].changed.connect(self.live.show_before)
        worker = self.applier.worker
        worker.failed.connect(self.status.warn)
        worker.progressed.connect(self.status.show_progress)
        worker.busy_changed.connect(self._show_busy)
        self._show_busy(False)
        self._turn_preview(False)
        events = self.viewer.layers.events
        for emitter in (events.inserted, events.removed, events.reordered, events.renamed):
            emitter.connect(self.layers_changed)
        self._close_watcher = CloseWatcher(self.native, self._stop_preview, self.shut_down)

    def _stop_preview(self) -> None:
        self.controls["preview"].value = False

    def _turn_preview(self, on: bool) -> None:
        self.controls["before"].enabled, self.controls["before"].value = on, False
        self.live.turn(on)
        self.status.say("")

    def _show_busy(self, busy: bool) -> None:
        self.controls["apply"].enabled, self.controls["cancel"].enabled = not busy, busy
        self.status.show_busy(busy)
