import contextlib
import gc
import threading
import weakref

import napari
import pytest
from napari.settings import get_settings
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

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
