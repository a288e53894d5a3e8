import threading

import pytest
from napari.utils.notifications import notification_manager
from npe2 import PluginManager

from napari_gfc.layers import calls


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


@pytest.fixture
def viewer(make_napari_viewer):
    PluginManager.instance().discover()
    return make_napari_viewer(strict_qt="raise")


@pytest.fixture
def drive(viewer, qtbot):
    drivers = []

    def drive(name):
        drivers.append(Driver(viewer, qtbot, name))
        return drivers[-1]

    yield drive
    for driver in drivers:  # pytest keeps a test's arguments until after the check for leaks.
        vars(driver).clear()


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
