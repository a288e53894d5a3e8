import dask.array as da
import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image, Labels
from numpy.testing import assert_array_equal
from skimage import data

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.layers import workspace as workspace_module
from napari_gfc.layers.calls import Call
from napari_gfc.layers.strokes import Area, Stroke
from napari_gfc.layers.workspace import Workspace

GREY = data.camera()[100:164, 200:280]


class Editing:
    """A viewer's workspace, worked as the widgets do."""

    def __init__(self):
        self.viewer, self.messages = ViewerModel(), []
        self.workspace = Workspace.of(self.viewer)
        self.workspace.events.message.connect(lambda event: self.messages.append(event.text))

    def stroke(self, layer, row):
        area = Area(np.s_[row : row + 6, 20:30], np.ones((6, 10), bool), (0, 1))
        own = self.workspace.may_change(layer)
        return Stroke.healing(layer, area, "smooth", in_place=own).compute()

    def keep(self, outcome, in_place=True):
        return self.workspace.keep("step", [outcome], in_place=in_place)[0]


@pytest.fixture
def editing():
    return Editing()


def healed(image, *rows):
    for row in rows:
        mask = np.zeros(GREY.shape, bool)
        mask[row : row + 6, 20:30] = True
        image = gfc.heal(image, mask)
    return image


@pytest.mark.parametrize("wrap", [np.array, da.from_array], ids=["in memory", "lazy"])
@pytest.mark.parametrize("steps", [(1,), (1, 2)], ids=["plain", "pyramid"])
def test_strokes_go_into_one_copy_and_are_undone_in_turn(wrap, steps, editing):
    levels = [wrap(GREY[::step, ::step]) for step in steps]
    raw = editing.viewer.add_image(levels if len(levels) > 1 else levels[0])
    work = editing.keep(editing.stroke(raw, 10))
    assert editing.keep(editing.stroke(work, 14)) is work

    def check(expected):
        for step, level in zip(steps, work.data if work.multiscale else [work.data], strict=True):
            assert_array_equal(level, expected[::step, ::step])
        again = layers.replay(work.metadata["napari_gfc"], editing.viewer)
        assert_array_equal(again.data[0] if again.multiscale else again.data, expected)

    check(healed(GREY, 10, 14))
    editing.workspace.undo()
    check(healed(GREY, 10))
    editing.workspace.undo()
    editing.workspace.undo()
    assert (list(editing.viewer.layers), editing.messages[-1]) == (
        [raw],
        "There is nothing to undo.",
    )
    editing.workspace.redo()
    editing.workspace.redo()
    check(healed(GREY, 10, 14))
    assert_array_equal(levels[0], GREY)


def test_a_deleted_result_comes_back_with_undo(editing):
    raw = editing.viewer.add_image(GREY, blending="additive")
    work = editing.keep(editing.stroke(raw, 10))
    editing.viewer.layers.remove(work)
    assert editing.messages == ["“GREY edited” was deleted. Undo brings it back."]
    assert raw.visible
    editing.workspace.undo()
    assert [layer for layer in editing.viewer.layers if layer.visible] == [work]


def test_a_stroke_whose_layer_was_deleted_meanwhile_is_kept(editing):
    work = editing.keep(editing.stroke(editing.viewer.add_image(GREY), 10))
    outcome = editing.stroke(work, 30)
    editing.viewer.layers.remove(work)
    assert_array_equal(editing.keep(outcome).data, healed(GREY, 10, 30))
    assert_array_equal(work.data, healed(GREY, 10))


def test_renaming_layers_breaks_no_history(editing):
    raw = editing.viewer.add_image(GREY, name="raw")
    work = editing.keep(editing.stroke(raw, 10))
    raw.name, work.name = "first", "raw"
    editing.keep(editing.stroke(work, 30))
    again = layers.replay(work.metadata["napari_gfc"], editing.viewer)
    assert_array_equal(again.data, healed(GREY, 10, 30))


def test_data_that_the_user_puts_in_a_result_is_never_changed(editing):
    work = editing.keep(editing.stroke(editing.viewer.add_image(GREY), 10))
    work.data = own = GREY[::-1].copy()
    assert editing.keep(editing.stroke(work, 30)) is not work
    assert_array_equal(own, GREY[::-1])


def test_undo_forgets_the_oldest_edits_when_they_take_too_much_memory(editing, monkeypatch):
    total = workspace_module.psutil.virtual_memory().total
    monkeypatch.setattr(workspace_module, "_SHARE_OF_MEMORY", 2.5 * GREY.nbytes / total)
    layer = editing.viewer.add_image(GREY)
    for _ in range(6):
        layer = editing.keep(Call("scale_gradient", {"image": layer, "gain": 0.9}).compute())
    assert len(editing.workspace.undoable) == 3


def test_a_layers_nodata_tag_counts_and_goes_to_its_result():
    image = GREY.astype(np.int16)
    image[:20, :30] = -9999
    result = layers.scale_gradient(Image(image, metadata={"nodata": -9999, "other": 1}), 0.5)
    assert_array_equal(result.data, gfc.scale_gradient(image, 0.5, nodata=-9999))
    assert (result.metadata["nodata"], "other" in result.metadata) == (-9999, True)


def test_the_tags_of_slopes_count_although_the_edit_takes_no_nodata():
    slopes = np.array(np.gradient(GREY.astype(np.float32)))
    slopes[0, :9, :9] = slopes[1, 30:, 70:] = np.nan
    tagged = [Image(np.nan_to_num(each, nan=-99), metadata={"nodata": -99}) for each in slopes]
    assert_array_equal(layers.integrate_slopes(*tagged).data, gfc.integrate_slopes(*slopes))


def test_a_masked_array_stays_one_and_its_mask_is_not_shared(editing):
    image = np.ma.masked_array(GREY, np.zeros(GREY.shape, bool))
    image.mask[12:14, 22:24] = image.mask[:5] = True
    raw = editing.viewer.add_image(image)
    work = editing.keep(Call("scale_gradient", {"image": raw, "gain": 0.5}).compute())
    assert_array_equal(work.data.data, gfc.scale_gradient(image, 0.5).data)
    editing.keep(editing.stroke(work, 10))
    assert (work.data.mask.sum(), image.mask.sum()) == (5 * 80, 5 * 80 + 4)


def test_painting_on_during_an_edit_changes_neither_its_result_nor_its_record():
    mask = Labels(np.zeros(GREY.shape, np.uint8))
    mask.data[10:16, 20:30] = 1
    result = layers.heal(Image(da.from_array(GREY)), mask)
    mask.data[30:40] = 1
    assert_array_equal(result.data, healed(GREY, 10))


@pytest.mark.parametrize("strokes_before", [0, 2])
@pytest.mark.parametrize("changed", [False, True])
def test_a_stroke_notes_a_change_that_was_made_by_other_means(strokes_before, changed):
    editing = Editing()
    call = Call("scale_gradient", {"image": editing.viewer.add_image(GREY), "gain": 0.5})
    (layer,) = editing.workspace.keep("apply", [call.compute()], in_place=False)
    for number in range(strokes_before + 1):
        if changed and number == strokes_before:
            layer.data[-1, -1] ^= 1
        editing.workspace.keep("stroke", [editing.stroke(layer, 8 * number)], in_place=True)
    assert ("not recorded" in layers.as_methods(layer.metadata["napari_gfc"])) == changed
