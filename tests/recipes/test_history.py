import copy
import json
import re
from pathlib import Path

import dask.array as da
import napari
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.layers.strokes import Area, Stroke
from napari_gfc.recipes import format as recipe_format
from napari_gfc.recipes import history, packing

FIXTURE = Path(__file__).with_name("format-2.json")
RECIPE = json.loads(FIXTURE.read_bytes())
PHOTO = data.coffee()[100:148, 200:264]
MASK = np.pad(np.ones((6, 9), np.uint8), ((10, 32), (20, 35)))
SQUARE = np.pad(np.ones((20, 20), bool), ((21, 7), (31, 13)))


def area(row, column):
    return Area(np.s_[row : row + 5, column : column + 7], np.ones((5, 7), bool), (0, 1))


def edited(photo):
    """A painted mask, a stroke, a patch and a drawn shape: the history in the fixture."""
    layer = layers.heal(photo, Labels(MASK, name="dust"))
    layer = Stroke.healing(layer, area(30, 8), "curved", in_place=False).compute().layer()
    layer = Stroke.patching(layer, area(5, 45), (20, -9), in_place=False).compute().layer()
    drawn = Shapes([[(20.5, 30.5), (40.5, 50.5)]], shape_type="rectangle", name="drawn")
    return layers.scale_gradient(layer, 0.5, mask=drawn)


def by_functions(photo, gain=0.5):
    stroke, patch = np.zeros((2, *MASK.shape), bool)
    stroke[30:35, 8:15] = patch[25:30, 36:43] = True
    image = gfc.heal(gfc.heal(photo, MASK), stroke, fill="curved")
    image = gfc.blend(image, image, patch, offset=(-20, 9))
    return gfc.scale_gradient(image, gain, mask=SQUARE)


def holding(image, name="photo"):
    viewer = ViewerModel()
    viewer.add_image(image, name=name)
    return viewer


def test_a_stored_history_of_format_2_still_replays():
    assert_allclose(layers.replay(FIXTURE, holding(PHOTO)).data, by_functions(PHOTO), atol=1)


@pytest.mark.parametrize("name", ["photo", "renamed since"])
def test_a_history_replays_from_the_original_alone(name):
    result = edited(Image(PHOTO, name="photo"))
    again = layers.replay(result.metadata["napari_gfc"], holding(PHOTO, name))
    assert_array_equal(again.data, result.data)
    assert_allclose(again.data, by_functions(PHOTO), atol=1)


def test_whole_numbers_may_be_written_with_a_point(tmp_path):
    (tmp_path / "recipe.json").write_text(
        json.dumps(json.loads(FIXTURE.read_bytes(), parse_int=float))
    )
    assert layers.load_recipe(tmp_path / "recipe.json") == RECIPE


def test_a_history_replays_lazily():
    local_steps = history.without_step(RECIPE, len(RECIPE["history"]))
    again = layers.replay(local_steps, holding(da.from_array(PHOTO, (16, 16, 3))))
    assert isinstance(again.data, da.Array)
    assert_allclose(again.data, by_functions(PHOTO, 1), atol=1)


def test_another_original_is_warned_of_and_a_missing_one_is_named():
    other = PHOTO.copy()
    other[47, 63, 2] ^= 1
    with pytest.warns(UserWarning, match="'photo' is not the original"):
        layers.replay(FIXTURE, holding(other))
    with pytest.raises(ValueError, match="'photo', and no layer has that name"):
        layers.replay(FIXTURE, holding(other, "other"))


def test_a_result_that_was_changed_by_other_means_counts_as_an_original():
    healed = layers.heal(Image(PHOTO, name="photo"), Labels(MASK))
    healed.data[0, 0] ^= 1
    recipe = layers.compress_gradient(healed).metadata["napari_gfc"]
    assert "in a way that is not recorded" in layers.as_methods(recipe)
    with pytest.raises(ValueError, match="'photo healed', and no layer"):
        layers.replay(recipe, holding(PHOTO))


def test_the_script_and_the_paragraph_tell_every_step(monkeypatch):
    viewer = holding(PHOTO)
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    exec(layers.as_python(RECIPE), {})
    assert_allclose(viewer.layers[-1].data, by_functions(PHOTO), atol=1)
    text = layers.as_methods(RECIPE)
    for words in ("“photo” (48 × 64 × 3, uint8)", "(2) heal within a mask drawn by hand", "(4) s"):
        assert words in text


def test_a_script_keeps_a_result_that_two_steps_read(monkeypatch):
    viewer = holding(PHOTO)
    healed = layers.heal(viewer.layers[0], Labels(MASK))
    result = layers.merge_edges(healed, layers.detect_edges(healed, detector="gradient"))
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    exec(layers.as_python(result.metadata["napari_gfc"]), {})
    assert_array_equal(viewer.layers[-1].data, result.data)


def test_a_step_can_be_changed_or_left_out():
    last = len(RECIPE["history"])
    changed = history.with_settings(RECIPE, last, {"gain": 2})
    assert_allclose(layers.replay(changed, holding(PHOTO)).data, by_functions(PHOTO, 2), atol=1)
    first = history.edit_indices(RECIPE["history"])[0]
    without = layers.replay(history.without_step(RECIPE, first), holding(PHOTO)).data
    assert_array_equal(without[MASK > 0], PHOTO[MASK > 0])
    assert_allclose(without[SQUARE], by_functions(PHOTO)[SQUARE], atol=1)


def test_a_history_too_large_to_read_again_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setitem(recipe_format._MAX_BYTES, 2, 1000)
    with pytest.raises(ValueError, match=r"not written.*over 1,000 bytes"):
        layers.save_recipe(RECIPE, tmp_path / "recipe.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("index", "change", "words"),
    [
        (1, {"data": "AAAA"}, "entry 1, 'dust', is damaged: its 'data'"),
        (1, {"runs": 10**9}, "'runs' must be a whole number"),
        (1, {"shape": [2**20] * 2, "box": [[0, 2**20]] * 2}, "'shape' must be"),
        (1, {"shape": [2**18] * 2, "box": [[0, 2**18]] * 2}, "the limit for a mask"),
        (2, {"sources": {"image": 2, "mask": 1}}, "entry 2's 'sources' is damaged"),
        (2, {"operation": "clear_cache"}, "entry 2's operation is 'clear_cache'"),
        (4, {"region": [[0, 99], [0, 9]]}, "a stroke of the recipe lies outside"),
        (0, {"kind": "code"}, "entry 0's 'kind' is damaged"),
    ],
)
def test_a_damaged_history_says_what_is_wrong(index, change, words):
    recipe = copy.deepcopy(RECIPE)
    recipe["history"][index] |= change
    with pytest.raises(ValueError, match=words):
        layers.replay(recipe, holding(PHOTO))


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["image", "mask", "shape"]), inner, max_size=2)
    ),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.data())
def test_any_damage_to_a_history_is_refused_in_plain_words_or_replays(draws):
    recipe = copy.deepcopy(RECIPE)
    entry = draws.draw(st.sampled_from([recipe, *recipe["history"]]))
    key = draws.draw(st.sampled_from(sorted(entry)))
    if draws.draw(st.booleans()):
        del entry[key]
    else:
        entry[key] = draws.draw(VALUES)
    for use in (layers.as_python, layers.as_methods, lambda r: layers.replay(r, holding(PHOTO))):
        try:
            use(recipe)
        except ValueError as error:
            message = str(error)
        else:
            continue
        assert re.search(rf"recipe|history entry \d|{key}", message), message


@pytest.mark.parametrize("shape", [[2**19] * 2, [2**14] * 2, [2**12] * 3])
def test_a_mask_far_larger_than_the_image_is_not_unpacked(shape, monkeypatch):
    recipe = copy.deepcopy(RECIPE)
    box = [[0, 1]] * (len(shape) - 2) + recipe["history"][1]["box"]
    recipe["history"][1] |= {"shape": shape, "box": box}
    monkeypatch.delattr(packing, "unpack")
    with pytest.raises(ValueError, match=r"'dust' has shape .* far larger than the image"):
        layers.replay(recipe, holding(PHOTO))


def test_such_a_mask_is_recorded_as_an_original_and_so_still_replays(monkeypatch):
    monkeypatch.setattr(packing, "_ALWAYS_ALLOWED_BYTES", 0)
    viewer = holding(PHOTO)
    mask = viewer.add_labels(np.pad(MASK, (0, 700)), name="wide")
    recipe = layers.heal(viewer.layers[0], mask).metadata["napari_gfc"]
    assert [entry["kind"] for entry in recipe["history"]] == ["original", "original"]
    assert_array_equal(layers.replay(recipe, viewer).data, gfc.heal(PHOTO, MASK))
