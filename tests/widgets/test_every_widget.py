import subprocess
import sys

import numpy as np
import pytest
from layers.counting import Counting
from magicgui.widgets import Label, ProgressBar
from numpy.testing import assert_allclose
from qtpy.QtWidgets import QApplication
from skimage import data

import napari_gfc as gfc

PLACE = {"scale": (2, 2), "translate": (5, -7), "rotate": 30, "units": ("um", "um")}
PHOTO = data.astronaut()[20:260:2, 120:360:2]
GREY, SOURCE = data.moon()[:120, :120], data.coffee()[:120, :120]
MASK = np.pad(np.ones((30, 40), np.uint8), ((34, 56), (25, 55)))
AROUND_FACE = np.pad(np.ones((85, 80), np.uint8), ((4, 31), (14, 26)))
MOSAIC = GREY * np.kron([[1, 1.3, 0.8], [0.7, 1.1, 1.4], [1.2, 0.8, 1]], np.ones((40, 40)))
STACK = GREY * np.random.default_rng(0).uniform(0.7, 1.3, (12, 1, 1))
PATH = np.array([(20.0, 10), (60, 70), (50, 110)])
RANGE = {"value_range": (0, 255)}

# A widget's main image, its other layers, its settings, and what it should make of them.
CASES = {
    "Blend": (
        PHOTO,
        {"source": SOURCE, "mask": MASK},
        {"mode": "mixed"},
        lambda: gfc.blend(PHOTO, SOURCE, MASK, mode="mixed"),
    ),
    "Threshold gradient": (
        PHOTO,
        {},
        {"threshold": 0.25, "reach": 20},
        lambda: gfc.threshold_gradient(PHOTO, 0.25, reach=20, method="adaptive"),
    ),
    "Merge edges (GDM)": (
        PHOTO,
        {},
        {"alpha": 0.75, "paint": True},
        lambda: gfc.merge_edges(PHOTO, alpha=0.75, paint=True, method="adaptive"),
    ),
    "Sparsify gradient (L0)": (
        PHOTO,
        {},
        {"strength": 0.05},
        lambda: gfc.sparsify_gradient(PHOTO, 0.05, **RANGE),
    ),
    "Heal": (PHOTO, {"mask": MASK}, {}, lambda: gfc.heal(PHOTO, MASK, fill="texture")),
    "Cut out": (PHOTO, {"mask": AROUND_FACE}, {}, lambda: gfc.cut_out(PHOTO, AROUND_FACE)),
    "Tone": (PHOTO, {}, {"shadows": 0}, lambda: gfc.adjust_tone(PHOTO, shadows=0)),
    "Diffusion curves": (
        PHOTO,
        {"curves": PATH},
        {},
        lambda: gfc.diffuse_curves((120, 120), [(PATH, (1, 0, 0), (0, 0, 1))]),
    ),
    "Remove seams": (MOSAIC, {}, {"pitch": 40}, lambda: gfc.remove_seams(MOSAIC, 40)),
    "Remove stripes": (STACK, {}, {"angle": 90}, lambda: gfc.remove_stripes(STACK, angle=90)),
    "Apply correction": (STACK, {}, {"dark_level": 3}, lambda: gfc.apply_correction(STACK, dark=3)),
    "Deflicker": (STACK, {}, {"smoothing": 1.5}, lambda: gfc.deflicker(STACK, smoothing=1.5)),
    "Integrate": (
        MOSAIC / 100,
        {"slope_x": GREY / 100},
        {"flip_x": True},
        lambda: gfc.integrate_slopes(MOSAIC / 100, -(GREY / 100), spacing=2),
    ),
}


def add_case(viewer, name, multiscale):
    image, others, settings, _ = CASES[name]
    place, small = PLACE, np.zeros_like(image[::2, ::2])
    if image is STACK:
        small = np.zeros_like(image[:, ::2, ::2])
        place = PLACE | {"scale": (1, 2, 2), "translate": (3, 5, -7), "units": ("s", "um", "um")}
    main = viewer.add_image(
        [image, small] if multiscale else image, contrast_limits=(0, 255), **place
    )
    for role, values in others.items():
        if role == "curves":
            viewer.add_shapes(
                [values], shape_type="path", edge_color="red", face_color="blue", **PLACE
            )
            settings = {"shape": main}
        else:
            (viewer.add_labels if role == "mask" else viewer.add_image)(values, **PLACE)
    return main, settings


@pytest.mark.parametrize("name", CASES)
def test_preview_and_apply_give_the_functions_pixels_over_the_input(name, viewer, drive):
    expected = CASES[name][3]()
    tolerance = 1 if expected.dtype == np.uint8 else 1e-3
    driver = drive(name)
    for multiscale in (False, True):
        main, settings = add_case(viewer, name, multiscale)
        inputs, plane = list(viewer.layers), []
        if main.ndim == 3:
            viewer.dims.set_point(0, 3 + 7)
            plane = [7]
        preview = driver.preview(**settings)
        assert preview is not None, driver["note"]
        if name == "Cut out":  # It shows the object on a chequerboard.
            assert_allclose(preview.data[expected == 1, :3], PHOTO[expected == 1])
        else:
            assert_allclose(preview.data, expected[7:8] if plane else expected, atol=tolerance)
        assert_allclose(
            preview.data_to_world([0] * len(plane) + [9, 4]), main.data_to_world([*plane, 9, 4])
        )
        result = driver.apply()
        assert list(viewer.layers) == [*inputs, result]
        assert result.multiscale == (multiscale and name != "Diffusion curves")
        assert_allclose(
            result.data[0] if result.multiscale else result.data, expected, atol=tolerance
        )
        assert_allclose(result.data_to_world([*plane, 9, 4]), main.data_to_world([*plane, 9, 4]))
        assert result.units == main.units == viewer.layers.units
        viewer.layers.clear()


def test_without_layers_every_widget_says_what_is_missing(viewer, drive, notices):
    for name in CASES:
        driver = drive(name)
        assert driver.preview() is None
        assert driver["note"].startswith("Open or choose a layer for")
        driver.press("apply")
        assert notices.pop() == driver["status"] == driver["note"]
        for button in {"new_mask", "pick_up", "add_edges", "find_tiles", "copy"} & set(
            driver.widget.controls
        ):
            driver.press(button)
            assert notices.pop().startswith("Open ")
    assert not viewer.layers


def test_all_widgets_fit_a_small_window_and_explain_every_control(own_viewer, viewer, drive, qtbot):
    viewer.add_image(PHOTO, name="a very long name " * 20)
    for name in CASES:
        driver = drive(name)
        panel = driver.widget.panel
        panel.more.click()
        qtbot.waitUntil(lambda d=driver: d["device"].startswith("Runs on the"), timeout=120_000)
        qtbot.wait(30)
        assert panel.widget().sizeHint().height() < 700
        assert panel.widget().width() <= panel.viewport().width() < 420
        for control in driver.widget.controls.values():
            assert control.tooltip or isinstance(control, Label | ProgressBar)
        assert viewer.window.geometry()[2:] == (1280, 800)


def test_opening_a_widget_reads_no_chunk(viewer, drive):
    counted = Counting(STACK, (1, 60, 60))
    viewer.add_image(counted.lazy, contrast_limits=(0, 255))
    counted.reads.clear()
    for name in CASES:
        drive(name)
    QApplication.processEvents()
    assert not counted.reads


FIRST_IMPORT = """
import sys, threading, time
import numpy as np
from napari.components import ViewerModel
from npe2 import PluginManager
from qtpy.QtWidgets import QApplication

threads = []
def note(event, arguments):
    if event == "import" and arguments[0].split(".")[0] == "torch":
        threads.append(threading.current_thread())
sys.addaudithook(note)
app, viewer, plugins = QApplication([]), ViewerModel(), PluginManager.instance()
viewer.add_image(np.zeros((3, 8, 8)))
plugins.discover()
offered = plugins.get_manifest("napari-gfc").contributions.widgets
editor, *widgets = [each.get_callable()(viewer) for each in offered]
for title in [*editor.tabs.toolbox.tools, "History"]:
    editor.choose(title)
    app.processEvents()
for widget in widgets:
    widget.controls["preview"].value = True
while widgets[0].controls["device"].value.startswith("Starting"):
    app.processEvents()
    time.sleep(0.01)
print(len(threads) > 0, threading.main_thread() in threads)
"""


def test_torch_is_loaded_off_the_gui_thread():
    ended = subprocess.run(
        [sys.executable, "-c", FIRST_IMPORT], capture_output=True, text=True, timeout=300
    )
    assert (ended.returncode, ended.stdout.split()) == (0, ["True", "False"]), ended.stderr
    assert "Traceback" not in ended.stderr
