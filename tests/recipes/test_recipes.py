import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import napari
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from napari.components import ViewerModel
from napari.layers import Image
from numpy.testing import assert_array_equal
from skimage import data

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.io import write_layers

FIXTURE = Path(__file__).with_name("format-1.json")
RECIPE = json.loads(FIXTURE.read_bytes())
PHOTO, PATCH = data.coffee()[100:148, 200:264], data.astronaut()[90:124, 200:236]
REGION = np.pad(np.repeat([[1] * 12 + [2] * 6], 15, 0), ((3, 16), (8, 10)))
GAINS = np.kron([[1, 1.3, 0.8], [0.7, 1.1, 1.4], [1.2, 0.8, 1]], np.ones((40, 40)))

CALLS = {
    "blend": lambda v: layers.blend(v["photo"], v["turned"], v["région"], grow=2, extent="image"),
    "threshold_gradient": lambda v: layers.threshold_gradient(
        v["photo"], np.float32(0.2), reach=np.inf, dtype=np.float32
    ),
    "merge_edges": lambda v: layers.merge_edges(v["photo"], alpha=0.3, detector="gradient"),
    "sparsify_gradient": lambda v: layers.sparsify_gradient(v["photo"], 0.01),
    "sharpen_edges": lambda v: layers.sharpen_edges(v["photo"], v["région"], mask=v["drawn"]),
    "scale_gradient": lambda v: layers.scale_gradient(v["photo"], np.array([2, 1, 0.5])),
    "adjust_tone": lambda v: layers.adjust_tone(v["stack"], exposure=0.5),
    "compress_gradient": lambda v: layers.compress_gradient(v["stack"], axes=range(3)),
    "heal": lambda v: layers.heal(v["photo"], v["région"], label=np.uint8(2)),
    "cut_out": lambda v: layers.cut_out(v["photo"], v["région"], grow=20),
    "remove_seams": lambda v: layers.remove_seams(v["mosaic"], (40, 40), shading=False),
    "remove_stripes": lambda v: layers.remove_stripes(v["mosaic"], angle=90),
    "apply_correction": lambda v: layers.apply_correction(v["stack"], flat=v["stack"], dark=-5),
    "deflicker": lambda v: layers.deflicker(v["stack"], smoothing=2),
    "integrate_slopes": lambda v: layers.integrate_slopes(v["mosaic"], v["mosaic"], flip_x=True),
    "diffuse_curves": lambda v: layers.diffuse_curves((30, 40), v["drawn"]),
    "detect_edges": lambda v: layers.detect_edges(v["photo"], thin=True),
    "label_edges": lambda v: layers.label_edges(v["région"]),
    "find_tiles": lambda v: layers.find_tiles(v["mosaic"], pitch=40),
}


def filled():
    viewer = ViewerModel()
    viewer.add_image(PHOTO, name="photo")
    viewer.add_image(PATCH, name="patch")
    viewer.add_image(PATCH, name="turned", rotate=20, scale=(1.2, 1.2), translate=(5, 3))
    viewer.add_labels(REGION, name="région")
    viewer.add_image(np.moveaxis(PHOTO, -1, 0), name="stack")
    viewer.add_image(data.moon()[:120, :120] * GAINS, name="mosaic")
    viewer.add_shapes([[(5, 5), (25, 9), (12, 30)]], shape_type="polygon", name="drawn")
    return viewer


@pytest.fixture(scope="module")
def viewer():
    return filled()


@pytest.fixture(scope="module")
def recipes(viewer):
    return {name: call(viewer.layers).metadata["napari_gfc"] for name, call in CALLS.items()}


def run_script(script, viewer, monkeypatch):
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    exec(script, {})
    return viewer.layers.pop()


def test_a_recipe_of_format_1_still_replays(viewer):
    expected = gfc.blend(PHOTO, PATCH, REGION == 1, offset=(12, 19), mode="mixed")
    assert_array_equal(layers.replay(FIXTURE, viewer).data, expected)


def as_set(value):
    """Metadata without the notes of what was read from the image. A script sets those numbers."""
    if isinstance(value, dict):
        return {key: as_set(each) for key, each in value.items() if key != "from_image"}
    return list(map(as_set, value)) if isinstance(value, list) else value


@pytest.mark.parametrize("name", sorted(OPERATIONS.keys() - {"edit_gradient"}))
def test_a_saved_recipe_and_its_script_give_the_same_pixels(name, viewer, tmp_path, monkeypatch):
    result = CALLS[name](viewer.layers)
    recipe = result.metadata["napari_gfc"]
    assert list(recipe)[:5] == ["format", "version", "operation", "parameters", "inputs"]
    layers.save_recipe(recipe, tmp_path / "recipe.json")
    assert layers.load_recipe(tmp_path / "recipe.json") == recipe
    replayed = layers.replay(tmp_path / "recipe.json", viewer)
    for again in (replayed, run_script(layers.as_python(recipe), viewer, monkeypatch)):
        assert again.data.dtype == result.data.dtype
        assert_array_equal(again.data, result.data)
        assert as_set(again.metadata) == as_set(result.metadata)
    assert replayed.metadata == result.metadata


def test_a_replay_does_not_depend_on_what_has_moved_since():
    viewer = filled()
    results = [CALLS[name](viewer.layers) for name in ("blend", "threshold_gradient")]
    viewer.layers["turned"].translate = (0, 0)
    viewer.layers["photo"].contrast_limits = (0, 50)
    for result in results:
        assert_array_equal(layers.replay(result.metadata["napari_gfc"], viewer).data, result.data)


@pytest.mark.parametrize(
    "name", ['it\'s "x"', "a\nb\\", "']); 1/0 #", "<b>{0}</b> %s", "細胞 \ud83d"]
)
def test_an_odd_layer_name_stays_text(name, tmp_path, monkeypatch):
    viewer = ViewerModel()
    result = layers.threshold_gradient(viewer.add_image(PATCH, name=name))
    layers.save_recipe(result.metadata["napari_gfc"], tmp_path / "recipe.json")
    recipe = layers.load_recipe(tmp_path / "recipe.json")
    assert recipe["inputs"] == {"image": name}
    assert_array_equal(run_script(layers.as_python(recipe), viewer, monkeypatch).data, result.data)


def test_another_spelling_of_a_number_or_an_accent_is_the_same_recipe(viewer):
    respelt = RECIPE | {"format": 1.0, "inputs": RECIPE["inputs"] | {"mask": "re\u0301gion"}}
    assert_array_equal(layers.replay(respelt, viewer).data, layers.replay(RECIPE, viewer).data)


def test_a_python_function_is_recorded_but_not_replayed(viewer, tmp_path):
    recipe = layers.edit_gradient(viewer.layers["photo"], abs).metadata["napari_gfc"]
    assert recipe["parameters"]["function"] == {"function": "abs"}
    layers.save_recipe(recipe, tmp_path / "recipe.json")
    assert gfc.load_recipe(tmp_path / "recipe.json") == recipe
    with pytest.raises(ValueError, match="was a Python function"):
        layers.replay(recipe, viewer)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 3, "operation": None}, "format 3, not 1 to 2: it is newer"),
        ({"format": 0}, "it is damaged"),
        ({"format": "1"}, "'format' is damaged"),
        ({"operation": "clear_cache"}, "operation is 'clear_cache'; it must be one of blend"),
        ({"parameters": []}, "'parameters' is damaged"),
        ({"parameters": {"store": "x.zarr"}}, "sets 'store', which blend does not take"),
        ({"parameters": {"offset": [float("nan"), 0]}}, "'offset' is damaged"),
        ({"parameters": {"offset": [1e14, 0]}}, "wholly outside"),
        ({"parameters": {"spacing": [1e-300, 1]}}, "spacing is .* must lie between"),
        ({"parameters": {"offset": [[1], 2]}}, "'offset' is damaged"),
        ({"parameters": {"mode": "best"}}, "mode is 'best'"),
        ({"parameters": {"placement": {"source": [[0] * 3] * 3}}}, "must be an invertible matrix"),
        ({"parameters": {"placement": {"other": []}}}, "must map inputs to matrices"),
        ({"inputs": {"target": "photo"}}, "lacks the input 'source'"),
        ({"inputs": {"target": "photo", "source": 3}}, "input 'source' is unknown, or has no name"),
        ({"inputs": {"target": "photo", "source": "gone"}}, "'gone', and no layer has that name"),
    ],
)
def test_a_damaged_recipe_says_what_is_wrong(change, words, viewer):
    with pytest.raises(ValueError, match=words):
        layers.replay(RECIPE | change, viewer)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (FIXTURE.read_bytes()[:90], "is not JSON"),
        (b"", "is not JSON"),
        (b"[" * 100_000, "is not JSON"),
        (b"[]", "a recipe is a JSON object"),
        (b"{}", "has no 'format'"),
        (FIXTURE.read_text("utf-8").encode("cp1252"), "save it as UTF-8"),
        (FIXTURE.read_bytes() + b" " * 1_000_000, "over 1,000,000 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_named(content, words, tmp_path):
    (tmp_path / "bad.json").write_bytes(content)
    with pytest.raises(ValueError, match=f"bad.json: .*{words}"):
        layers.load_recipe(tmp_path / "bad.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_recipe_saved_by_another_editor_is_read(encoding, tmp_path):
    (tmp_path / "recipe.json").write_text(FIXTURE.read_text("utf-8"), encoding, newline="\r\n")
    assert layers.load_recipe(tmp_path / "recipe.json") == RECIPE


def test_saving_overwrites_only_when_told_to(tmp_path):
    (path := tmp_path / "recipe.json").write_text("mine")
    with pytest.raises(ValueError, match="exists"):
        layers.save_recipe(RECIPE, path)
    assert path.read_text() == "mine"
    layers.save_recipe(RECIPE, path, overwrite=True)
    assert layers.load_recipe(path) == RECIPE


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
VALUES = st.recursive(
    LEAVES | st.integers(-3, 3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["source", "mask", "function", ""]), inner, max_size=2)
    ),
    max_leaves=6,
)


@pytest.mark.parametrize(
    "options",
    [
        {"nodata": np.nan},
        {"nodata": -np.inf},
        {"nodata": np.float32("inf")},
        {"rotation": 5.6e-17},
        {"rotation": Fraction(1, 3)},
        {"reach": 1e-30},
        {"reach": np.inf},
    ],
    ids=str,
)
def test_whatever_an_edit_ran_with_can_be_saved_loaded_and_replayed(options, viewer, tmp_path):
    slope = viewer.layers["mosaic"]
    result = layers.integrate_slopes(slope, slope, **options)
    layers.save_recipe(result.metadata["napari_gfc"], tmp_path / "recipe.json")
    write_layers(str(tmp_path / "result.tif"), [result.as_layer_data_tuple()])
    for name in ("recipe.json", "result.tif"):
        assert_array_equal(layers.replay(tmp_path / name, viewer).data, result.data)


def test_a_recipe_that_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match=r"not written.*sets 'colour'"):
        layers.save_recipe(RECIPE | {"parameters": {"colour": 1}}, tmp_path / "recipe.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_marker_of_missing_data_is_not_taken_for_black(dtype):
    values = PHOTO[..., 0].astype(dtype)
    values[:5] = np.finfo(dtype).min
    with np.errstate(all="ignore"):  # napari's thumbnail overflows.
        result = layers.threshold_gradient(Image(values), 0.05)
    assert_array_equal(result.data, gfc.threshold_gradient(values, 0.05))


@pytest.mark.subprocess
def test_loading_a_recipe_or_a_sample_needs_neither_napari_nor_torch():
    script = (
        "import sys, napari_gfc as gfc; gfc.samples.photograph();"
        "print(gfc.load_recipe(sys.argv[1])['operation'], *sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, FIXTURE], text=True).split()
    assert printed[0] == "blend"
    assert not {"napari", "torch"} & set(printed)


@given(st.data())
def test_any_parameter_gives_a_finite_result_or_an_error_that_names_a_cause(viewer, recipes, draws):
    recipe = recipes[draws.draw(st.sampled_from(sorted(recipes)))]
    name = draws.draw(st.sampled_from(sorted(OPERATIONS[recipe["operation"]].parameters())))
    parameters = recipe["parameters"] | {name: draws.draw(VALUES)}
    try:
        result = layers.replay(recipe | {"parameters": parameters}, viewer)
    except (TypeError, ValueError) as error:
        message = str(error)
    else:
        assert np.isfinite(result.data).all()
        return
    assert any(word in message for word in (name, "must", "overlap", "memory", "grid", "mask")), (
        message
    )
