import inspect
import subprocess
import sys

import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image, Labels, Points, Shapes
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.catalogue.table import OPERATIONS

PHOTO = data.astronaut()[40:168:2, 150:310:2]
MASK = np.pad(np.ones((30, 40), np.uint8), ((14, 20), (25, 15)))
PLACE = {
    "scale": (2, 2),
    "translate": (5, -7),
    "rotate": 30,
    "shear": [0.2],
    "affine": [[1, 0.1, 3], [0, 1.5, 4], [0, 0, 1]],
    "units": ("um", "um"),
    "axis_labels": ("down", "across"),
}
RANGE = {"value_range": (0, 255)}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("threshold_gradient", {"threshold": 0.2, "reach": 9}),
        ("threshold_gradient", {"method": "published", "dtype": "float32"}),
        ("merge_edges", {"alpha": 0.7, "paint": True}),
        ("sharpen_edges", {"gain": 2}),
        ("scale_gradient", {"gain": (1.5, 1, 0.5)}),
        ("compress_gradient", {"strength": 0.6}),
        ("edit_gradient", {"function": lambda field: field.clamp(-9, 9)}),
    ],
)
def test_a_layer_function_gives_its_functions_pixels(name, options, masked):
    mask = Labels(MASK, **PLACE) if masked else None
    result = getattr(layers, name)(Image(PHOTO, **PLACE), mask=mask, **options)
    ranged = RANGE if name in ("threshold_gradient", "merge_edges") else {}
    expected = getattr(gfc, name)(PHOTO, mask=MASK if masked else None, **options, **ranged)
    assert (expected != PHOTO).any()
    assert result.data.dtype == expected.dtype
    assert_array_equal(result.data, expected)


@pytest.mark.parametrize("name", sorted(OPERATIONS))
def test_a_layer_function_has_its_functions_arguments_and_defaults(name):
    on_layers, function = (
        inspect.signature(getattr(each, name)).parameters for each in (layers, gfc)
    )
    wanted = [(p.name, p.kind, p.default) for p in function.values() if p.name != "channel_axis"]
    found = [(p.name, p.kind, p.default) for p in on_layers.values() if p.name != "channel_axis"]
    assert found[: len(wanted)] == wanted


def test_a_result_lies_over_its_input_and_looks_like_it():
    look = {"colormap": "magma", "gamma": 0.7, "opacity": 0.8, "blending": "additive"}
    image = Image(PHOTO[..., 0], name="red", contrast_limits=(10, 200), **PLACE, **look)
    result = layers.threshold_gradient(image, 0.1)
    assert result.name == "red thresholded"
    for point in ((0, 0), (9, 0), (0, 9)):
        assert_allclose(result.data_to_world(point), image.data_to_world(point))
    for name in ("units", "axis_labels", "contrast_limits", "contrast_limits_range", *look):
        assert getattr(result, name) == getattr(image, name)
    assert_array_equal(result.data, gfc.threshold_gradient(image.data, 0.1, value_range=(10, 200)))


@pytest.mark.parametrize("name", ["threshold_gradient", "merge_edges", "sparsify_gradient"])
def test_contrast_limits_that_a_hot_pixel_set_are_not_the_range(name):
    hot = PHOTO[..., 0].astype(np.uint16)
    hot[3, 3] = 60000
    assert_array_equal(getattr(layers, name)(Image(hot)).data, getattr(gfc, name)(hot))


def test_a_recipe_names_its_method_and_one_that_does_not_is_stable():
    image = Image(PHOTO[..., 0], name="grey", contrast_limits=(0, 255))
    (viewer := ViewerModel()).add_layer(image)
    recipe = layers.threshold_gradient(image).metadata["napari_gfc"]
    assert recipe["parameters"].pop("method") == "adaptive"
    expected = gfc.threshold_gradient(image.data, method="stable", **RANGE)
    recipe.pop("pixels")
    assert_array_equal(layers.replay(recipe, viewer).data, expected)
    assert "method='stable'" in layers.as_python(recipe)


def test_an_edge_map_does_not_inherit_the_contrast_limits():
    result = layers.detect_edges(Image(PHOTO, **PLACE), detector="gradient")
    assert (result.rgb, result.contrast_limits, result.units[0]) == (False, [0, 1], "micrometer")
    assert_array_equal(result.data, gfc.detect_edges(PHOTO, detector="gradient"))


def test_the_layer_decides_what_is_colour():
    result = layers.threshold_gradient(Image(PHOTO, rgb=False, contrast_limits=(0, 255)))
    assert not result.rgb
    assert_array_equal(result.data, gfc.threshold_gradient(PHOTO, channel_axis=None))


def test_a_named_channel_axis_shares_one_mask():
    planar = np.moveaxis(PHOTO, -1, 0)
    result = layers.scale_gradient(Image(planar), (2, 1, 0), mask=Labels(MASK), channel_axis=0)
    assert_array_equal(
        np.moveaxis(result.data, 0, -1), gfc.scale_gradient(PHOTO, (2, 1, 0), mask=MASK)
    )


def test_a_volume_takes_its_spacing_from_scale_and_units(random):
    volume, inside = (
        random.random((6, 12, 12)),
        np.pad(np.ones((2, 6, 6), int), [(2, 2), (3, 3), (3, 3)]),
    )
    place = {"scale": (0.005, 2, 2), "units": ("mm", "um", "um")}
    result = layers.heal(Image(volume, **place), Labels(inside, **place), axes=(0, 1, 2))
    assert_allclose(result.data, gfc.heal(volume, inside, axes=(0, 1, 2), spacing=(5, 2, 2)))


def test_labels_as_edges_give_their_boundaries():
    result = layers.merge_edges(Image(PHOTO), Labels(MASK * 7))
    assert_array_equal(result.data, gfc.merge_edges(PHOTO, gfc.label_edges(MASK), **RANGE))


def test_slopes_are_integrated_per_unit_of_scale():
    y, x = np.indices((20, 30)) * np.reshape([0.5, 0.2], (2, 1, 1))
    down, across = (Image(np.full((20, 30), slope), scale=(0.5, 0.2)) for slope in (3.0, -1.0))
    plane = 3 * y - x
    assert_allclose(layers.integrate_slopes(down, across).data, plane - plane.mean(), atol=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_a_closed_curve_has_its_face_colour_inside_however_it_was_drawn(order):
    corners = np.array([(20, 20), (20, 60), (60, 60), (60, 20)])[::order]
    square = Shapes([corners], shape_type="polygon", face_color="red", edge_color="blue")
    picture = layers.diffuse_curves(Image(np.zeros((40, 50)), scale=(2, 2)), square)
    assert_allclose(picture.data[[20, 2], [20, 45]], [(1, 0, 0), (0, 0, 1)], atol=0.02)
    assert_array_equal(picture.scale, (2, 2))


def test_found_tiles_can_be_corrected_and_passed_on():
    mosaic = Image(np.stack([data.moon()[:240, :240].astype(float)] * 2))
    mosaic.data = mosaic.data * np.kron(
        [[1, 1.3, 0.8], [0.7, 1.1, 1.4], [1.2, 0.8, 1]], np.ones((80, 80))
    )
    tiles = layers.find_tiles(mosaic, pitch=80)
    assert isinstance(tiles, Labels)
    assert (tiles.data.shape, len(np.unique(tiles.data))) == ((2, 240, 240), 9)
    assert_allclose(layers.remove_seams(mosaic, tiles).data, gfc.remove_seams(mosaic.data, 80))
    tiles.paint((0, 5, 5), 99)
    assert tiles.data[0, 5, 5] == 99 != tiles.data[1, 5, 5]


def test_a_result_keeps_the_viewers_units():
    viewer = ViewerModel()
    viewer.add_layer(layers.threshold_gradient(viewer.add_image(PHOTO, **PLACE)))
    assert viewer.layers.units == viewer.layers[0].units


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda image: layers.heal(PHOTO, image), "image is a ndarray; it must be a layer"),
        (lambda image: layers.heal(image, Points(name="dots")), "the Points layer 'dots'"),
        (lambda image: layers.heal(image, None), "mask is a NoneType"),
        (lambda image: layers.heal(image, Labels(MASK[None])), "has 3 axes but 'photo' has 2"),
        (lambda image: layers.threshold_gradient(image, treshold=1), "argument 'treshold'"),
        (lambda image: layers.threshold_gradient(image, axes=-1), "whose last axis is colour"),
        (lambda image: layers.merge_edges(image, image), "edges 'photo' is a colour image"),
        (lambda image: layers.integrate_slopes(image, image), "slope_y 'photo' is a colour image"),
        (lambda image: layers.diffuse_curves((10**6, 10**6), Shapes()), "of memory"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(Image(PHOTO, name="photo"))


def test_layers_load_neither_a_qt_binding_nor_torch():
    code = (  # napari 0.7's own layers load Qt.
        "import sys, napari.layers; before = set(sys.modules); import napari_gfc.layers; "
        "print({'torch', 'PyQt6', 'PySide6'} & set(sys.modules) - before)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
