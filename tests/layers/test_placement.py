import numpy as np
import pytest
from napari.layers import Image, Labels, Shapes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data, measure

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.layers.geometry import to_world
from napari_gfc.layers.handles import CutOut
from napari_gfc.layers.placing import new_mask

TARGET, SOURCE = data.coffee()[100:160, 200:280], data.astronaut()[90:124, 200:236]
MASK = np.pad(np.ones((15, 18), np.uint8), ((3, 16), (8, 10)))
TURNED = {"scale": (2, 0.5), "translate": (5, -7), "rotate": 30}


def selected(mask, shape=(60, 80), place=None, **options):
    """Which pixels a mask selects: those of noise that healing changes."""
    noise = np.random.default_rng(0).random(shape)
    return layers.heal(Image(noise, **place or {}), mask, **options).data != noise


def under(layer, other):
    """For each pixel of a layer, its position in another's data, by napari's own transforms."""
    shape = layer.data.shape[: layer.ndim]
    points = [other.world_to_data(layer.data_to_world(p)) for p in np.ndindex(shape)]
    return np.reshape(points, (*shape, -1))


@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
@pytest.mark.parametrize("shear", [[0.2, -0.3, 0.4], [[1, 0, 0], [0.3, 1, 0], [0.1, 0.2, 1]]])
def test_the_world_is_where_napari_says(shear, random):
    affine = np.vstack([np.eye(3, 4) + random.random((3, 4)) / 3, [0, 0, 0, 1]])
    place = {"scale": (3, -2, 0.5), "translate": (1, 2, 3), "rotate": (10, 20, 30), "shear": shear}
    layer = Image(np.zeros((5, 6, 7)), affine=affine, **place)
    for point in random.random((4, 3)) * 9:
        assert_allclose((to_world(layer) @ [*point, 1])[:3], layer.data_to_world(point))


@pytest.mark.parametrize("at", [(10, 20), (-8, 60), (10.4, 19.6)])
def test_a_moved_source_lands_on_whole_pixels_and_never_blurs(at):
    target = Image(TARGET, **TURNED)
    place = TURNED | {"translate": target.data_to_world(at)}
    result = layers.blend(target, Image(SOURCE, **place), Labels(MASK, **place))
    assert_array_equal(
        result.data, gfc.blend(TARGET, SOURCE, MASK, offset=np.round(at), spacing=(2, 0.5))
    )


def test_an_offset_moves_on_from_where_the_layers_stand():
    place = {"translate": (100, 20)}
    result = layers.blend(
        Image(TARGET), Image(SOURCE, **place), Labels(MASK, **place), offset=(-90, 5), mode="mixed"
    )
    assert_array_equal(result.data, gfc.blend(TARGET, SOURCE, MASK, offset=(10, 25), mode="mixed"))


def test_a_source_beside_the_target_is_an_error():
    with pytest.raises(ValueError, match="'far' lies wholly outside"):
        layers.blend(Image(TARGET), Image(SOURCE, name="far", translate=(0, 80)))


def test_units_are_converted():
    target = Image(TARGET, scale=(2, 2), units=("um", "um"))
    source = Image(SOURCE, scale=(2000, 2000), translate=(20000, 40000), units=("nm", "nm"))
    assert_array_equal(
        layers.blend(target, source).data, gfc.blend(TARGET, SOURCE, offset=(10, 20))
    )


def test_a_quarter_turn_is_exact():
    place = {"rotate": 90, "translate": (40, 10)}
    result = layers.blend(Image(TARGET), Image(SOURCE, **place), Labels(MASK, **place))
    expected = gfc.blend(TARGET, np.rot90(SOURCE), np.rot90(MASK), offset=(5, 10))
    assert_array_equal(result.data, expected)


def test_a_scaled_and_rotated_source_lands_where_napari_draws_it():
    def bump(y, x):
        return 100 * np.exp(-((y - 20) ** 2 / 30 + (x - 17) ** 2 / 12))

    target = Image(np.full((40, 40), 7.0), scale=(1, 1.2), rotate=-10)
    source = Image(bump(*np.indices((40, 40))), scale=(1.3, 1.1), rotate=25, translate=(8, -8))
    expected = 7 + bump(*np.moveaxis(under(target, source), -1, 0))
    assert expected.max() > 100
    assert_allclose(layers.blend(target, source).data, expected, atol=4)


def test_a_shrunken_source_does_not_alias():
    stripes = Image(np.tile([0.0, 100.0], (90, 45)), scale=(1 / 3, 1 / 3), translate=(5, 5))
    result = layers.blend(Image(np.zeros((40, 40))), stripes).data
    assert np.abs(np.diff(result[20, 10:30])).max() < 3


def test_colour_and_grey_meet_both_ways_and_alpha_is_a_mask():
    grey = SOURCE[..., 1]
    assert_array_equal(layers.blend(Image(TARGET), Image(grey)).data, gfc.blend(TARGET, grey))
    into_grey = layers.blend(Image(TARGET[..., 0]), Image(np.dstack([grey] * 3))).data
    assert_allclose(into_grey, gfc.blend(TARGET[..., 0], grey), atol=1)
    see_through = Image(np.dstack([SOURCE, MASK * 255]))
    visible = np.ma.masked_array(SOURCE, np.dstack([MASK == 0] * 3))
    assert_array_equal(
        layers.blend(Image(TARGET), see_through).data, gfc.blend(TARGET, visible, MASK)
    )


@pytest.mark.parametrize("planes", [1, 2])
def test_a_short_stack_goes_into_the_planes_that_it_lies_on(planes):
    stack, grey = np.stack([TARGET[..., 0]] * 5), SOURCE[..., 0]
    result = layers.blend(Image(stack), Image(np.stack([grey] * planes), translate=(2, 10, 20)))
    stack[2 : 2 + planes] = gfc.blend(stack[0], grey, offset=(10, 20))
    assert_array_equal(result.data, stack)


def test_a_plane_goes_into_every_plane_of_a_stack():
    stack, grey = np.moveaxis(TARGET, -1, 0), SOURCE[..., 0]
    result = layers.blend(Image(stack), Image(grey), Labels(MASK))
    assert_array_equal(result.data, [gfc.blend(plane, grey, MASK) for plane in stack])


def test_a_mask_on_another_grid_selects_what_lies_under_it():
    mask = Labels(MASK, scale=(2.3, 0.7), rotate=-20, translate=(1, 14))
    nearest = np.round(under(Image(np.zeros((30, 40)), **TURNED), mask))
    expected = ndimage.map_coordinates(MASK, np.moveaxis(nearest, -1, 0), order=0) > 0
    assert 20 < expected.sum() < 600
    assert_array_equal(selected(mask, (30, 40), TURNED), expected)


def test_one_label_and_its_margin():
    labels = np.zeros((60, 80), np.uint16)
    labels[5:15, :10], labels[30:40, 50:60] = 256, 3
    assert_array_equal(selected(Labels(labels)), labels > 0)
    assert_array_equal(selected(Labels(labels), label=256), labels == 256)
    near = ndimage.distance_transform_edt(labels != 3) <= 4.5
    assert_array_equal(selected(Labels(labels), label=3, grow=4.5), near)
    assert set(np.unique(labels)) == {0, 3, 256}


def test_a_margin_in_a_volume_follows_the_scale():
    dot, place = np.zeros((7, 21, 21), int), {"scale": (3, 1, 1)}
    dot[3, 10, 10] = 1
    z, y, x = np.ogrid[-3:4, -10:11, -10:11]
    found = selected(Labels(dot, **place), dot.shape, place, grow=6, axes=(0, 1, 2))
    assert_array_equal(found, 9 * z**2 + y**2 + x**2 <= 36)


def test_shapes_select_the_pixel_centres_inside_them():
    polygon = np.array([(-5.2, 10.1), (30.3, 3.4), (18.6, 20.2), (40.1, 44.7), (6.3, 35.5)])
    drawn = Shapes([polygon, [(45, 62), (8.5, 12.5)]], shape_type=["polygon", "ellipse"])
    y, x = np.indices((60, 80))
    in_polygon = measure.grid_points_in_poly((60, 80), polygon)
    in_ellipse = np.hypot((y - 45) / 8.5, (x - 62) / 12.5) < 1
    assert_array_equal(selected(drawn), in_polygon | in_ellipse)
    assert_array_equal(selected(drawn, label=2), in_ellipse)
    with pytest.raises(ValueError, match="has 2 shapes"):
        selected(drawn, label=3)


def test_a_line_is_as_wide_as_it_is_drawn_and_stays_on_its_plane():
    line = Shapes([[(1, 10, 10), (1, 10, 20)]], shape_type="line", edge_width=2.5, scale=(1, 2, 2))
    expected = np.zeros((3, 60, 80), bool)
    expected[1, 18:23, 18:43] = True
    assert_array_equal(selected(line, (3, 60, 80)), expected)


def test_a_new_mask_lies_on_the_finest_grid():
    image = Image([TARGET, TARGET[::2, ::2]], units=("um", "um"), **TURNED)
    mask = new_mask(image)
    assert (mask.data.shape, mask.units) == ((60, 80), image.units)
    assert_allclose(mask.data_to_world((9, 4)), image.data_to_world((9, 4)))


def test_a_cut_out_picked_up_beside_the_target_comes_to_its_middle():
    place = {"translate": (500, 500)}
    target, source, mask = Image(TARGET), Image(SOURCE, **place), Labels(MASK, **place)
    cut_out = CutOut(source, mask, target)
    assert_array_equal(cut_out.layer.data[..., :3], SOURCE[3:18, 8:26])
    corner = cut_out.layer.translate
    assert_allclose(np.add(corner, (7, 8.5)), (30, 40), atol=0.5)
    result = layers.blend(target, source, mask, placement=cut_out.placement(target, mask))
    assert_array_equal(result.data, gfc.blend(TARGET, SOURCE, MASK, offset=corner - (3, 8)))
