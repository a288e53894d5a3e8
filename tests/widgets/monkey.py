"""A user who works the Editor at random, and seldom waits."""

import random

import numpy as np
from magicgui import widgets
from napari.layers import Labels
from qtpy.QtTest import QTest
from skimage import data

from napari_gfc.layers.strokes import Area

_NEEDS_A_DIALOG = ("save", "replay", "save_findings")


class Monkey:
    def __init__(self, viewer, seed):
        self.viewer, self.random = viewer, random.Random(seed)
        self.log = []
        self.dock = self.editor = None
        self.open_editor()
        self.open_image()
        self.editor.choose("Threshold gradient")

    def play(self, moves):
        weights = {
            self.choose_tool: 4,
            self.apply: 7,
            self.change_a_setting: 4,
            self.press_a_button: 3,
            self.paint: 4,
            self.press_in_the_header: 5,
            self.cancel: 1,
            self.select_layer: 2,
            self.rename_layer: 1,
            self.delete_layer: 1,
            self.open_image: 1,
            self.open_editor: 0.5,
            self.wait: 8,
        }
        for move in self.random.choices(list(weights), list(weights.values()), k=moves):
            self.log.append(move.__name__)
            move()
            QTest.qWait(self.random.choice([0, 0, 1, 5]))
        self.wait()

    def close(self):
        self.dock.destroyOnClose()
        self.dock = self.editor = None

    def open_editor(self):
        if self.dock is not None:
            self.close()
        self.dock, self.editor = self.viewer.window.add_plugin_dock_widget("napari-gfc", "Editor")

    def open_image(self):
        corner = self.random.randrange(300)
        photo = data.astronaut()[corner : corner + 96 : 2, corner : corner + 128 : 2].copy()
        if self.random.random() < 0.5:
            self.viewer.add_image(photo, name="photo")
        else:
            self.viewer.add_image(np.stack([photo[..., :2]] * 3).astype(np.uint16), channel_axis=-1)

    def choose_tool(self):
        titles = [*self.editor.tabs.toolbox.tools, "History", "History"]
        self.log.append(title := self.random.choice(titles))
        self.editor.choose(title)

    def apply(self):
        for button in self._controls(widgets.PushButton):
            if button.name == "apply":
                button.native.click()

    def change_a_setting(self):
        kinds = widgets.FloatSlider, widgets.ComboBox, widgets.CheckBox
        for control in self._any_of(self._controls(kinds)):
            self.log.append(control.name)
            if isinstance(control, widgets.CheckBox):
                control.native.click()
            elif isinstance(control, widgets.FloatSlider):
                control.value = self.random.uniform(control.min, control.max)
            elif control.choices:
                control.value = self.random.choice(control.choices)

    def press_a_button(self):
        buttons = [e for e in self._controls(widgets.PushButton) if e.name not in _NEEDS_A_DIALOG]
        for button in self._any_of(buttons):
            self.log.append(button.name)
            button.native.click()

    def paint(self):
        layer, tool = self.viewer.layers.selection.active, self.editor.tool
        y, x = self.random.randrange(40), self.random.randrange(56)
        if isinstance(layer, Labels):
            layer.brush_size = 12
            layer.paint((*[1] * (layer.ndim - 2), y, x), 1)
        elif getattr(tool, "tool", None) and (image := self.editor.image) and image.ndim < 4:
            box = (*[slice(1, 2)] * (image.ndim - 2), slice(y, y + 4), slice(x, x + 4))
            if tuple(image.level_shapes[0][: image.ndim][-2:]) == (48, 64):
                tool.heal(Area(box, np.ones((4, 4), bool), (image.ndim - 2, image.ndim - 1)))

    def press_in_the_header(self):
        header = self.editor.header
        buttons = header.undo, header.undo, header.redo, header.before, header.all_channels.native
        self.log.append((button := self.random.choice(buttons)).text())
        button.click()

    def cancel(self):
        self.editor.footer.cancel.click()

    def select_layer(self):
        for layer in self._any_of(self.viewer.layers):
            self.viewer.layers.selection.active = layer

    def rename_layer(self):
        for layer in self._any_of(self.viewer.layers):
            layer.name = self.random.choice(["photo", "<b>x", "preview", "photo edited"])

    def delete_layer(self):
        for layer in self._any_of(self.viewer.layers):
            self.viewer.layers.remove(layer)

    def wait(self):
        for _ in range(12_000):
            QTest.qWait(10)
            if self.editor.settled and not self.editor.workspace.is_busy:
                return
        raise TimeoutError(f"the Editor never settled after {self.log[-9:]}")

    def _controls(self, kinds):
        tool, page = self.editor.tool, self.editor.tabs.page
        every = () if tool is None else tool.controls.values()
        return [e for e in every if isinstance(e, kinds) and e.native.isVisibleTo(page)]

    def _any_of(self, things):
        return self.random.sample(list(things), min(len(things), 1))
