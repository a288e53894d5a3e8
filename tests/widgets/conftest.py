import contextlib
import gc
import threading
import weakref

import napari
import pytest
from napari.settings import get_settings
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QFileDialog
from widgets.mouse import click

from napari_gfc.layers import calls
from napari_gfc.layers.workspace import Workspace


class Driver:
    """Works a widget as a user would."""

    def __init__(self, viewer, qtbot, name):
        self.viewer, self.qtbot = viewer, qtbot
        self.dock, self.widget = viewer.window.add_plugin_dock_widget("napari-gfc", name)

    def __getitem__(self, name):
        return self.widget.controls[name].value

    def set(self, **values):
        for name, value in values.items():
            self.widget.controls[name].value = value
        return self

    def press(self, name):
        self.widget.controls[name].native.click()

    def finish(self):
        self.qtbot.waitUntil(lambda: self.widget.controls["apply"].enabled, timeout=120_000)
        assert self.widget.controls["progress"].native.isHidden()

    def apply(self, button="apply"):
        """The one layer that the button adds."""
        before = list(self.viewer.layers)
        self.press(button)
        self.finish()
        added = [layer for layer in self.viewer.layers if layer not in before]
        assert len(added) == 1, self["status"]
        return added[0]

    def preview(self, **values):
        """The preview layer, once it has caught up."""
        self.set(preview=True, **values)
        self.qtbot.waitUntil(lambda: self.widget.live.settled, timeout=120_000)
        return self.widget.live.layer


@pytest.fixture(scope="module")
def shared_viewer(qapp):
    """A real viewer takes seconds to make, so tests that leave it hidden share one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(get_settings()), "save", lambda *_, **__: None)  # They are the user's.
        viewer = napari.Viewer(show=False)
        gc.freeze()  # The search for leaks need not go through napari and torch.
        yield viewer
        gc.unfreeze()
        viewer.close()


@pytest.fixture
def viewer(shared_viewer, request):
    if "own_viewer" in request.fixturenames:
        yield request.getfixturevalue("own_viewer")
        return
    yield shared_viewer
    shared_viewer.layers.clear()


@pytest.fixture
def own_viewer(shared_viewer):
    """A viewer on the screen, which the test may close."""
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    yield viewer
    with contextlib.suppress(RuntimeError):
        viewer.close()


def loose_controls():
    return sum(hasattr(each, "_magic_widget") for each in QApplication.topLevelWidgets())


@pytest.fixture
def drive(viewer, qtbot):
    """Opens widgets. Afterwards it closes them, and sees that nothing of them is left."""
    drivers, widgets, before = [], weakref.WeakSet(), loose_controls()

    def drive(name):
        drivers.append(Driver(viewer, qtbot, name))
        widgets.update([drivers[-1].widget.live, drivers[-1].widget.panel])
        return drivers[-1]

    def all_gone():
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        gc.collect()
        assert not widgets
        assert loose_controls() <= before

    yield drive
    for driver in drivers:
        with contextlib.suppress(RuntimeError, AttributeError):  # It is closed already.
            driver.dock.destroyOnClose()
        vars(driver).clear()
    qtbot.waitUntil(all_gone, timeout=15_000)


@pytest.fixture
def notices(monkeypatch):
    """The texts of napari's notifications."""
    texts = []
    monkeypatch.setattr(notification_manager, "dispatch", lambda note: texts.append(note.message))
    return texts


class Gate:
    """Holds every Apply in mid-run until it is opened."""

    def __init__(self, run):
        self._run, self.runs = run, 0
        self.reached, self.opened, self.ended = (threading.Event() for _ in range(3))

    def __call__(self, request, *, device, progress):
        self.runs += 1
        try:
            progress(1, 4)
            self.reached.set()
            assert self.opened.wait(60)
            return self._run(request, device=device, progress=progress)
        finally:
            self.ended.set()


@pytest.fixture
def gate(monkeypatch):
    monkeypatch.setattr(calls, "run", gate := Gate(calls.run))
    yield gate
    gate.opened.set()


class Hands:
    """Works the Editor as a user would, with clicks on what is in sight."""

    def __init__(self, viewer, qtbot):
        self.viewer, self._qtbot = viewer, qtbot
        self.dock, self.editor = viewer.window.add_plugin_dock_widget("napari-gfc", "Editor")

    def __getitem__(self, name):
        return self.editor.tool.controls[name]

    def choose(self, title):
        if title == "History":
            bar = self.editor.tabs.tabBar()
            click(bar, bar.tabRect(1).center())
        else:
            self.editor.tabs.setCurrentIndex(0)
            click(self.editor.tabs.toolbox.buttons[title])
        return self.done()

    def click(self, name):
        click(self[name].native)
        return self.done()

    def done(self):
        """Wait until all work has ended, and return what the Editor says."""
        self._qtbot.wait(1)
        self._qtbot.waitUntil(lambda: self.editor.settled, timeout=120_000)
        return self.editor.status.message.value

    def names(self):
        return [layer.name for layer in self.viewer.layers]

    def shown(self):
        return [layer.name for layer in self.viewer.layers if layer.visible]

    def close(self):
        with contextlib.suppress(RuntimeError, AttributeError):  # It is closed already.
            self.dock.destroyOnClose()
        self.dock = self.editor = None


@pytest.fixture
def open_editor(viewer, qtbot):
    """Opens Editors. Afterwards it closes them, and sees that nothing of them is left."""
    opened, editors = [], weakref.WeakSet()

    def open_editor(where=viewer):
        opened.append(Hands(where, qtbot))
        editors.add(opened[-1].editor)
        return opened[-1]

    def all_gone():
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        gc.collect()
        assert not editors

    yield open_editor
    for hands in opened:
        hands.close()
        workspace = Workspace.of(hands.viewer)
        workspace.tool, workspace.settings = "", {}
    qtbot.waitUntil(all_gone, timeout=15_000)


@pytest.fixture
def save_to(monkeypatch, tmp_path):
    """Answers the dialog for saving with its ``name``, or else with what the dialog suggests."""

    def answer(parent, title, suggested, kinds):
        answer.suggested.append(suggested)
        return str(tmp_path / answer.name) if answer.name else suggested, ""

    answer.name, answer.suggested, answer.folder = "", [], tmp_path
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", answer)
    return answer
