"""What the Editor does round its tools."""

import re
import threading
from dataclasses import replace

import dask
import dask.array as da
import npe2
import numpy as np
import pytest
import tifffile
from app_model.types import KeyBinding
from napari._app_model import get_app_model
from napari.utils.shortcuts import default_shortcuts
from numpy.testing import assert_array_equal
from PIL import ExifTags, Image
from qtpy.QtCore import QEvent, QPoint, QPointF, Qt
from qtpy.QtGui import QKeyEvent, QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QApplication, QLabel, QSlider
from skimage import data
from widgets.mouse import click

import napari_gfc as gfc
from napari_gfc import files, layers
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers import io, workspace
from napari_gfc.layers.calls import with_suffix
from napari_gfc.layers.strokes import Area
from napari_gfc.requests import previewing
from napari_gfc.widgets import keys
from napari_gfc.widgets.editor.icons import DRAWINGS
from napari_gfc.widgets.editor.toolbox import declared_tools
from napari_gfc.widgets.mouse import ResetLabel

PHOTO, GREY = data.astronaut()[::8, ::8], data.camera()[::8, ::8]
SPOT = Area((slice(20, 25), slice(30, 35)), np.ones((5, 5), bool), (0, 1))


@pytest.fixture
def user(viewer, open_editor):
    """The Editor, on a small photograph."""
    viewer.add_image(PHOTO, name="photo", metadata={"animal": "none"})
    return open_editor()


def test_it_is_first_in_the_menus_and_the_other_widgets_are_grouped(viewer):
    offered = npe2.PluginManager.instance().get_manifest("napari-gfc").contributions
    assert offered.widgets[0].display_name == "Editor"
    menus = get_app_model().menus
    sections = menus.iter_menu_groups("napari/layers/filter")
    (first,), groups, (last,) = (e for e in sections if "gfc" in (e[0].group or ""))
    assert (first.command.title, last.command.title) == (
        "Editor (napari-gfc)",
        "History (napari-gfc)",
    )
    grouped = {e.title: [item.command.title for item in menus.get_menu(e.submenu)] for e in groups}
    assert grouped["Retouch"] == ["Healing brush and patch (napari-gfc)", "Heal (napari-gfc)"]
    assert sum(map(len, grouped.values())) == len(offered.widgets) - 2


def test_a_new_edit_becomes_a_tool_by_itself(viewer, open_editor, monkeypatch):
    plain = replace(OPERATIONS["sparsify_gradient"], title="New edit", tools=())
    monkeypatch.setitem(OPERATIONS, plain.name, plain)
    viewer.add_image(GREY, contrast_limits=(0, 255))
    user = open_editor()
    user.choose("New edit")
    user.click("apply")
    assert_array_equal(viewer.layers[-1].data, gfc.sparsify_gradient(GREY, value_range=(0, 255)))


def test_every_tool_has_an_icon_of_its_own_and_every_look_has_presets():
    tools = declared_tools().values()
    assert len({tool.icon for tool in tools} & DRAWINGS.keys()) == len(tools)
    assert all(len(tool.presets) >= 3 for tool in tools if tool.group == "looks")


def test_with_no_image_it_offers_samples(viewer, open_editor):
    user = open_editor()
    tabs = user.editor.tabs
    assert tabs.welcome.isVisibleTo(tabs)
    click(tabs.welcome.samples["Scratched photograph"])
    assert (user.editor.image.name, tabs.welcome.isVisibleTo(tabs)) == ("coffee", False)


def test_the_image_follows_the_selection_but_never_to_a_helper_or_an_input(viewer, user):
    editor, photo = user.editor, viewer.layers["photo"]
    user.choose("Contrast and colour")
    other = viewer.add_image(GREY, name="other")
    user.done()
    assert editor.image is user["image"].value is other
    assert editor.tool.live.layer.data.shape == GREY.shape
    viewer.layers.selection.active = editor.tool.live.layer
    assert editor.image is other
    viewer.layers.selection.active = photo
    user.click("apply")
    editor.header.undo.click()
    user.done()
    assert editor.image is viewer.layers.selection.active is photo  # Not its neighbour.
    user.choose("Blend")
    viewer.layers.selection.active = other
    assert (editor.image, user["source"].value) == (photo, other)


def test_edits_go_into_one_layer_with_the_originals_metadata(viewer, user):
    for title in ("Contrast and colour", "Threshold gradient"):
        user.choose(title)
        user.click("apply")
    assert user.names() == ["photo", "photo edited"]
    assert viewer.layers[-1].metadata["animal"] == "none"
    assert [with_suffix(e, "edited") for e in ("a", "a edited", "a edited 9")] == [
        "a edited",
        "a edited 2",
        "a edited 10",
    ]


def test_the_preview_starts_by_itself_where_it_is_quick_and_wanted(viewer, user):
    user.choose("Contrast and colour")
    live = user.editor.tool.live
    assert_array_equal(live.layer.data, gfc.scale_gradient(PHOTO, 1.1))
    user.editor.header.before.click()
    assert_array_equal(live.layer.data, PHOTO)
    user.click("apply")
    assert live.layer is None  # It would show the edit twice.
    user["amount"].value = 0.5
    user.done()
    assert live.layer is not None
    user.click("preview")
    user["amount"].value = 0.4
    user.done()
    assert live.layer is None
    viewer.add_image(da.zeros((3000, 3000), dtype=np.uint8))
    user.choose("Flatten")
    assert not user["preview"].value


def test_presets_a_double_click_and_the_wheel(user, qtbot):
    user.choose("Threshold gradient")
    presets, panel = user.editor.tabs.page.presets, user.editor.tool.panel

    def down():
        return [title for title, button in presets.buttons.items() if button.isChecked()]

    click(presets.buttons["Subtle"])
    click(presets.buttons["Poster"])
    assert (user["threshold"].value, user["amount"].value, down()) == (0.3, 1, ["Poster"])
    user["threshold"].value = 0.2
    assert not down()
    label = next(e for e in panel.findChildren(ResetLabel) if e.text() == "Threshold")
    QTest.mouseDClick(label, Qt.MouseButton.LeftButton)
    assert down() == ["Automatic"]

    panel.verticalScrollBar().setRange(0, 500)
    turn = QPointF(), QPointF(), QPoint(), QPoint(0, -120), Qt.MouseButton.NoButton
    how = Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase, False
    for control in (user["amount"].native.findChild(QSlider), user["method"].native):
        scrolled = panel.verticalScrollBar().value()
        QApplication.sendEvent(control, QWheelEvent(*turn, *how))
        assert panel.verticalScrollBar().value() > scrolled
    assert (user["amount"].value, user["method"].value) == (1, "adaptive")


def test_options_that_do_not_apply_are_hidden(viewer, open_editor):
    viewer.add_image(GREY)
    user = open_editor()

    def offered():
        return {name for name, e in user.editor.tool.controls.items() if not e.native.isHidden()}

    user.choose("Remove stripes")
    assert offered() & {"shared", "dark", "planes"} == {"dark"}
    user["model"].value = "offset"
    viewer.add_image(np.stack([GREY, GREY]))
    assert offered() & {"shared", "dark", "planes"} == {"shared", "planes"}
    for title, wanted in (("Merge edges", set()), ("Painting", {"brush"})):
        user.editor.choose(title)
        assert offered() & {"brush", "paint"} == wanted
    words = [e.text() for kind in (QLabel, QAbstractButton) for e in user.editor.findChildren(kind)]
    assert not re.search(r"[\u0370-\u03ff]|u?int\d|float\d", " ".join(words))


def test_messages_have_no_dtypes_but_names_stay(user):
    user.editor.status.say(ValueError("“a uint8 image” is uint16, not float32"))
    assert user.done() == "“a uint8 image” is 16-bit, not 32-bit float"


def test_the_preview_starts_with_the_first_stroke_on_an_empty_mask(user):
    assert user.choose("Cut out").startswith("Paint over the object")
    assert (user.editor.tool.live.layer, user["mask"].value.mode) == (None, "paint")
    user["mask"].value.brush_size = 30
    user["mask"].value.paint((16, 28), 1)
    user.done()
    assert user.editor.tool.live.layer is not None


def test_helpers_are_not_listed_and_leave_with_their_tool(viewer, user):
    rows = viewer.window._qt_viewer.layers
    user.choose("Healing brush")
    assert [rows.isRowHidden(row) for row in (0, 1)] == [True, False]
    user.choose("Heal a mask")
    assert viewer.layers.selection.active.mode == "paint"
    user.choose("History")
    assert user.names() == ["photo"]  # The mask was empty.
    user.choose("Heal a mask")
    viewer.layers["photo mask"].paint((20, 20), 1)
    user.choose("History")
    assert (user.shown(), viewer.layers.selection.active.name) == (["photo"], "photo")
    user.choose("Heal a mask")
    assert "photo mask" in user.shown()
    viewer.add_image(GREY, name="other")
    user.editor.tool.activate()  # As when the mouse comes over the picture.
    assert (user["mask"].value.name, "photo mask" in user.shown()) == ("other mask", False)


@pytest.mark.parametrize("work", ["stroke", "preview", "save"])
def test_slow_work_shows_and_can_be_cancelled(work, user, qtbot, gate, save_to, monkeypatch):
    editor, write = user.editor, files.write_image

    def held_back(function):
        def slow(*arguments, **keywords):
            assert gate.opened.wait(60)
            try:
                return function(*arguments, **keywords)
            finally:
                gate.ended.set()

        return slow

    if work == "stroke":
        user.choose("Healing brush")
        editor.tool.heal(SPOT)
        editor.tool.heal(SPOT)  # This one waits its turn.
    elif work == "preview":
        monkeypatch.setattr(previewing, "run", held_back(previewing.run))
        editor.choose("Flatten")
    else:
        monkeypatch.setattr(files, "write_image", held_back(write))
        save_to.name = "cancelled.tif"
        editor.header.save.click()
    qtbot.waitUntil(lambda: editor.footer.cancel.isVisibleTo(editor))
    assert editor.status.bar.native.isVisibleTo(editor)
    editor.footer.cancel.click()
    gate.opened.set()
    assert gate.ended.wait(60)
    assert user.done() == "Cancelled. Nothing was changed."
    assert not editor.footer.cancel.isVisibleTo(editor)
    assert [name for name in user.names() if name != "healing brush"] == ["photo"]
    assert not list(save_to.folder.iterdir())


def test_the_planes_of_a_lazy_result_are_not_computed_on_the_gui_thread(viewer, open_editor, qtbot):
    stack, threads = np.stack([GREY, GREY.T, GREY[::-1]]), []

    def read(block):
        threads.append(threading.current_thread())
        return block

    raw = viewer.add_image(da.from_array(stack, (1, -1, -1)), contrast_limits=(0, 255))
    user = open_editor()
    user.choose("Flatten")
    result = layers.sparsify_gradient(raw)
    result.data = result.data.map_blocks(read, meta=result.data._meta)
    with dask.config.set(scheduler="synchronous"):
        viewer.add_layer(result)
        threads.clear()
        viewer.dims.set_point(0, 2)
        result.visible = False
        result.visible = True
        qtbot.waitUntil(lambda: result.loaded, timeout=60_000)
    assert threads
    assert threading.main_thread() not in threads
    expected = gfc.sparsify_gradient(stack[2], value_range=(0, 255))
    assert_array_equal(result._slice.image.raw, expected)


def test_closing_loses_no_setting_no_running_edit_and_no_undo(
    viewer, user, open_editor, gate, qtbot
):
    user.choose("Contrast and colour")
    user["contrast"].value = 0.5
    user["apply"].native.click()
    assert gate.reached.wait(60)
    user.close()
    gate.opened.set()
    qtbot.waitUntil(lambda: user.names() == ["photo", "photo edited"], timeout=60_000)
    assert_array_equal(viewer.layers[-1].data, gfc.scale_gradient(PHOTO, 0.5))
    again = open_editor()
    again.editor.tabs.open_page()  # As when it shows.
    assert again["contrast"].value == 0.5
    again.editor.header.undo.click()
    assert "photo edited" not in again.names()


def test_saving_takes_all_channels_unless_told_otherwise(viewer, open_editor, save_to):
    viewer.add_image(np.stack([GREY, GREY.T]), channel_axis=0, name=["red", "green"])
    user = open_editor()
    user.editor.header.all_channels.value = False  # That is for edits.
    user.choose("Contrast and colour")
    save_to.name = "both"
    user.editor.header.save.click()
    assert user.done().endswith("The preview is not in the file; press Apply to keep it.")
    assert_array_equal(tifffile.imread("both.tif"), [GREY, GREY.T])
    save_to.name = "one.tif"
    user.editor.menu.entries["Save one channel…"].trigger()
    user.done()
    user.click("apply")
    user.editor.header.save.click()
    user.done()
    assert_array_equal(tifffile.imread("one.tif"), GREY.T)
    assert_array_equal(tifffile.imread("both.tif"), [GREY, viewer.layers["green edited"].data])


def test_saving_the_original_never_replaces_the_saved_result_unasked(viewer, user, save_to):
    user.choose("Contrast and colour")
    user.click("apply")
    for name in ("photo edited", "photo edited", "photo"):
        viewer.layers.selection.active = viewer.layers[name]
        user.editor.header.save.click()
        user.done()
    assert save_to.suggested == ["photo edited.png", "photo.png"]


def test_the_key_for_saving_in_a_released_widget_saves_the_picture(viewer, drive, save_to, qtbot):
    viewer.add_image(PHOTO, name="photo")
    tools = drive("Healing brush and patch")
    tools.press("brush")
    event = QKeyEvent(
        QEvent.Type.ShortcutOverride, Qt.Key.Key_S, Qt.KeyboardModifier.ControlModifier
    )
    QApplication.sendEvent(viewer.window._qt_viewer.canvas.native, event)
    qtbot.waitUntil(lambda: tools["status"].startswith("Saved “photo”"), timeout=60_000)
    assert_array_equal(files.read_image("photo.png").data, PHOTO)
    contents = [each.as_layer_data_tuple() for each in viewer.layers]
    io.write_layers("all.png", contents)
    assert_array_equal(files.read_image("all.png").data, PHOTO)
    with pytest.raises(OSError, match="helper layer"):
        io.write_layers("helper.png", contents[1:])


@pytest.mark.parametrize(
    ("kinds", "offered"),
    [
        (["image"] * 2, True),
        (["labels"], True),
        (["image", "labels"], False),
        (["labels"] * 2, False),
    ],
)
def test_our_writer_is_offered_only_for_what_it_can_write(viewer, kinds, offered):
    writers = npe2.PluginManager.instance().iter_compatible_writers(kinds)
    assert any(each.plugin_name == "napari-gfc" for each in writers) == offered


def test_a_file_of_the_same_name_is_not_taken_for_the_original(viewer, open_editor, save_to):
    tifffile.imwrite("cell.tif", GREY)
    (raw,) = viewer.open("cell.tif", plugin="napari-gfc")
    layers.scale_gradient(raw, 0.5).save("result.tif", plugin="napari-gfc")
    viewer.layers.clear()
    tifffile.imwrite("cell.tif", GREY.T)
    (save_to.folder / "cell 2.tif").write_bytes(b"II*\0 damaged")
    viewer.open("result.tif", plugin="napari-gfc")
    user = open_editor()
    assert user.choose("History").startswith(
        "To change these steps, open the original of “cell” (64 × 64 pixels), or put it in"
    )
    tifffile.imwrite("renamed.tif", GREY)
    user.editor.header.before.click()
    assert user.done() == "Found the original, “renamed.tif”."
    assert user.shown() == ["cell"]
    assert_array_equal(viewer.layers["cell"].data, GREY)


def test_a_turned_photograph_that_napari_opened_is_found_and_stays_upright(
    viewer, open_editor, save_to
):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 3  # Upside down.
    Image.fromarray(PHOTO).save("turned.jpg", exif=exif)
    (raw,) = viewer.open("turned.jpg", plugin="napari")
    layers.scale_gradient(raw, 0.5).save("result.png", plugin="napari-gfc")
    viewer.layers.clear()
    viewer.open("result.png", plugin="napari-gfc")
    user = open_editor()
    assert user.choose("History") == "Found the original, “turned.jpg”."
    user.editor.tool.settings["gain"].value = "0.8"
    user.click("apply")
    save_to.name = "again.png"
    user.editor.header.save.click()
    user.done()
    expected = gfc.scale_gradient(raw.data, 0.8)[::-1, ::-1]
    assert_array_equal(np.array(Image.open("again.png")), expected)


def test_no_key_is_one_of_naparis(viewer):
    taken = {key for each in default_shortcuts.values() for key in each}
    taken |= {rule.keybinding for rule in get_app_model().keybindings}
    ours = workspace.UNDO_KEY, workspace.REDO_KEY, keys.APPLY_KEY, keys.BEFORE_KEY
    assert KeyBinding.from_int(keys.SAVE_KEY) in taken  # We answer it only for our own layers.
    assert not taken & set(map(KeyBinding.from_int, ours))
    assert {keys.in_words(key) for key in ours} <= dict(keys.listed()).keys()


def test_released_widgets_open_as_tabs(viewer, drive, qtbot):
    first, second = drive("Heal"), drive("History")
    window = first.dock.parent()
    qtbot.waitUntil(lambda: window.tabifiedDockWidgets(first.dock) == [second.dock])
