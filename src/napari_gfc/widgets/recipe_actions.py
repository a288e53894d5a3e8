"""Saving, replaying and copying recipes."""

from collections.abc import Callable
from typing import Any

from napari.layers import Layer
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_gfc.layers.calls import Outcome
from napari_gfc.layers.replaying import Replay
from napari_gfc.recipes.describing import as_methods, as_python
from napari_gfc.recipes.format import Recipe, load_recipes, save_recipe
from napari_gfc.widgets import controls
from napari_gfc.widgets.dock import Dock

_FILTER = "Recipes (*.json)"
_WITH_RECIPES = (
    "Recipes, and images saved with theirs (*.json *.tif *.tiff *.png *.jpg *.jpeg *.webp *.exr)"
)

Described = tuple[Recipe, str]
"""A recipe, and the words for what it is the recipe of."""


class RecipeActions:
    """The buttons for recipes. Each acts on what ``recipe()`` gives, and says what it did."""

    def __init__(self, dock: Dock, recipe: Callable[[], Described]) -> None:
        self._dock, self._recipe = dock, recipe

    def rows(self) -> list[Any]:
        """The buttons, in pairs."""
        button = self._dock.button
        return [
            controls.row(
                button("save", "Save recipe", "With every step, mask and stroke.", self.save),
                button("replay", "Replay", "Run a saved history on the layers here.", self.replay),
            ),
            controls.row(
                button("copy", "Copy as Python", "A script that does the same.", self.copy),
                button("methods", "Copy as methods", "A paragraph for a paper.", self.methods),
            ),
        ]

    def save(self) -> str:
        recipe, what = self._recipe()
        parent = self._dock.native
        path, _ = QFileDialog.getSaveFileName(parent, "Save recipe", "recipe.json", _FILTER)
        if path:
            save_recipe(recipe, path, overwrite=True)  # The dialog has asked.
        return path and f"Saved {what} to {path}."

    def replay(self) -> None:
        dock = self._dock
        path, _ = QFileDialog.getOpenFileName(dock.native, "Replay recipe", "", _WITH_RECIPES)
        if path:
            replays = [Replay(each, dock.viewer.layers) for each in load_recipes(path) if each]
            dock.applier.start(replays, self._keep, dock.device)

    def _keep(self, outcomes: list[Outcome]) -> list[Layer]:
        self._dock.stop_preview()
        return self._dock.workspace.keep("replay", outcomes, in_place=False)

    def copy(self) -> str:
        return self._to_clipboard(as_python, "Python")

    def methods(self) -> str:
        return self._to_clipboard(as_methods, "a paragraph")

    def _to_clipboard(self, describe: Callable[[Recipe], str], form: str) -> str:
        recipe, what = self._recipe()
        if clipboard := QApplication.clipboard():
            clipboard.setText(describe(recipe))
        return f"Copied {what} as {form}."
