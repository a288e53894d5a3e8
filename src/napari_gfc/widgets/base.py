"""What the widgets of edits share: their controls become a call, to preview or to apply."""

import functools
from collections.abc import Sequence
from typing import Any

from magicgui import widgets
from napari.layers import Image, Layer

from napari_gfc.catalogue.operation import CHANNEL_ROLES, Operation
from napari_gfc.catalogue.parameters import Choice, Parameter, Role, StackAxis
from napari_gfc.layers.calls import Call, Outcome
from napari_gfc.layers.corrections import is_correction
from napari_gfc.layers.geometry import axes_to_solve
from napari_gfc.recipes.describing import tool_title
from napari_gfc.recipes.format import KEY
from napari_gfc.recipes.recording import recipe_of
from napari_gfc.requests.running import finder_request, with_explicit_defaults
from napari_gfc.widgets import controls
from napari_gfc.widgets.choices import LayerChoice, offer, suggest
from napari_gfc.widgets.dock import Dock, GpuUse
from napari_gfc.widgets.masks import MaskControls
from napari_gfc.widgets.recipe_actions import RecipeActions

_PAINT = "Paint over the object. [ and ] change the brush's size, and the space bar pans."


class EditWidget(Dock):
    """A dock for one operation, with the controls that it declares.

    ``widget.controls[name]`` is any control, by the name of the argument that it sets. A widget
    with gestures of its own is a subclass.
    """

    operation: Operation

    def common(self) -> Sequence[Any]:
        """The controls that always show. The first chooses the main layer."""
        shown = (role for role in self.operation.roles.values() if not role.rare)
        first: list[Any] = []
        last: list[Any] = []  # Most users leave an edge map and an optional mask alone.
        for role in sorted(shown, key=lambda role: role.name not in self.suggested):
            is_optional = role.name not in self.suggested and (role.main_mask or role.finder)
            (last if is_optional else first).extend(self.for_role(role))
        solve = [controls.solve()] if self.operation.volumes else []
        return [*first, *self.for_options(rare=False), *solve, *last]

    def after_actions(self) -> Sequence[Any]:
        """What stands under the button Apply."""
        return []

    def rare(self) -> Sequence[Any]:
        """The controls that are folded away."""
        roles = (role for role in self.operation.roles.values() if role.rare)
        return [*self.for_options(rare=True), *(c for role in roles for c in self.for_role(role))]

    @property
    def suggested(self) -> list[str]:
        """The inputs for which the widget chooses a layer automatically."""
        usual = [name for name, role in self.operation.roles.items() if role.usual]
        return self.operation.required + usual

    @property
    def edits_image(self) -> bool:
        """Whether the result is a new version of the main layer."""
        return self.operation.yields == "intensities"

    @property
    def chooses_its_images(self) -> bool:
        roles = self.operation.roles
        return sum(roles[name].layers == ("image",) for name in self.operation.required) != 1

    def edit(self, image: Image) -> None:
        super().edit(image)
        for name, role in self.operation.roles.items():
            if role.canvas:
                self.controls[name].prefer(image)

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.masks: MaskControls | None = None
        common, rare = list(self.common()), self.rare()
        self._settings = list(controls.leaves([*common, *rare]))
        if self.masks:
            place = common.index(self.masks.row) + 1
            common[place:place] = self.masks.members
        if self.edits_image:
            common.insert(1, controls.all_channels())
        recipes = RecipeActions(self, self.recipe)
        self.lay_out([*common, *self._actions(), *self.after_actions()], [*rare, *recipes.rows()])
        self._suggest()
        self._connect()
        self.show_what_applies()

    def for_role(self, role: Role) -> list[Any]:
        """The choice of a layer, and any button that makes or finds one."""
        choice = LayerChoice(self.viewer, role)
        if finder := role.finder:
            find = functools.partial(self.find, role.name)
            button = self.button(finder.button, finder.label, finder.help, find)
            return [controls.with_button(choice, button)]
        if not role.main_mask:
            return [choice]
        make = "Add an empty Labels layer, and take up the brush."
        button = self.button("new_mask", "New mask", make, self.new_mask)
        painted_on = self.operation.pasted or self.operation.required[0]
        self.masks = MaskControls(self, choice, button, painted_on)
        return [self.masks.row]

    def for_options(self, *, rare: bool) -> list[Any]:
        """A control for each labelled option that shows, or that is folded away."""
        offered = sorted(self.operation.offered.values(), key=lambda each: each.name == "amount")
        return [controls.for_option(e) for e in offered if e.label and e.rare == rare]

    def arguments(self) -> dict[str, Any]:
        """The operation's arguments, as the controls stand."""
        values = {
            control.name: getattr(control, "argument", control.value)
            for control in self._settings
            if not isinstance(control, widgets.PushButton)
        }
        main = self.main_choice.value
        for name, role in self.operation.roles.items():
            if name in self.operation.required and values[name] is None:
                make = ", or press “New mask” and paint" if role.main_mask else ""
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
        """What Apply would run on the main layer."""
        return Call(self.operation.name, self.arguments())

    def previewed(self) -> list[Call]:
        return self.on_channels(self.call())

    def gpu_use(self) -> GpuUse:
        words = {
            e.name: e.value for e in self._settings if e.name in self.operation.of_kind(Choice)
        }
        return "none" if self.operation.computes_on_host(words) else "all"

    def recipe(self) -> tuple[Any, str]:
        """The recipe of the selected result or else of the settings, and which of them it is."""
        active = self.viewer.layers.selection.active
        if active is not None and KEY in active.metadata:
            return active.metadata[KEY], f"the recipe of {active.name!r}"
        return recipe_of(self.call().request), "these settings"

    def find(self, role: str) -> None:
        """Add the layer that the edit would find for itself, and choose it from now on."""
        call = self.call()
        search = finder_request(with_explicit_defaults(call.request), role)
        arguments = {**search.parameters, search.operation.required[0]: call.main}

        def keep(outcomes: list[Outcome]) -> list[Layer]:
            title = search.operation.name.replace("_", " ")
            found = self.workspace.keep(title, outcomes, in_place=False)
            self.controls[role].prefer(found[0])
            return found

        self.applier.start([Call(search.operation.name, arguments)], keep, self.device)

    def apply(self, call: Call | None = None) -> None:
        """Start the edit, on all the data."""
        self.applier.start(self.on_channels(call or self.call()), self._keep, self.device)

    def applied(self, result: Layer) -> None:
        """Called when the result has taken the preview's place."""

    def new_mask(self, image: Image | None = None) -> None:
        """Add an empty mask on a layer, by default the main one, and select the brush."""
        assert self.masks is not None
        self.masks.add(image or self.main_image())

    def show_what_applies(self, *_: Any) -> None:
        super().show_what_applies()
        main = self.main_choice.value
        if (volume := self.controls.get("volume")) is not None:
            is_stack = main is not None and main.ndim > 2
            if self.panel.show_row(volume, is_stack, "layers") and not is_stack:
                volume.value = False
        for name in self.operation.of_kind(StackAxis):
            self.controls[name].offer(main, self.viewer.dims)
        for name, role in self.operation.roles.items():
            given = self.controls[name].value is not None
            # Options say how a given layer is read. Numbers stand in for one that is not given.
            rows = dict.fromkeys((each.name for each in role.extras), given)
            rows |= {role.numbers.name: not given} if role.numbers else {}
            for option in rows.keys() & self.controls.keys():
                self.panel.show_row(self.controls[option], rows[option], "layers")
        for name, declared in self.operation.offered.items():
            if name in self.controls and (declared.hidden_by or declared.for_several):
                self.panel.show_row(self.controls[name], self._applies(declared), "option")
        if self.masks:
            self.masks.update()

    def activate(self) -> None:
        if self.masks is None:
            return
        self.masks.bring_back()
        is_stale, name = self.masks.is_for_another_image, self.operation.main_mask
        if is_stale:
            self.masks.put_away()
        if name not in self.operation.required:
            if is_stale and name is not None:
                self.controls[name].native.setCurrentIndex(0)  # No mask.
        elif self.main_choice.value is not None and (is_stale or self.masks.layer is None):
            self.attempt(self._start_mask)

    def deactivate(self) -> None:
        super().deactivate()
        if self.masks is not None and self.in_editor:
            self.masks.put_away()

    def layers_changed(self, event: Any) -> None:
        super().layers_changed(event)
        if event.type == "inserted" and not self.workspace.is_result(event.value):
            offer([self.controls[role] for role in self.suggested], event.value)

    def follow_new_version(self, event: Any) -> None:
        if not self.edits_image:
            return
        choices = [self.controls[role] for role in self.operation.roles]
        holding = [each for each in choices if event.old is not None and each.value is event.old]
        for choice in holding:
            choice.prefer(event.new)
        pictures = [r for r in self.suggested if self.operation.roles[r].layers == ("image",)]
        if not holding and len(pictures) == 1:
            super().follow_new_version(event)

    def stop_preview(self) -> None:
        for switch in self._switches("correction"):
            switch.value = False
        super().stop_preview()

    def show_in_place(self, _: Any = None) -> None:
        self.controls["in_place"].value = self.workspace.in_place

    def _applies(self, option: Parameter) -> bool:
        """Whether an option means anything for this image, and as the other controls stand."""
        for name, value in (option.hidden_by or {}).items():
            other = self.controls[name].value if name in self.controls else None
            if (isinstance(other, Layer) or other) == value:
                return False
        main = self.main_choice.value
        if not option.for_several or main is None:
            return True
        return bool(main.ndim > 2 or main.rgb or len(self.workspace.channels(main)) > 1)

    def _start_mask(self) -> str:
        self.new_mask()
        return _PAINT

    def _suggest(self) -> None:
        layers, choices = self.viewer.layers, [self.controls[role] for role in self.suggested]
        suggest(choices, layers)
        for choice in choices:
            if choice.value is not None and self.edits_image:
                choice.prefer(self.workspace.current(choice.value))
        for name, role in self.operation.roles.items():
            if role.content == "correction":
                self.controls[name].prefer(next(filter(is_correction, reversed(layers)), None))
        if sum(isinstance(choice.value, Image) for choice in choices) == 1:
            self.main_choice.prefer(layers.selection.active)

    def on_channels(self, call: Call) -> list[Call]:
        """One call for each chosen channel. Inputs with as many channels are paired with them."""
        if len(chosen := self.chosen_channels()) == 1:
            return [call]
        own = self.workspace.channels(call.main)
        groups = {layer: self.workspace.channels(layer) for layer in call.layers.values()}
        if _can_share(call, own):
            call = Call(call.request.operation.name, {**call.arguments, "channels": own})
        alike = {layer: group for layer, group in groups.items() if len(group) == len(own)}
        return [
            call.with_layers({layer: group[own.index(channel)] for layer, group in alike.items()})
            for channel in chosen
        ]

    def _keep(self, outcomes: list[Outcome]) -> list[Layer]:
        self.stop_preview()
        request = outcomes[0].call.request
        title = tool_title(request.operation.name, request.parameters).lower()
        in_place = self.in_editor or self.workspace.in_place
        results = self.workspace.keep(title, outcomes, in_place=in_place)
        if self.masks and self.edits_image:
            self.masks.hide_over(results[0])
        self.applied(results[0])
        self.viewer.layers.selection.active = results[0]
        return results

    def _actions(self) -> list[Any]:
        keep = "Apply changes the result instead of adding a layer. An original is never changed."
        in_place = controls.switch("in_place", "Keep working on one layer", keep)
        show = "Preview what is done to each pixel, instead of the result."
        correction = controls.switch("correction", "Show the correction", show)
        switches = [in_place] if self.edits_image else []
        switches.append(controls.preview("Preview", "Follow every change on the plane on screen."))
        if self.operation.shows_correction:
            switches.append(correction)
        return [
            *switches,
            controls.row(
                self.button("apply", "Apply", "Edit all the data. Undo takes it back.", self.apply),
                self.cancel_button(),
            ),
        ]

    def _connect(self) -> None:
        for control in controls.leaves([*self._settings, *self._switches("all_channels")]):
            if isinstance(control, widgets.ComboBox | widgets.CheckBox):
                control.changed.connect(self.show_what_applies)
            if not isinstance(control, widgets.PushButton):
                control.changed.connect(self.live.refresh)
            if control.name in self.operation.of_kind(Choice):
                control.changed.connect(self.show_device)
        for switch in self._switches("in_place"):
            self.show_in_place()
            switch.changed.connect(self.workspace.set_in_place)
            self.workspace.events.in_place.connect(self.show_in_place)
        for switch in self._switches("correction"):
            switch.changed.connect(self._show_correction)
        self.follow_preview_and_apply()

    def _show_correction(self, shown: bool) -> None:
        self.live.show_correction(shown)
        self.controls["preview"].value |= shown

    def _switches(self, name: str) -> list[Any]:
        control = self.controls.get(name)
        return [control] if isinstance(control, widgets.CheckBox) else []


def _can_share(call: Call, channels: Sequence[Layer]) -> bool:
    """Whether a repair is to find its correction from all these layers together."""
    request = call.request
    wanted = request.operation.shares_channels and request.parameters.get("shared") is not False
    alike = len({layer.dtype for layer in channels}) == 1 and not request.main.rgb
    return wanted and alike and len(channels) <= len(CHANNEL_ROLES)
