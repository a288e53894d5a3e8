import dask.array as da
import npe2
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image, Labels
from napari.plugins.io import save_layers
from numpy.testing import assert_allclose, assert_array_equal

from napari_gfc import files
from napari_gfc import layers as edits
from napari_gfc.layers.io import read_layers, write_layers

HISTORY = {"format": 2, "operation": "heal", "parameters": {"note": "µ = \\ \n"}}
STACK = np.random.default_rng(0).integers(0, 4000, (2, 5, 12, 14), dtype="uint16")
PLACE = {"scale": (2, 0.5, 0.25), "translate": (4, -1, 3), "units": ("s", "nm", "nm")}
SUFFIXES = [".tif", ".ome.tif", ".zarr"]


@pytest.fixture(autouse=True, scope="module")
def discovered():
    npe2.PluginManager.instance().discover()


def reopened(path):
    return ViewerModel().open(path, plugin="napari-gfc")


def assert_same(found, expected):
    assert type(found) is type(expected)
    assert_array_equal(np.asarray(found.data), np.asarray(expected.data), strict=True)
    for name in ("name", "units", "axis_labels", "metadata", "blending", "opacity"):
        assert getattr(found, name) == getattr(expected, name)
    corner = np.ones(expected.ndim) * 3
    assert_allclose(found.data_to_world(corner), expected.data_to_world(corner))
    if isinstance(expected, Image):
        assert (found.colormap.name, found.rgb) == (expected.colormap.name, expected.rgb)
        assert (found.contrast_limits, found.gamma) == (expected.contrast_limits, expected.gamma)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_layer_comes_back_as_it_was(tmp_path, suffix):
    look = {"colormap": "magma", "contrast_limits": (10, 3000), "gamma": 0.7, "rotate": 20}
    layer = Image(STACK[0], name="cells", metadata={"napari_gfc": HISTORY}, **PLACE, **look)
    assert layer.save(str(tmp_path / f"a{suffix}"), plugin="napari-gfc")
    (found,) = reopened(tmp_path / f"a{suffix}")
    assert_same(found, layer)
    assert isinstance(found.data, np.ndarray)


@pytest.mark.parametrize("suffix", [".png", *SUFFIXES])
@pytest.mark.parametrize("kind", ["rgb", "labels", "grey"])
def test_planes_of_each_kind_come_back(tmp_path, suffix, kind):
    colour = np.moveaxis(STACK[0, :3], 0, -1).astype("uint8")
    layer = {
        "rgb": lambda: Image(colour, rgb=True, name="photo", scale=(3, 3)),
        "labels": lambda: Labels(colour[..., 0] % 4, name="mask"),
        "grey": lambda: Image(colour[..., 0], name="grey", colormap="gray_r"),
    }[kind]()
    layer.save(str(tmp_path / f"a{suffix}"), plugin="napari-gfc")
    assert_same(*reopened(tmp_path / f"a{suffix}"), layer)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_channels_are_saved_in_one_file_each_with_its_history(tmp_path, suffix):
    viewer = ViewerModel()
    layers = viewer.add_image(STACK, channel_axis=0, name=["DAPI", "GFP"], **PLACE)
    layers[1].metadata = {"napari_gfc": HISTORY}
    save_layers(str(tmp_path / f"a{suffix}"), layers, plugin="napari-gfc")
    picture = files.read_image(tmp_path / f"a{suffix}")
    assert (picture.axes, picture.channel_names) == ("TCYX", ("DAPI", "GFP"))
    for found, layer in zip(reopened(tmp_path / f"a{suffix}"), layers, strict=True):
        assert_same(found, layer)


@pytest.mark.parametrize("suffix", [".ome.tif", ".zarr"])
def test_a_lazy_multiscale_layer_stays_one(tmp_path, suffix):
    data = da.from_array(STACK[0], (1, 12, 14))
    layer = Image([data, data[:, ::2, ::2]], multiscale=True, **PLACE)
    layer.save(str(tmp_path / f"a{suffix}"), plugin="napari-gfc")
    (found,) = reopened(tmp_path / f"a{suffix}")
    assert [level.shape for level in found.data] == [(5, 12, 14), (5, 6, 7)]
    assert isinstance(found.data[0], da.Array)
    assert_array_equal(found.data[0], STACK[0])
    assert_array_equal(found.scale, PLACE["scale"])
    with pytest.raises(OSError, match="an open layer is read from it"):
        found.save(str(tmp_path / f"a{suffix}"), plugin="napari-gfc")


@pytest.mark.parametrize(
    ("dtype", "lazy"), [("uint16", False), ("int16", True), ("float32", False)]
)
def test_what_a_masked_array_hides_stays_missing(tmp_path, dtype, lazy):
    masked = np.ma.masked_less(STACK[0].astype(dtype), 500)
    layer = Image(da.from_array(masked) if lazy else masked, contrast_limits=(0, 1))
    layer.save(str(tmp_path / "a.tif"), plugin="napari-gfc")
    picture = files.read_image(tmp_path / "a.tif")
    assert_array_equal((picture.data == picture.nodata) | np.isnan(picture.data), masked.mask)


@pytest.mark.parametrize("suffix", [".jpg", ".png", *SUFFIXES])
def test_a_saved_history_replays_from_the_original_alone(tmp_path, random, suffix):
    viewer, raw = ViewerModel(), random.integers(0, 256, (40, 50), dtype="uint8")
    mask = viewer.add_labels(np.uint8(random.random(raw.shape) > 0.9))
    result = edits.threshold_gradient(edits.heal(viewer.add_image(raw, name="raw"), mask), 0.1)
    result.save(str(tmp_path / f"a{suffix}"), plugin="napari-gfc")
    (found,) = reopened(tmp_path / f"a{suffix}")
    (viewer := ViewerModel()).add_image(raw, name="raw")
    assert_array_equal(edits.replay(found.metadata["napari_gfc"], viewer).data, result.data)


def test_grey_with_alpha_opens_as_rgba_under_its_files_name(tmp_path):
    data = np.moveaxis(STACK[0, :2], 0, -1)
    files.write_image(tmp_path / "v1.2.ome.tif", files.Picture(data, "YXS", alpha=True))
    (layer,) = reopened(tmp_path / "v1.2.ome.tif")
    assert (layer.name, layer.rgb) == ("v1.2", True)
    assert_array_equal(layer.data[..., 2:], data)


def test_a_composite_of_imagejs_opens_as_additive_channels(tmp_path):
    luts = [np.outer(colour, range(256)).astype("uint8") for colour in ([1, 0, 1], [0, 1, 0])]
    metadata = {"axes": "ZCYX", "LUTs": luts, "Ranges": (1, 50, 2, 60), "unit": "um", "spacing": 3}
    tifffile.imwrite(tmp_path / "a.tif", STACK.swapaxes(0, 1), imagej=True, metadata=metadata)
    first, second = reopened(tmp_path / "a.tif")
    assert (first.colormap.name, second.colormap.name) == ("magenta", "green")
    assert (second.contrast_limits, second.blending) == ([2, 60], "additive")
    assert (second.scale[0], str(second.units[0])) == (3, "micrometer")
    assert_array_equal(second.data, STACK[1])


def test_every_image_of_a_file_opens_and_the_first_is_shown(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for position in STACK:
            tiff.write(position, metadata={"axes": "ZYX"})
    layers = reopened(tmp_path / "a.ome.tif")
    assert [layer.visible for layer in layers] == [True, False]
    assert_array_equal(layers[1].data, STACK[1])


def test_what_cannot_be_saved_is_refused_with_its_reason_before_writing(tmp_path):
    layers = [Image(STACK[0], name="a"), Image(STACK[1], name="b", scale=(1, 2, 2))]
    with pytest.raises(OSError, match="'b' differs from 'a'"):
        save_layers(str(tmp_path / "a.tif"), layers, plugin="napari-gfc")
    with pytest.raises(OSError, match="PNG holds one plane"):
        layers[0].save(str(tmp_path / "a.png"), plugin="napari-gfc")
    assert not list(tmp_path.iterdir())


def test_naparis_own_reader_stays_the_default(tmp_path):
    (path,) = Image(STACK[0]).save(str(tmp_path / "a.ome.tif"), plugin="napari-gfc")
    assert ViewerModel().open(path)[0].source.reader_plugin == "napari"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_channels_named_after_files_that_are_not_utf_8_keep_their_names(tmp_path, suffix):
    names, path = ["caf\udce9", "other"], str(tmp_path / f"both{suffix}")
    write_layers(path, [Image(STACK[0, 0], name=name).as_layer_data_tuple() for name in names])
    assert [keywords["name"] for _, keywords, _ in read_layers(path)] == names
