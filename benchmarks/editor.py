"""The Editor in a real viewer: how fast it opens, lazy planes, and memory over long sittings."""

import gc
import os
import shutil
import statistics
import subprocess
import sys
import time

import napari
import psutil
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

from benchmarks import checks
from benchmarks.live import open_widget, pause, wait

OPENINGS, SITTINGS, MOVES = 3, 15, 80
SEEDS = 5  # Sittings repeat after this many, so that the later ones load no new code.


def open_once(name):
    """Print the seconds from the menu's click until the first widget of a session is laid out."""
    viewer = napari.Viewer(show=False)
    pause(0.5)
    start = time.perf_counter()
    open_widget(viewer, name)
    QApplication.processEvents()
    print(time.perf_counter() - start, flush=True)
    os._exit(0)  # Without waiting for torch to load.


def opening():
    """Each in a new process, in turns."""
    times = {"Editor": [], "Threshold gradient": []}
    for name in [*times] * OPENINGS:
        command = [sys.executable, "-m", "benchmarks.editor", "--open", name]
        times[name].append(float(subprocess.check_output(command)))
    editor, widget = map(statistics.median, times.values())
    ratio = checks.judged(editor / widget, most=1)
    print(f"The Editor opens in {editor * 1e3:.0f} ms, and one widget in {widget * 1e3:.0f} ms.")
    print(f"The ratio, {editor / widget:.2f}, {ratio}")


def stepping(viewer):
    """The longest pause of the window while planes of a lazy result are computed."""
    import dask.array as da
    import numpy as np

    import napari_gfc as gfc
    from benchmarks.timing import photograph, stopwatch

    plane = photograph((1500, 2000))[..., 1]
    stack = np.stack([np.roll(plane, 50 * number, 0) for number in range(5)])
    viewer.add_image(da.from_array(stack, (1, -1, -1)), contrast_limits=(0, 255))
    editor = open_widget(viewer, "Editor")
    editor.choose("Flatten")
    editor.tool.controls["apply"].native.click()
    wait(lambda: editor.settled and viewer.layers[-1].loaded)
    result, pauses = viewer.layers[-1], []
    for index in (3, 4, 0):
        pauses.append(stopwatch(lambda index=index: viewer.dims.set_point(0, index)) * 1e3)
        pauses.extend(wait(lambda: result.loaded))
    start = time.perf_counter()
    expected = gfc.sparsify_gradient(stack[0], value_range=(0, 255))
    alone = (time.perf_counter() - start) * 1e3
    checks.require_equal("a lazy plane", result._slice.image.raw, expected)
    share = checks.judged(max(pauses) / alone, below=0.5)
    print(f"A lazy plane takes {alone:.0f} ms; the window's longest pause is {max(pauses):.0f} ms.")
    print(f"The ratio, {max(pauses) / alone:.2f}, {share}")
    viewer.window.remove_dock_widget("all")
    viewer.layers.clear()


def memory(viewer):
    """Sittings of random moves. What is alive after each must not grow."""
    from napari.layers import Layer

    import napari_gfc as gfc
    from napari_gfc.layers.workspace import Workspace
    from tests.widgets.monkey import Monkey

    print(f"\n{'sitting':>8}{'process, MB':>13}{'kernels, MB':>13}{'layers':>8}{'Qt widgets':>12}")
    rows = []
    for seed in range(SITTINGS):
        monkey = Monkey(viewer, seed % SEEDS)
        monkey.play(MOVES)
        monkey.close()
        viewer.layers.clear()
        workspace = Workspace.of(viewer)
        workspace.forget()
        workspace.tool, workspace.settings = "", {}
        for _ in range(3):
            pause(0.05)
            QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
            gc.collect()
        layers = sum(issubclass(type(each), Layer) for each in gc.get_objects())
        held = psutil.Process().memory_info().rss / 1e6
        rows.append((held, gfc.cache_info().bytes / 1e6, layers, len(QApplication.allWidgets())))
        print("{:8}{:13.0f}{:13.1f}{:8}{:12}".format(seed + 1, *rows[-1]), flush=True)
    growth = (rows[-1][0] - rows[SEEDS - 1][0]) / (SITTINGS - SEEDS)
    print(f"{growth:.1f} MB for each repeated sitting, which {checks.judged(growth, most=10)}")
    left = rows[-1][2] + rows[-1][3] - rows[0][3]
    print(f"{left} layers and widgets are left, which {checks.judged(left, most=0)}")


if __name__ == "__main__":
    if sys.platform == "linux" and not os.environ.get("DISPLAY") and shutil.which("xvfb-run"):
        sys.exit(subprocess.call(["xvfb-run", "-a", sys.executable, "-m", "benchmarks.editor"]))
    if sys.argv[1:2] == ["--open"]:
        open_once(sys.argv[2])
    opening()
    viewer = napari.Viewer(show=False)
    stepping(viewer)
    memory(viewer)
    viewer.close()
    checks.exit_if_missed()
