"""Saving, replaying and copying recipes."""

from collections.abc import Callable
from typing import Any

from qtpy.QtWidgets import QApplication, QFileDialog, QWidget

from napari_gfc.layers.calls import Call
from napari_gfc.recipes.format import KEY, Recipe, as_python, load_recipe, save_recipe

_FILTER = "Recipes (*.json)"


class RecipeActions:
    """Each acts on the selected result, or else on the widget's settings, and says what it did."""

    def __init__(
        self,
        parent: QWidget,
        viewer: Any,
        make_call: Callable[[], Call],
        start: Callable[[Call], None],
    ) -> None:
        self._parent, self._viewer, self._make_call, self._start = parent, viewer, make_call, start

    def buttons(self) -> list[tuple[str, str, str, Callable[[], str | None]]]:
        """The name, text, tooltip and action of each."""
        return [
            ("save", "Save recipe", "Of the selected result, or of these settings.", self.save),
            ("replay", "Replay", "Run a saved recipe on the layers that it names.", self.replay),
            ("copy", "Copy as Python", "A script that does the same.", self.copy),
        ]

    def _recipe(self) -> tuple[Recipe, str]:
        active = self._viewer.layers.selection.active
        if active is not None and KEY in active.metadata:
            return active.metadata[KEY], f"the recipe of {active.name!r}"
        return self._make_call().recipe(), "these settings"

    def save(self) -> str:
        recipe, what = self._recipe()
        path, _ = QFileDialog.getSaveFileName(self._parent, "Save recipe", "recipe.json", _FILTER)
        if path:
            save_recipe(recipe, path, overwrite=True)  # The dialog has asked.
        return path and f"Saved {what} to {path}."

    def replay(self) -> None:
        path, _ = QFileDialog.getOpenFileName(self._parent, "Replay recipe", "", _FILTER)
        if path:
            self._start(Call.from_recipe(load_recipe(path), self._viewer))

    def copy(self) -> str:
        recipe, what = self._recipe()
        if clipboard := QApplication.clipboard():
            clipboard.setText(as_python(recipe))
        return f"Copied {what} as Python."
