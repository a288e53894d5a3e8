"""The widget "History"."""

import json
import weakref
from collections.abc import Callable
from typing import Any

from magicgui import widgets
from napari.layers import Layer
from qtpy.QtWidgets import QAbstractItemView

from napari_gfc.catalogue.parameters import Role
from napari_gfc.layers.calls import Edit, Outcome
from napari_gfc.layers.replaying import Replay, step_preview
from napari_gfc.recipes import history
from napari_gfc.recipes.describing import settings_in_words, step_title
from napari_gfc.recipes.format import KEY, Entry, Recipe, check_recipe, upgraded
from napari_gfc.widgets import controls
from napari_gfc.widgets.choices import LayerChoice
from napari_gfc.widgets.dock import Dock
from napari_gfc.widgets.originals import OriginalFinder
from napari_gfc.widgets.placing import StepPlacer
from napari_gfc.widgets.recipe_actions import Described, RecipeActions
from napari_gfc.widgets.settings import StepSettings
from napari_gfc.widgets.status import without_markup
from napari_gfc.widgets.worker import Worker

_VISIBLE_STEPS = 9  # Lines of the list, beyond which it scrolls.
_LAYER = Role("Layer", "The result whose steps are listed.", name="layer")


class HistoryWidget(Dock):
    """Lists the steps that made a layer, shows each, and runs them again with other settings."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._recipe: Any = None
        self._entries: list[Entry] = []
        self._step: Edit | None = None  # The selected step with its inputs, once they are rebuilt.
        self._rebuilder = Worker(self.native, self.status.note, "Running the earlier steps")
        self._finder = OriginalFinder(self.native, self.workspace, self.status)
        self._looked_for: Callable[[], Layer | None] = lambda: None
        self.settings, self._placer = StepSettings(self.live.refresh), StepPlacer(self)
        steps = widgets.Select(name="steps", label="", tooltip="Select a step to see or change it.")
        self.steps = steps.native
        self.steps.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.steps.setMaximumHeight(_VISIBLE_STEPS * self.steps.fontMetrics().height())
        again = "Run this step with these settings, and all steps after it."
        shown = [
            LayerChoice(self.viewer, _LAYER),
            controls.all_channels(),
            steps,
            self.undo_buttons(),
            controls.preview("Show this step", "Show the image as the selected step left it."),
            *self._placer.rows,
            self.settings.panel,
            controls.row(
                self.button("apply", "Run again", again, self.run_again),
                self.button("remove", "Remove step", "Run the rest without it.", self.remove_step),
                self.cancel_button(),
            ),
        ]
        save = "With all its channels, its pixel size and this history."
        shown.append(self.button("save_image", "Save image", save, self.save_image))
        self.lay_out([*shown, *RecipeActions(self, self.recipe).rows()], [])
        self.follow_preview_and_apply()
        self._placer.select(None)
        self.viewer.layers.events.removed.connect(self._placer.layers_changed)
        self.steps.currentRowChanged.connect(self._select)
        self.main_choice.changed.connect(self.list_steps)
        self.controls["preview"].changed.connect(self._show_step)
        self.workspace.events.changed.connect(self.list_steps)
        self.viewer.layers.selection.events.active.connect(self.follow_selection)
        for layer in (*self.viewer.layers, self.viewer.layers.selection.active):
            if layer is not None and KEY in layer.metadata:
                self.main_choice.prefer(layer)
        self.list_steps()

    @property
    def settled(self) -> bool:
        return not self.activity.busy and super().settled

    def recipe(self) -> Described:
        """The chosen layer's recipe."""
        if not self._entries:
            raise ValueError("Choose a layer that was made by an edit.")
        return self._recipe, f"the recipe of {self.main_choice.value.name!r}"

    def follow_selection(self, event: Any) -> None:
        if not self.in_editor and event.value is not None and KEY in event.value.metadata:
            self.main_choice.prefer(event.value)

    def list_steps(self, *_: Any) -> None:
        """Bring the list up to date with the layer's recipe."""
        layer = self.main_choice.value
        self.show_what_applies()
        recipe = None if layer is None else layer.metadata.get(KEY)
        if recipe is self._recipe and recipe is not None:
            return
        count, row = self.steps.count(), self.steps.currentRow()
        self._recipe, self._entries = recipe, []
        note: Any = (
            "This image has not been edited yet." if layer else "Open an image, and edit it."
        )
        try:
            if recipe is not None:
                if not self.workspace.may_change(layer):
                    check_recipe(recipe, replayable=False)
                self._entries, note = history.entries_of(recipe), ""
        except ValueError as error:
            note = error
        self.steps.clear()
        for number, index in enumerate(history.edit_indices(self._entries), 1):
            entry = self._entries[index]
            self.steps.addItem(f"{number}. {step_title(entry)}")
            self.steps.item(number - 1).setToolTip(without_markup(settings_in_words(entry)))
        self.steps.setCurrentRow(row if count == self.steps.count() else self.steps.count() - 1)
        self.status.note(note)

    def previewed(self) -> list[Edit]:
        if self._step is None:
            raise ValueError("Running the earlier steps…" if self._entries else "There is no step.")
        return [step_preview(self._step, self.main_choice.value, self._changes())]

    def run_again(self) -> None:
        """Give the selected step the settings that show, and run it and all that follow."""
        changes = self._changes()

        def changed(recipe: Recipe, index: int) -> Recipe:
            parameters = history.entries_of(recipe)[index]["parameters"] | changes
            kept = {name: value for name, value in parameters.items() if value is not None}
            return history.with_settings(recipe, index, kept)

        self._revise("change", changed)

    def remove_step(self) -> None:
        """Run the history without the selected step."""
        self._revise("remove", history.without_step)

    def activate(self) -> None:
        self._placer.take_in_hand()
        if (layer := self.main_choice.value) is not None and layer is not self._looked_for():
            self._looked_for = weakref.ref(layer)
            self.attempt(lambda: self._finder.fetch(self.workspace.channels(layer)))

    def shut_down(self) -> None:
        super().shut_down()
        self._rebuilder.cancel()

    @property
    def _index(self) -> int:
        """The index of the selected step's entry. Without a recipe this raises a ValueError."""
        self.recipe()
        return history.edit_indices(self._entries)[self.steps.currentRow()]

    def _changes(self) -> dict[str, Any]:
        return self.settings.changes() | self._placer.changes()

    def _select(self, row: int) -> None:
        entry = self._entries[self._index] if row >= 0 and self._entries else None
        self.settings.show(entry)
        self._placer.select(entry)
        self._rebuild()

    def _show_step(self, shown: bool) -> None:
        self._rebuild()
        if shown and self._entries:
            self.attempt(lambda: self._finder.fetch([self.main_choice.value], self._rebuild))

    def _rebuild(self, *_: Any) -> None:
        """Make the selected step's inputs again, if it is to show."""
        self._step = None
        self._placer.set_step(None)
        self._rebuilder.cancel()
        self.live.data_replaced()
        if not (self.controls["preview"].value and self._entries and self.steps.currentRow() >= 0):
            return
        recipe, row, layers = self._recipe, self.steps.currentRow(), list(self.viewer.layers)

        def work(report: Any) -> Edit:
            entries = history.entries_of(upgraded(recipe))
            until = history.ancestry(entries, history.edit_indices(entries)[row])
            return Replay(history.as_recipe(until), layers, by_name=False).last_step(device, report)

        def done(step: Edit) -> None:
            self._step = step
            self._placer.set_step(step)
            self.live.data_replaced()

        device = self.device
        self._rebuilder.submit(work, done)

    def _revise(self, verb: str, change: Callable[[Recipe, int], Recipe]) -> None:
        """Change the step in each chosen channel that has it, and replay."""
        row, wanted = self.steps.currentRow(), _step_signature(self._entries[self._index])
        layers, recipes = self.chosen_channels(), []
        for layer in layers:
            recipe = upgraded(layer.metadata[KEY]) if KEY in layer.metadata else None
            entries = history.entries_of(recipe) if recipe else []
            own = history.edit_indices(entries)[row : row + 1]
            is_main = layer is self.main_choice.value
            if not (recipe and own and (is_main or _step_signature(entries[own[0]]) == wanted)):
                raise ValueError(f"{layer.name!r} has no such step; untick “All channels”.")
            recipes.append(change(recipe, own[0]))

        def keep(outcomes: list[Outcome]) -> list[Layer]:
            self.stop_preview()
            revised = list(zip(layers, outcomes, strict=True))
            return self.workspace.revise(f"{verb} step {row + 1}", revised)

        def start() -> None:
            replays = [Replay(each, self.viewer.layers, by_name=False) for each in recipes]
            self.applier.start(replays, keep, self.device)

        self._finder.fetch(layers, start)


def _step_signature(edit: Entry) -> str:
    """What a step has in common with the same step on another channel."""
    return json.dumps([edit["operation"], edit.get("region")])
