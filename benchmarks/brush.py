"""The healing brush in a real viewer: the time and the memory of a stroke, at 1 and at 12 MP."""

import os
import shutil
import statistics
import subprocess
import sys
import time
import tracemalloc

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

from benchmarks.checks import exit_if_missed, judged, require_nearer
from benchmarks.live import open_widget, pause, wait
from benchmarks.timing import photograph
from tests.widgets.mouse import send

SHAPES = {"1 MP": (866, 1155), "12 MP": (3024, 4032)}
TIMED, MANY, SIZE = 15, 200, 12
POINTS = np.random.default_rng(0).permutation(np.mgrid[200:600:25, 300:700:25].reshape(2, -1).T)


def _speck(point):
    return tuple(slice(start + 9, start + 12) for start in point)


class Retouching:
    """A photograph at 100 % in a window, with the brush in hand. Both sizes show the same part."""

    def __init__(self, viewer, image):
        self.viewer, self.clean, self.image, self._count = viewer, image, image.copy(), 0
        for point in POINTS:  # A speck of dust under each stroke.
            self.image[_speck(point)] ^= 128
        viewer.add_image(self.image)
        self.widget = open_widget(viewer, "Healing brush and patch")
        wait(lambda: self.widget.controls["device"].value.startswith("Runs"))
        self.widget.controls["size"].value = SIZE
        self.widget.take_up("brush")
        pause(0.5)
        viewer.scene.camera.center, viewer.scene.camera.zoom = (400, 500), 1
        for _ in range(3):  # The first copies the original, which is never changed.
            self.stroke()

    def stroke(self):
        """The seconds from pressing the button until the healed pixels have been drawn."""
        point, self._count = POINTS[self._count], self._count + 1
        count, start = len(self.widget.workspace.undoable), time.perf_counter()
        send(self.viewer, "Press", point)
        send(self.viewer, "Release", point + 20)
        wait(lambda: self.widget.settled)
        self.viewer.window._qt_viewer.canvas.native.repaint()
        seconds = time.perf_counter() - start
        assert len(self.widget.workspace.undoable) == count + 1
        healed, clean, dusty = (
            each[_speck(point)] for each in (self.viewer.layers[1].data, self.clean, self.image)
        )
        require_nearer("the healing brush", healed, clean, start=dusty, share=0.8)
        QApplication.processEvents()
        return seconds

    def end(self):
        """Close the widget and the image."""
        self.viewer.window.remove_dock_widget("all")
        self.viewer.layers.clear()


def measure(viewer):
    """Print the time of a stroke at each size, and then memory at the larger."""
    large = photograph(SHAPES["12 MP"])
    times = {name: [] for name in SHAPES}
    for name in [*SHAPES] * 2:
        rows, columns = SHAPES[name]
        user = Retouching(viewer, large[:rows, :columns].copy())
        times[name] += [user.stroke() for _ in range(TIMED)]
        user.end()
    small, big = (statistics.median(each) * 1e3 for each in times.values())
    print(f"A stroke takes {small:.0f} ms at 1 MP, and {big:.0f} ms at 12 MP.")
    print(f"  That is {big / small:.2f} times; {judged(big / small, most=2)}")

    user = Retouching(viewer, large)
    tracemalloc.start()  # It counts NumPy's arrays too.
    user.stroke()
    peak = tracemalloc.get_traced_memory()[1] / large.nbytes
    print(f"At its peak a stroke takes {peak:.3f} of the image's memory; {judged(peak, below=1)}")
    for _ in range(MANY - 1):
        user.stroke()
    held = tracemalloc.get_traced_memory()[0] / large.nbytes
    print(f"{MANY} strokes with their undo hold {held:.3f} of it; {judged(held, below=1)}")
    tracemalloc.stop()
    for _ in range(MANY + 2):
        user.widget.workspace.undo()
    changed = (viewer.layers[1].data != user.image).any(-1).sum()
    assert 0 < changed < 50 * SIZE, "undo did not leave just the first stroke"
    user.end()


if __name__ == "__main__":
    if sys.platform == "linux" and not os.environ.get("DISPLAY") and shutil.which("xvfb-run"):
        command = ["xvfb-run", "-a", "-s", "-screen 0 1600x1000x24", sys.executable]
        sys.exit(subprocess.call([*command, "-m", "benchmarks.brush"]))
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    measure(viewer)
    viewer.close()
    exit_if_missed()
