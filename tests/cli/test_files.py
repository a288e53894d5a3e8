"""What the command line does with a file's no-data tag, alpha, axes and parts."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import napari_gfc as gfc
from napari_gfc.files import Picture, read_image, write_image
from napari_gfc.files.vendors import reading as vendors

HOLE = np.zeros((32, 32), bool)
HOLE[10:20, 10:20] = True


@pytest.fixture
def hole(tmp_path):
    Image.fromarray(HOLE).save(tmp_path / "hole.png")


@pytest.mark.usefixtures("hole")
@pytest.mark.parametrize("options", ["", "--lazy", "--dtype float32"])
def test_a_files_no_data_tag_hides_its_pixels_and_is_kept(cli, options):
    heights = np.full((32, 32), 100, "int16")
    heights[:, :10] = -9999
    tifffile.imwrite(
        "in.tif", heights + 50 * HOLE.astype("int16"), extratags=[(42113, "s", 0, "-9999")]
    )
    cli(f"heal in.tif hole.png out.tif {options}")
    with tifffile.TiffFile("out.tif") as tiff:
        np.testing.assert_allclose(tiff.asarray(), heights, atol=0.01)
        assert tiff.pages.first.nodata == -9999
    cli("heal in.tif hole.png all.tif --nodata none")
    assert tifffile.imread("all.tif")[15, 10] < 0


@pytest.mark.usefixtures("hole")
@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize(
    "line",
    ["blend plain.tif in.tif hole.png", "integrate in.tif plain.tif", "integrate plain.tif in.tif"],
)
def test_the_no_data_value_of_any_input_reaches_no_pixel(cli, random, line, dtype):
    values = random.integers(0, 99, (32, 32)).astype(dtype)
    tifffile.imwrite("plain.tif", values.T)
    for hidden in (-9999, 30000):
        values[:, :12] = hidden
        tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, str(hidden))])
        cli(f"{line} {abs(hidden)}.tif")
    assert_array_equal(tifffile.imread("9999.tif"), tifffile.imread("30000.tif"))
    assert np.isfinite(tifffile.imread("9999.tif")[:, 13:]).all()


def test_a_no_data_value_that_the_output_cannot_hold_is_told(cli):
    tifffile.imwrite("in.tif", np.int16(HOLE) - 1, extratags=[(42113, "s", 0, "-1")])
    with warnings.catch_warnings(action="always"):
        said = cli("threshold in.tif out.tif --dtype uint8").stderr
    assert said.count("cannot hold the no-data value -1") == 1


@pytest.mark.parametrize("name", ["mask.png", "mask.tif"])
@pytest.mark.parametrize(
    ("palette", "inside"),
    [([68, 1, 84, 253, 231, 37], 1), ([255, 0, 0, 0, 0, 0], 0), ([255, 255, 255, 0, 0, 0], 0)],
)
def test_a_palettes_background_is_black_or_else_its_first_colour(
    cli, random, name, palette, inside
):
    Image.fromarray(image := random.integers(0, 256, (32, 32), dtype="uint8")).save("in.png")
    (mask := Image.fromarray(np.uint8(inside == HOLE))).putpalette(palette)
    mask.save(name)
    cli(f"heal in.png {name} out.png")
    assert_array_equal(Image.open("out.png"), gfc.heal(image, HOLE))


def test_a_masks_axes_of_length_one_do_not_count(cli, random):
    tifffile.imwrite("in.tif", stack := random.integers(0, 256, (5, 32, 32), dtype="uint8"))
    write_image("mask.zarr", Picture(HOLE[None, None, None], "TCZYX"))
    cli("heal in.tif mask.zarr out.tif")
    assert_array_equal(tifffile.imread("out.tif"), gfc.heal(stack, HOLE))


def test_a_mask_that_may_have_been_erased_is_questioned(cli):
    Image.fromarray(np.uint8(HOLE)).save("in.png")
    Image.fromarray(np.dstack([HOLE | True, ~HOLE]).astype("uint8") * 255).save("mask.png")
    with warnings.catch_warnings(action="always"):
        assert "what is opaque, 90.2 %" in cli("heal in.png mask.png out.png").stderr


@pytest.mark.usefixtures("hole")
def test_transparent_grey_reaches_no_visible_pixel(cli):
    image = np.full((32, 32, 2), 200, "uint8")
    image[:, :10] = 0
    Image.fromarray(image).save("in.png")
    cli("heal in.png hole.png out.png")
    assert_array_equal(Image.open("out.png"), image)


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        ((0, 0, 0, 255), (0, 0, 0, 0)),
        ((255, 0, 0, 90), (255, 255, 255, 0)),
        ((255, 255, 255, 255), (0, 0, 0, 255)),
        ((0, 255), (0, 0)),
    ],
)
def test_a_mask_may_be_drawn_in_alpha_or_on_black(cli, random, inside, outside):
    Image.fromarray(image := random.integers(0, 256, (32, 32), dtype="uint8")).save("in.png")
    Image.fromarray(np.where(HOLE[..., None], inside, outside).astype("uint8")).save("mask.png")
    cli("heal in.png mask.png out.png")
    assert_array_equal(Image.open("out.png"), gfc.heal(image, HOLE))


def test_axes_names_planes_that_were_saved_as_rgba(cli, random):
    stack = random.integers(1, 999, (4, 32, 32), dtype="uint16")
    masks = np.stack([np.roll(HOLE, z, 0) for z in range(4)])
    for name, data in (("in.tif", stack), ("mask.tif", masks.astype("uint8"))):
        tifffile.imwrite(name, data, photometric="rgb", planarconfig="separate")
    with warnings.catch_warnings(action="always"):
        assert cli("threshold in.tif guessed.tif").stderr.count("--axes ZYX") == 1
    cli("heal in.tif mask.tif out.tif --axes ZYX")
    assert_array_equal(tifffile.imread("out.tif"), gfc.heal(stack, masks, channel_axis=None))


def test_deflicker_goes_along_depth_if_there_is_one_time_point(cli, random):
    stack = (random.uniform(900, 1100, (1, 8, 16, 16)) * np.resize([1, 2], (8, 1, 1))).astype("u2")

    write_image("in.zarr", Picture(stack, "TZYX"))
    cli("deflicker in.zarr out.tif")
    np.testing.assert_allclose(tifffile.imread("out.tif"), gfc.deflicker(stack[0]), atol=1)


def test_the_share_of_clipped_pixels_is_reported(cli, images):
    for name, options in (("a.png", "photo.png"), ("b.tif", "stack.tif --dtype uint8")):
        assert "%" in cli(f"scale {options} {name} --gain 3").stderr
    assert not cli("scale photo.png c.png --gain 0.5").output


def test_nothing_beside_an_index_of_unknown_files_is_replaced(cli, refused, monkeypatch):
    monkeypatch.setattr(vendors, "find_spec", bool)
    monkeypatch.setattr(vendors, "read_with_bioio", lambda *_: Picture(np.uint8(HOLE)))
    Path("a.oif").write_text("[Acquisition]")
    Path("a.oif.files").mkdir()
    cli("threshold a.oif a.oif.files/s_C001.tif")
    assert "may be part of" in refused("threshold a.oif a.oif.files/s_C001.tif --overwrite")


@pytest.fixture
def parts(tmp_path):
    """An OME-TIFF of three plain TIFFs and their companion file."""
    links = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="z{z}.tif">u{z}</UUID></TiffData>'
        for z in range(3)
    )
    (tmp_path / "set.companion.ome").write_text(
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="32" SizeY="32" SizeZ="3" '
        f'SizeC="1" SizeT="1" PhysicalSizeX="0.5">{links}</Pixels></Image></OME>'
    )
    for z in range(3):
        tifffile.imwrite(tmp_path / f"z{z}.tif", np.uint8(z + HOLE))


@pytest.mark.usefixtures("parts")
def test_a_companion_file_opens_and_none_of_its_parts_is_replaced(cli, refused):
    cli("threshold set.companion.ome out.tif --threshold 0")
    assert_array_equal(tifffile.imread("out.tif"), np.arange(3)[:, None, None] + HOLE)
    assert read_image(".").step("X") == (0.5, "micrometer")
    assert "is part of the input" in refused("threshold set.companion.ome z1.tif --overwrite")
    assert "part of the input" in refused("heal out.tif set.companion.ome z1.tif --overwrite")
    Path("other").mkdir()
    tifffile.imwrite("other/z2.tif", np.uint8(HOLE))
    line = "replay out.tif other/z2.tif set.companion.ome --output . --overwrite"
    assert "is part of the input" in refused(line)
