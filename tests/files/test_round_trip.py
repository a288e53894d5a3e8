import json
from dataclasses import replace
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms

from napari_gfc.files import FileError, Picture, check_writable, read_image, write_image

RECIPE = {"operation": "heal", "inputs": ['a "b"\n<M K="x">&amp;</OME> images=3 \\u00b5 µ 細胞\0']}
STACK_SUFFIXES = [".tif", ".ome.tiff", ".ome.zarr"]
SIZES = {"T": 2, "Z": 3, "C": 4, "Y": 6, "X": 7}
STEPS = {
    "T": (2.5, "second"),
    "Z": (4.0, "micrometer"),
    "Y": (0.25, "micrometer"),
    "X": (0.5, "micrometer"),
}


def make(axes, dtype="uint16", **sizes):
    shape = [(SIZES | sizes)[letter] for letter in axes]
    data = np.random.default_rng(0).uniform(0, 60_000, shape).astype(int).astype(dtype)
    picture = Picture(data, axes, alpha=sizes.get("S") in (2, 4), recipe=RECIPE).with_steps(STEPS)
    names = ("DAPI", "α <&>", 'q"', "4") if "C" in axes else ()
    return replace(picture, channel_names=names, origin=tuple(8.0 * (a == "X") for a in axes))


def assert_same(found, expected):
    assert_array_equal(np.asarray(found.data), expected.data, strict=True)
    for name in ("axes", "scale", "units", "origin", "alpha", "recipe", "channel_names"):
        assert getattr(found, name) == getattr(expected, name)


@pytest.mark.parametrize("suffix", STACK_SUFFIXES)
@pytest.mark.parametrize(
    "picture",
    [
        make("YX", "float64"),
        make("TZCYX"),
        make("CZYX", "int8", Z=1),
        make("XYC", "float32"),
        make("ZYX", X=3),
        make("ZYX", X=1),
        make("ZYX", Y=1),
        make("TYXS", "uint8", S=3),
        make("CYXS", "uint8", S=3),
        make("YXS", S=4),
        make("YXS", S=1),
        make("ZYXS", "uint8", S=2),
    ],
    ids=lambda picture: f"{picture.axes}{picture.data.shape}",
)
def test_everything_survives_a_stack_format(tmp_path, suffix, picture):
    path = tmp_path / f"ein Bild 細胞{suffix.upper()}"
    write_image(path, replace(picture, data=da.from_array(picture.data, chunks=4)))
    assert_same(read_image(path), picture)
    assert_same(read_image(path, lazy=True), picture)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_everything_survives_png(tmp_path, dtype, samples):
    picture = make("TYXS", dtype, T=1, S=samples)
    write_image(tmp_path / "a.png", picture)
    assert_same(read_image(tmp_path / "a.png"), picture)


@pytest.mark.parametrize("suffix", [".png", *STACK_SUFFIXES])
def test_big_endian_reversed_data_is_written_by_value(tmp_path, suffix):
    data = make("YX").data
    write_image(tmp_path / f"a{suffix}", Picture(data.astype(">u2")[::-1, ::-1]))
    assert_array_equal(
        np.asarray(read_image(tmp_path / f"a{suffix}").data), data[::-1, ::-1], strict=True
    )


def test_pillow_finds_pixels_size_and_recipe_in_png(tmp_path):
    picture = make("YXS", "uint8", S=4)
    write_image(tmp_path / "a.png", picture)
    with Image.open(tmp_path / "a.png") as image:
        assert_array_equal(image, picture.data)
        assert image.info["dpi"] == pytest.approx((25400 / 0.5, 25400 / 0.25))
        assert json.loads(image.info["napari_gfc"]) == RECIPE


def test_jpeg_keeps_the_recipe_and_nearly_the_pixels(tmp_path):
    picture = replace(make("YXS", "uint8", S=3), data=np.full((6, 7, 3), (200, 90, 10), "uint8"))
    write_image(tmp_path / "a.JPG", picture)
    with Image.open(tmp_path / "a.JPG") as image:
        assert json.loads(image.info["comment"])["napari_gfc"] == RECIPE
        assert abs(np.asarray(image, int) - picture.data).max() <= 2
    assert_same(replace(read_image(tmp_path / "a.JPG"), data=picture.data), picture)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".ome.tif"])
def test_the_colour_profile_is_carried_along(tmp_path, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    write_image(tmp_path / f"a{suffix}", replace(make("YXS", "uint8", S=3), icc_profile=profile))
    with Image.open(tmp_path / f"a{suffix}") as image:
        assert image.info["icc_profile"] == profile
    assert read_image(tmp_path / f"a{suffix}").icc_profile == profile


def test_tif_is_a_calibrated_imagej_hyperstack(tmp_path):
    picture = make("CZTYX")
    write_image(tmp_path / "a.tif", picture)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert_array_equal(tiff.asarray(), picture.data.transpose(2, 1, 0, 3, 4))
        assert tiff.pages.first.resolution == (2, 4)
        expected = {"spacing": 4, "finterval": 2.5, "xorigin": -16}
        assert "\nunit=\\u00B5m\n" in tiff.pages.first.description
        assert expected.items() <= tiff.imagej_metadata.items()


def test_ome_tiff_states_its_calibration_in_ome_xml(tmp_path):
    write_image(tmp_path / "a.ome.tif", make("TCZYX"))
    ome = ElementTree.fromstring(tifffile.tiffcomment(tmp_path / "a.ome.tif"))
    expected = {"PhysicalSizeZ": "4.0", "PhysicalSizeXUnit": "µm", "TimeIncrement": "2.5"}
    assert expected.items() <= ome.find(".//{*}Pixels").attrib.items()
    assert ome.find(".//{*}Channel").get("Name") == "DAPI"
    assert json.loads(ome.find(".//{*}M[@K='napari_gfc']").text) == RECIPE


def test_ome_zarr_holds_rgb_as_channels_in_the_standard_order(tmp_path):
    picture = make("ZTYXS", "uint8", S=3)
    write_image(tmp_path / "a.zarr", picture)
    attributes = json.loads((tmp_path / "a.zarr/zarr.json").read_text())["attributes"]
    (multiscale,) = attributes["ome"]["multiscales"]
    assert [axis["name"] for axis in multiscale["axes"]] == list("tczyx")
    scale = multiscale["datasets"][0]["coordinateTransformations"][0]["scale"]
    assert scale == [2.5, 1, 4, 0.25, 0.5]
    assert attributes["napari_gfc"] == RECIPE
    assert_array_equal(zarr.open(tmp_path / "a.zarr/0")[...], picture.data.transpose(1, 4, 0, 2, 3))


def test_notes_copied_onto_a_cropped_image_do_not_reshape_it(tmp_path):
    write_image(tmp_path / "a.jpg", make("YX", "uint8"))
    with Image.open(tmp_path / "a.jpg") as image:
        image.transpose(Image.Transpose.ROTATE_90).save(tmp_path / "b.jpg")
    assert read_image(tmp_path / "b.jpg").data.shape == (7, 6)


@pytest.mark.parametrize(
    ("name", "picture", "cause"),
    [
        ("a.png", make("YX", "float32"), "not float32"),
        ("a.jpg", make("YX"), "not uint16"),
        ("a.jpg", make("ZYX", "uint8"), "not a stack"),
        ("a.jpg", make("YXS", "uint8", S=4), "alpha"),
        ("a.png", make("YXS", S=5), "grey or RGB"),
        ("a.ome.tif", make("YX", "int64"), "cannot hold int64"),
        ("a.tif", make("YX", "bool"), "not bool"),
        ("a.zarr", Picture(np.zeros((2,) * 6)), "no axes"),
        ("a.tif", make("X"), "no plane"),
        ("a.bmp", make("YX"), "suffix"),
        ("absent/a.tif", make("YX"), "does not exist"),
        ("a.tif", replace(make("YX"), recipe={"a": float("nan")}), "not plain JSON"),
    ],
)
def test_what_cannot_be_held_is_refused_not_converted(tmp_path, name, picture, cause):
    for attempt in (check_writable, write_image):
        with pytest.raises(FileError, match=f"{name[-5:]}.*{cause}"):
            attempt(tmp_path / name, picture)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "size"), [("a.jpg", 10**5), ("a.ome.tif", 6 * 10**6)])
def test_a_recipe_too_large_for_its_format_goes_beside_the_file(tmp_path, name, size):
    picture = replace(make("YX", "uint8"), recipe={"mask": "x" * size})
    path, beside = tmp_path / name, tmp_path / f"{name}.recipe.json"
    beside.write_text("mine")
    with pytest.raises(FileError, match=r"recipe\.json: exists"):
        write_image(path, picture)
    assert not path.exists()
    with pytest.warns(UserWarning, match=rf"it is in {name}\.recipe\.json"):
        write_image(path, picture, overwrite=True)
    assert json.loads(beside.read_text()) == picture.recipe
    assert read_image(path.rename(tmp_path / "renamed")).recipe == picture.recipe
    beside.write_text("{}")
    with pytest.warns(UserWarning, match="missing or changed"):
        assert read_image(tmp_path / "renamed").recipe is None


@pytest.mark.parametrize("suffix", [".png", *STACK_SUFFIXES])
def test_a_recipe_of_megabytes_stays_in_the_file(tmp_path, suffix):
    picture = replace(make("YX"), recipe={"mask": "ab/+=" * 400_000})
    write_image(tmp_path / f"a{suffix}", picture)
    assert len(list(tmp_path.iterdir())) == 1
    assert read_image(tmp_path / f"a{suffix}").recipe == picture.recipe
