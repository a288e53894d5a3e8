"""Properties of the parsers of recipes and of packed masks. The cases are seeded in conftest.py."""

import base64
import json
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from napari_gfc.recipes import packing
from napari_gfc.recipes.describing import as_methods
from napari_gfc.recipes.format import load_recipe, save_recipe
from napari_gfc.requests.inputs import Shape

FILES = [Path(__file__).with_name(f"format-{number}.json") for number in (1, 2)]
FINITE = st.floats(allow_nan=False, allow_infinity=False)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 9) | st.integers() | st.floats() | st.text("ab"),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["image", "mask", "box", "function"]), inner, max_size=2)
    ),
    max_leaves=5,
)
LABELS = arrays.arrays(
    arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.unsigned_integer_dtypes(),
    arrays.array_shapes(max_dims=4, max_side=5),
)


@st.composite
def shapes(draw, largest=1e9):
    kind = draw(st.sampled_from(packing.SHAPE_TYPES))
    count = 4 if kind in ("rectangle", "ellipse") else draw(st.integers(1, 6))
    vertices = draw(arrays.arrays(float, (count, 2), elements=st.floats(-largest, largest)))
    edge, face = draw(arrays.arrays(float, (2, 4), elements=st.floats(0, 1)))
    return Shape(kind, vertices, draw(st.floats(0, 99)), edge, face)


def places(value):
    """Each container within a JSON value, with each of its keys."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def outcome(function, argument):
    """What a function returns, or the message with which it refuses."""
    try:
        return function(argument)
    except ValueError as error:
        return str(error)


@given(LABELS)
def test_packed_labels_come_back_and_follow_the_documented_layout(labels):
    record = json.loads(json.dumps(packing.pack_labels(labels)))
    unpacked = packing.unpack(record)
    assert unpacked.dtype.name == labels.dtype.name
    assert_array_equal(unpacked, labels)
    content, runs = zlib.decompress(base64.b64decode(record["data"])), record["runs"]
    lengths = np.frombuffer(content[: 4 * runs], "<u4")
    values = np.frombuffer(content[4 * runs :], labels.dtype.newbyteorder("<"))
    box = tuple(slice(*side) for side in record["box"])
    assert_array_equal(np.repeat(values, lengths), labels[box].ravel())


@given(st.lists(shapes(), max_size=4))
def test_packed_shapes_come_back(drawn):
    unpacked = packing.unpack(json.loads(json.dumps(packing.pack_shapes(drawn, 2))))
    np.testing.assert_equal(list(map(tuple, unpacked)), list(map(tuple, drawn)))


@pytest.mark.parametrize("coordinate", [np.nan, 1e13])
def test_shapes_that_could_not_be_unpacked_are_not_packed(coordinate):
    line = Shape("line", np.array([[0, 0], [1, coordinate]]), 1, np.ones(4), np.ones(4))
    assert packing.pack_shapes([line], 2) is None


@given(LABELS, st.data())
def test_a_damaged_mask_is_refused_by_its_key_or_has_the_form_that_it_states(labels, draws):
    record = packing.pack_labels(labels)
    key = draws.draw(st.sampled_from(sorted(record.keys() - {"kind"})))
    record[key] = draws.draw(JSON)
    result = outcome(packing.unpack, record)
    if isinstance(result, str):
        assert result.startswith("its ")
    else:
        assert (list(result.shape), result.dtype.name) == (record["shape"], record["dtype"])


@given(LABELS, st.data())
def test_a_changed_byte_of_a_mask_never_gives_other_pixels(labels, draws):
    record = packing.pack_labels(labels)
    content = bytearray(base64.b64decode(record["data"]))
    content[draws.draw(st.integers(0, len(content) - 1))] ^= draws.draw(st.integers(1, 255))
    result = outcome(packing.unpack, record | {"data": base64.b64encode(content).decode()})
    if isinstance(result, str):
        assert result.startswith("its 'data'")
    else:
        assert_array_equal(result, labels)


@given(st.lists(FINITE, min_size=2, max_size=2), st.text())
def test_any_finite_numbers_and_any_name_are_saved_and_loaded(tmp_path_factory, numbers, name):
    recipe, path = load_recipe(FILES[1]), tmp_path_factory.getbasetemp() / "saved.json"
    recipe["parameters"]["gain"], recipe["history"][0]["name"] = numbers, name
    save_recipe(recipe, path, overwrite=True)
    assert load_recipe(path) == recipe


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
@pytest.mark.parametrize("damage", ["bytes", "value", "deletion"])
@given(draws=st.data())
def test_a_damaged_file_is_refused_by_name_or_can_be_described_and_saved(
    tmp_path_factory, file, damage, draws
):
    content, path = file.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.json"
    if damage == "bytes":
        start = draws.draw(st.integers(0, len(content)))
        stop = start + draws.draw(st.integers(0, 9))
        path.write_bytes(content[:start] + draws.draw(st.binary(max_size=4)) + content[stop:])
    else:
        recipe = json.loads(content)
        container, key = draws.draw(st.sampled_from(list(places(recipe))))
        if damage == "value":
            container[key] = draws.draw(JSON)
        else:
            del container[key]
        path.write_text(json.dumps(recipe))
    result = outcome(load_recipe, path)
    if isinstance(result, str):
        assert result.startswith(f"{path}: ")
        assert any(word in result for word in ("recipe", "history", "JSON", "Unicode")), result
    else:
        assert result["operation"].replace("_", " ") in as_methods(result)
        save_recipe(result, path, overwrite=True)
        assert load_recipe(path) == result


def test_reading_whole_numbers_leaves_inner_objects_alone():
    """Copying them would make nested objects take time with the square of their depth."""
    from napari_gfc.recipes.format import _with_whole_numbers

    inner = {"box": [1]}
    record = _with_whole_numbers({"box": [inner, 2.0], "sources": {"image": inner}})
    assert record["box"][0] is record["sources"]["image"] is inner
    assert type(record["box"][1]) is int
