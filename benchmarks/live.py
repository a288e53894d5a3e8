"""Live editing in a real viewer: the delay of a preview, holds of the GUI thread, and memory."""

import itertools
import os
import shutil
import statistics
import subprocess
import sys
import time

import napari
import numpy as np
import psutil
from qtpy.QtCore import QEventLoop, Qt, QTimer

import napari_gfc as gfc
from benchmarks import answers, checks

SHAPE, CUT_OUT = (801, 1200), (200, 300)
MOVES = 15


def wait(until):
    """Run Qt's loop until a condition holds. Returns the gaps between its ticks, in ms."""
    loop, timer, ticks = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick():
        ticks.append(time.perf_counter())
        if until():
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(tick)
    timer.start(2)
    loop.exec()
    timer.stop()
    return np.diff(ticks) * 1e3


def pause(seconds):
    """Let Qt run."""
    end = time.perf_counter() + seconds
    wait(lambda: time.perf_counter() > end)


def open_widget(viewer, name):
    """As from the Plugins menu."""
    return viewer.window.add_plugin_dock_widget("napari-gfc", name)[1]


def opening(viewer):
    """The first widget of a session, while torch loads behind it."""
    assert "torch" not in sys.modules
    start = time.perf_counter()
    widget = open_widget(viewer, "Threshold gradient")
    shown = time.perf_counter() - start
    gaps = wait(lambda: widget.controls["device"].value.startswith("Runs"))
    print(f"The first widget opens in {shown * 1e3:.0f} ms.")
    print(
        f"torch loads behind it for {gaps.sum() / 1e3:.1f} s; the window answers every "
        f"{np.median(gaps):.0f} ms, and at worst after {gaps.max():.0f} ms.\n"
    )
    viewer.window.remove_dock_widget("all")


def follow(title, viewer, widget, move, bare, check):
    """Time ``move(i)`` until the preview has new data, in turns with the function ``bare(i)``.

    Each preview must equal the function's result, and the last must pass ``check(preview)``.
    """
    from benchmarks.timing import stopwatch

    widget.controls["preview"].value = True
    wait(lambda: widget.live.settled)
    pause(0.5)
    arrivals, delays, alone, holds = [], [], [], []
    widget.live.layer.events.set_data.connect(lambda _: arrivals.append(time.perf_counter()))
    for i in range(1, MOVES + 1):
        arrivals.clear()
        start = time.perf_counter()
        move(i)
        moving = time.perf_counter() - start
        gaps = wait(lambda: widget.live.settled)
        delays.append((arrivals[-1] - start) * 1e3)
        holds.append(max(moving * 1e3, *gaps))
        pause(0.05)
        checks.require_equal(title, widget.live.layer.data, bare(i))
        alone.append(stopwatch(lambda i=i: bare(i)) * 1e3)
        pause(0.02)
    check(widget.live.layer.data)
    delay, function = statistics.median(delays), statistics.median(alone)
    limit = 2 * function + 20
    verdicts = checks.judged(delay, most=limit), checks.judged(max(holds), below=50)
    print(f"{title:22}{function:10.1f}{delay:10.1f}{limit:10.1f}{max(holds):14.1f}", end="")
    print("".join(f"  {each}" for each in verdicts if each.endswith("MISSED")))
    viewer.window.remove_dock_widget("all")


def latency(viewer):
    """Two sliders and a drag."""
    from skimage import data

    from benchmarks.timing import ellipse, photograph

    image, whole = photograph(SHAPE), {"value_range": (0, 255), "method": "stable"}
    viewer.add_image(image)
    print(f"{SHAPE} RGB, in ms{'function':>9}{'preview':>10}{'limit':>10}{'longest hold':>14}")

    def slide(title, name, control, bare, check):
        widget = open_widget(viewer, name)

        def move(i):
            widget.controls[control].value = 0.15 + i / 100

        def checked(preview):
            check(title, preview, widget.controls[control].value)

        widget.controls["method"].value = "stable"
        follow(title, viewer, widget, move, lambda _: bare(widget.controls[control].value), checked)

    slide(
        "threshold slider",
        "Threshold gradient",
        "threshold",
        lambda t: gfc.threshold_gradient(image, t, detail="auto", **whole),
        lambda title, preview, t: checks.require_thresholded(title, preview, image, t, span=255),
    )
    edges = gfc.detect_edges(image)
    slide(
        "edge weight slider",
        "Merge edges (GDM)",
        "alpha",
        lambda a: gfc.merge_edges(image, edges, a, detail="auto", **whole),
        lambda title, preview, a: checks.require_merged(title, preview, image, edges, a),
    )

    source, mask = photograph(CUT_OUT, data.astronaut), ellipse(CUT_OUT)
    viewer.add_image(source)
    viewer.add_labels(mask.astype(np.uint8))

    def drag(i):  # What napari's transform tool does on each move of the mouse.
        viewer.layers["cut-out"].affine = [[1, 0, 15 * i + 0.3], [0, 1, 25 * i - 0.2], [0, 0, 1]]

    for title, keep in ((f"drag of {CUT_OUT}", 0), ("with Keep colour", 1)):
        widget = open_widget(viewer, "Blend")
        widget.controls["keep_colour"].value = keep
        widget.pick_up()

        def bare(i, keep=keep):
            return gfc.blend(image, source, mask, offset=(15 * i, 25 * i), keep_colour=keep)

        def check(preview, title=title, keep=keep):
            """With Keep colour, each pixel lies between the plain blend and the plain paste."""
            corner = 15 * MOVES, 25 * MOVES
            blended = answers.blended(image, source, mask, corner)
            pasted = blended.copy()
            if keep:
                pasted[*map(slice, corner, np.add(corner, CUT_OUT))][mask] = source[mask]
            ends = np.minimum(blended, pasted), np.maximum(blended, pasted)
            checks.require_equal(title, preview, np.clip(preview, *ends))

        follow(title, viewer, widget, drag, bare, check)
    viewer.layers.clear()


def memory(viewer):
    """200 previews, each of a shape that has not been seen before."""
    from benchmarks.timing import photograph

    image, process = photograph(SHAPE), psutil.Process()
    layer = viewer.add_image(image)
    widget = open_widget(viewer, "Threshold gradient")
    widget.controls["preview"].value = True
    sides = np.random.default_rng(0).permutation(
        list(itertools.product(range(500, 801, 15), range(800, 1200, 37)))
    )
    print(f"\n{'previews':>8}{'process, MB':>14}{'kernel cache, MB':>19}")
    for count, (rows, columns) in enumerate(sides[:200], 1):
        layer.data = image[:rows, :columns]
        wait(lambda: widget.live.settled)
        assert widget.live.layer.data.shape[:2] == (rows, columns)
        if count % 40 == 0:
            held, cached = process.memory_info().rss / 1e6, gfc.cache_info().bytes / 1e6
            print(f"{count:8}{held:14.0f}{cached:19.1f}")
    print(f"The cache holds at most {gfc.cache_info().max_bytes / 1e6:.0f} MB.")


if __name__ == "__main__":
    if sys.platform == "linux" and not os.environ.get("DISPLAY") and shutil.which("xvfb-run"):
        sys.exit(subprocess.call(["xvfb-run", "-a", sys.executable, "-m", "benchmarks.live"]))
    # Hidden, so that drawing the canvas, which without a GPU takes both cores, is not counted.
    viewer = napari.Viewer(show=False)
    pause(0.5)
    opening(viewer)
    latency(viewer)
    memory(viewer)
    viewer.close()
    checks.exit_if_missed()
