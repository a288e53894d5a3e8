"""A photograph in napari: by either reader, through edits, and back into a file."""

import fnmatch

import imagecodecs
import npe2
import numpy as np
import OpenEXR
import pytest
from napari.components import ViewerModel
from napari.layers import Image, Labels
from napari.layers._layer_actions import _duplicate_layer
from numpy.testing import assert_allclose
from PIL import Image as Pillow
from PIL import ImageOps
from skimage import data

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.files import READABLE_SUFFIXES
from napari_gfc.layers.calls import Call
from napari_gfc.layers.workspace import Workspace

PHOTO = data.coffee()[::10, ::10]
LIGHT = np.float32((PHOTO / 255) ** 2.2 + 0.002) * np.float32(np.geomspace(0.05, 80, 60))[:, None]
SRGB_CORNERS = {"whitepoint": (0.3127, 0.329), "primaries": (0.64, 0.33, 0.3, 0.6, 0.15, 0.06)}
LINEAR = imagecodecs.cms_profile("rgb", gamma=1.0, **SRGB_CORNERS)


@pytest.fixture(autouse=True, scope="module")
def discovered():
    npe2.PluginManager.instance().discover()


def opened(path, plugin="napari-gfc"):
    return ViewerModel().open(path, plugin=plugin)[0]


def saved(layer, path):
    layer.save(str(path), plugin="napari-gfc")
    with Pillow.open(path) as image:
        return np.array(ImageOps.exif_transpose(image), int), image.getexif(), image.info


@pytest.mark.parametrize("plugin", ["napari", "napari-gfc"])
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
def test_an_edit_keeps_what_the_file_said_whichever_reader_opened_it(tmp_path, plugin, suffix):
    exif = Pillow.Exif()
    exif[0x0112], exif[0x8298] = 8, "A studio"
    options = {"exif": exif, "icc_profile": LINEAR, "dpi": (300, 300)}
    Pillow.fromarray(PHOTO).save(path := tmp_path / f"a{suffix}", **options)
    layer = opened(path, plugin)
    assert tuple(layer.scale) == (1, 1)
    edited = layers.scale_gradient(layers.scale_gradient(layer, 1.0), 1.0)
    pixels, tags, info = saved(edited, tmp_path / "b.png")
    assert np.abs(pixels - np.rot90(PHOTO)).mean() < 12  # JPEG and WebP are lossy.
    assert (tags[0x8298], info["icc_profile"]) == ("A studio", LINEAR)
    edges, _, info = saved(layers.detect_edges(layer, detector="gradient"), tmp_path / "c.png")
    assert edges.shape == (60, 40)
    assert edges.max() > 30_000
    assert "icc_profile" not in info


def test_a_duplicate_of_a_layer_has_its_files_metadata(tmp_path):
    Pillow.fromarray(PHOTO).save(tmp_path / "a.png", dpi=(300, 300))
    (viewer := ViewerModel()).open(tmp_path / "a.png", plugin="napari")
    _duplicate_layer(viewer.layers)
    _, _, info = saved(layers.scale_gradient(viewer.layers[1], 1.0), tmp_path / "b.jpg")
    assert info["dpi"] == (300, 300)


def test_cmyk_from_naparis_own_reader_is_pointed_out(tmp_path):
    Pillow.fromarray(PHOTO).convert("CMYK").save(tmp_path / "a.jpg")
    with pytest.warns(UserWarning, match="is in CMYK.*open its file with napari-gfc"):
        layers.scale_gradient(opened(tmp_path / "a.jpg", "napari"), 1.0)


@pytest.mark.parametrize("from_file", [True, False])
def test_a_toned_scene_is_shown_and_saved_as_the_finished_picture(tmp_path, from_file):
    light = LIGHT / 100 if from_file else LIGHT  # Only the file can tell that the first is light.
    OpenEXR.File({}, {"RGB": light}).write(str(tmp_path / "a.exr"))
    scene = opened(tmp_path / "a.exr") if from_file else Image(light, rgb=True)
    expected = gfc.adjust_tone(light, linear=True)
    toned = layers.scale_gradient(layers.adjust_tone(scene), 1.0)
    (viewer := ViewerModel()).add_layer(scene)
    for layer in (toned, layers.replay(toned.metadata["napari_gfc"], viewer)):
        assert (layer.contrast_limits, layer.gamma) == ([0, 1], 1)
        pixels, _, info = saved(layer, tmp_path / "b.webp")
        assert_allclose(pixels, 255 * expected, atol=0.6)
        assert "icc_profile" not in info


def test_toning_in_place_does_not_put_a_picture_in_a_layer_of_light(tmp_path):
    OpenEXR.File({}, {"RGB": LIGHT}).write(str(tmp_path / "a.exr"))
    (layer,) = (viewer := ViewerModel()).open(tmp_path / "a.exr", plugin="napari-gfc")
    assert (layer.contrast_limits, layer.gamma) == ([0, 1], pytest.approx(1 / 2.2))
    workspace = Workspace.of(viewer)
    for name, more in (("scale_gradient", {"gain": 1.0}), ("adjust_tone", {})):
        outcome = Call(name, {"image": layer, **more}).compute()
        (layer,) = workspace.keep(name, [outcome], in_place=True)
    assert layer.gamma == 1


def test_a_compressed_scene_is_not_shown_at_its_old_peak():
    light = np.float32(PHOTO / 255)
    light[10:14, 10:14] *= 1000
    result = layers.compress_gradient(Image(light, rgb=True), 0.9)
    assert result.contrast_limits[1] <= result.data.max()


@pytest.mark.parametrize(
    ("white", "dtype", "profile", "expected"),
    [
        (65535, "uint16", None, (188, 128, 64)),
        (1, "float32", None, (188, 128, 64)),
        (65535, "uint16", LINEAR, (128.2, 55.0, 13.1)),  # By sRGB's formula.
    ],
)
def test_a_source_is_converted_to_its_targets_depth_and_profile(white, dtype, profile, expected):
    source = np.zeros((12, 12, 3), np.uint8)
    source[4:8, 4:8] = 188, 128, 64
    pixels = np.zeros((12, 12, 3), dtype)
    pixels[0, 0] = white
    target = Image(pixels, rgb=True, metadata={"icc_profile": profile} if profile else {})
    mask = Labels(np.pad(np.ones((8, 8), np.uint8), 2))
    result = layers.blend(target, Image(source, rgb=True), mask).data
    assert_allclose(result[6, 6] / white * 255, expected, atol=0.3)
    if profile:  # And the other way.
        source = Image(result, rgb=True, metadata=target.metadata)
        back = layers.blend(Image(np.zeros((12, 12, 3), np.uint8), rgb=True), source, mask)
        assert back.data[6, 6].tolist() == [188, 128, 64]


def test_arrays_of_8_and_16_bits_are_blended_as_they_are_with_a_warning():
    with pytest.warns(UserWarning, match="source has 8 bits"):
        result = gfc.blend(
            np.full(5, 30_000, np.uint16), np.uint8([0, 20, 0]), [0, 1, 0], offset=[1]
        )
    assert result[2] == 30_020


def test_our_reader_is_offered_for_every_suffix_that_can_be_read():
    (reader,) = npe2.PluginManifest.from_distribution("napari-gfc").contributions.readers
    for suffix in READABLE_SUFFIXES:
        assert any(fnmatch.fnmatch(f"a{suffix}", each) for each in reader.filename_patterns)
