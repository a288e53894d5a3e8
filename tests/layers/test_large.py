import dask.array as da
import numpy as np
import pytest
import xarray
import zarr
from layers.counting import Counting
from napari.layers import Image, Labels, Shapes
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import napari_gfc as gfc
from napari_gfc import files, layers
from napari_gfc.layers.calls import Call
from napari_gfc.layers.stores import needs_store

STACK = np.stack([data.camera()[100 + 9 * z : 164 + 9 * z, 200:264] for z in range(6)])
LIMITS = {"contrast_limits": (0, 255)}
RANGE = {"value_range": (0, 255)}


@pytest.mark.parametrize("wrap", [da.from_array, zarr.array, lambda a: xarray.DataArray(a).chunk()])
def test_a_lazy_layer_gives_a_lazy_layer(wrap):
    result = layers.threshold_gradient(Image(wrap(STACK), **LIMITS))
    assert isinstance(result.data, da.Array)
    assert_allclose(result.data, gfc.threshold_gradient(STACK, **RANGE), atol=1)


@pytest.mark.parametrize(
    "edit",
    [
        lambda image: layers.threshold_gradient(image, 0.1),
        lambda image: layers.merge_edges(image, method="stable"),
        lambda image: layers.heal(image, Labels(np.pad(np.ones((9, 60), int), 2))),
        lambda image: layers.blend(image, Image(STACK[0, :40, :40], translate=(9, 9))),
    ],
)
def test_viewing_one_plane_reads_only_that_plane(edit):
    counted = Counting(STACK, (1, 32, 32))
    image = Image(counted.lazy, **LIMITS)
    counted.reads.clear()
    result = edit(image)
    assert counted.planes <= {0}  # napari shows a new layer's first plane.
    counted.reads.clear()
    plane = np.asarray(result.data[4])
    assert (counted.planes, len(counted.reads)) == ({4}, 4)
    assert_allclose(plane, edit(Image(STACK, **LIMITS)).data[4], atol=1)


@pytest.mark.parametrize("sides", [(32, 16), (21, 7), (43, 11)])
def test_a_pyramid_is_edited_at_level_0_and_gives_a_pyramid(sides):
    decoys = [np.zeros((6, side, side), np.uint8) for side in sides]
    image = Image([STACK, *decoys], scale=(3, 1, 1), **LIMITS)
    result, expected = layers.threshold_gradient(image), gfc.threshold_gradient(STACK, **RANGE)
    assert result.multiscale
    assert_array_equal(result.level_shapes, image.level_shapes)
    assert_array_equal(result.data[0], expected)
    assert_allclose(result.data[1].mean((1, 2)), expected.mean((1, 2)), rtol=0.1)


def test_a_local_edit_of_a_lazy_pyramid_reads_only_under_the_mask():
    plane, mask = data.camera()[:256, :256], np.zeros((256, 256), np.uint8)
    mask[140:180, 140:180] = 1
    counted = Counting(plane, (64, 64))
    image = Image([counted.lazy, da.from_array(plane[::4, ::4])], **LIMITS)
    coarse = np.asarray(layers.heal(image, Labels(mask)).data[1])
    assert {(y // 64, x // 64) for y, x in counted.reads} == {(2, 2)}
    assert_allclose(coarse, gfc.heal(plane, mask)[::4, ::4], atol=1)


def test_a_blend_into_a_lazy_colour_pyramid_shows_on_every_level():
    photo = data.astronaut()[:128, :128]
    image = Image([da.from_array(photo[::n, ::n], (32, 32, 3)) for n in (1, 2)], rgb=True)
    result = layers.blend(image, Image(data.coffee()[:33, :40], translate=(51, -9)))
    expected = gfc.blend(photo, data.coffee()[:33, :40], offset=(51, -9))
    assert_allclose(result.data[1], expected[::2, ::2], atol=1)


def test_a_shape_on_a_slide_makes_no_mask_of_the_slides_size():
    slide = Image([da.zeros((n, n), chunks=2048, dtype="u1") for n in (8192, 64)], **LIMITS)
    square = Shapes([[(2040.5, 100.5), (2050.5, 110.5)]], shape_type="rectangle")
    request = Call("heal", {"image": slide, "mask": square, "grow": 2}).request
    inside = request.mask_on(request.whole)
    assert isinstance(inside, da.Array)
    assert inside[2030:2060, 90:120].sum().compute() == 14 * 14 - 4 * 3


def test_a_volume_is_solved_once_to_a_store(tmp_path):
    counted, reports = Counting(STACK, (2, 32, 32)), []
    place = {"scale": (3, 1, 1), "units": ("um",) * 3}
    image = Image([counted.lazy, STACK[:, ::2, ::2]], **place, **LIMITS)
    assert needs_store(Call("threshold_gradient", {"image": image, "axes": (0, 1, 2)}).request)
    assert not needs_store(Call("threshold_gradient", {"image": image}).request)
    counted.reads.clear()
    result = layers.threshold_gradient(
        image,
        0.1,
        axes=(0, 1, 2),
        store=tmp_path / "out.zarr",
        progress=lambda *r: reports.append(r),
    )
    expected = gfc.threshold_gradient(STACK, 0.1, axes=(0, 1, 2), spacing=(3, 1, 1), **RANGE)
    assert_allclose(result.data[0], expected, atol=1)
    assert_allclose(result.data[1], expected[:, ::2, ::2], atol=1)
    assert len(counted.reads) == counted.lazy.npartitions + 4  # And a plane for the checksum.
    assert reports[-1][0] == reports[-1][1]
    written = files.read_image(tmp_path / "out.zarr")
    assert (written.scale, written.recipe) == ((3, 1, 1), result.metadata["napari_gfc"])


def test_a_cancelled_store_leaves_nothing(tmp_path):
    def cancel(done, total):
        raise ZeroDivisionError

    image = Image(da.from_array(STACK, (2, 32, 32)), **LIMITS)
    with pytest.raises(ZeroDivisionError):
        layers.threshold_gradient(image, store=tmp_path / "out.zarr", progress=cancel)
    assert not list(tmp_path.iterdir())
