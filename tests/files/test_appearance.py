"""Lookup tables leave the values alone, and output looks as the input did."""

import json

import dask.array as da
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import data as samples
from skimage.transform import downscale_local_mean

from napari_gfc.files import Display, Picture, pyramid, read_image, write_image

COUNTS = np.random.default_rng(0).integers(0, 256, (2, 20, 30), dtype="uint8")
GREY = np.outer(range(256), [1, 1, 1]).astype("uint8")
TABLES = {
    "inverting": GREY[::-1],
    "hilo": np.vstack([[0, 0, 255], GREY[1:-1], [255, 0, 0]]).astype("uint8"),
    "nearly grey": (GREY * [1, 0.98, 0.97]).astype("uint8"),
    "green": (GREY * [0, 1, 0]).astype("uint8"),
}
PREDICTOR_TAG = 317
STACK_SUFFIXES = [".tif", ".ome.tif", ".zarr"]


@pytest.mark.parametrize("name", ["imagej.tif", "plain.tif", "a.png"])
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_lookup_table_leaves_the_counts_alone_and_is_kept(tmp_path, name, table):
    if name == "a.png":
        (image := Image.fromarray(COUNTS[0])).putpalette(table.tobytes())
        image.save(tmp_path / name)
    else:
        colormap = table.T.astype("uint16") << 8
        tifffile.imwrite(tmp_path / name, COUNTS[0], colormap=colormap, imagej="imagej" in name)
    picture = read_image(tmp_path / name)
    assert_array_equal(picture.data, COUNTS[0], strict=True)
    for suffix in (".png", ".tif"):
        write_image(tmp_path / f"out{suffix}", picture)
        assert_array_equal(read_image(tmp_path / f"out{suffix}").data, COUNTS[0])
        with Image.open(tmp_path / f"out{suffix}") as image:
            assert_array_equal(image.convert("RGB"), table[COUNTS[0]])


@pytest.mark.parametrize("colours", [16, 256])
@pytest.mark.parametrize("description", ["", "ImageJ=1.54f\n"])
def test_an_indexed_photograph_is_still_colour(tmp_path, colours, description):
    image = Image.fromarray(samples.astronaut()[::4, ::4]).quantize(colours)
    image.save(tmp_path / "a.tif", description=description)
    assert_array_equal(read_image(tmp_path / "a.tif").data, image.convert("RGB"))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_white_is_zero_in_imagej_is_only_a_table(tmp_path, dtype):
    options = {"photometric": "miniswhite", "description": "ImageJ=1.54f\n", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", COUNTS[0].astype(dtype), **options)
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert_array_equal(tiff.asarray(), COUNTS[0])
        assert tiff.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE


@pytest.mark.parametrize("suffix", STACK_SUFFIXES)
def test_a_composite_stays_one_by_way_of_any_stack_format(tmp_path, suffix):
    look = {"LUTs": [TABLES["green"].T, TABLES["hilo"].T], "Ranges": (1, 9, 2.5, 80)}
    metadata = {"axes": "CYX", "mode": "color", **look}
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, imagej=True, metadata=metadata)
    write_image(tmp_path / f"b{suffix}", read_image(tmp_path / "a.tif"))
    write_image(tmp_path / "c.tif", read_image(tmp_path / f"b{suffix}"))
    with tifffile.TiffFile(tmp_path / "c.tif") as tiff:
        for key in ("LUTs", "Ranges", "mode"):
            assert_array_equal(tiff.imagej_metadata[key], metadata[key])


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"ome": True}])
def test_a_boolean_array_that_tifffile_saved_is_not_inverted(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS[0] > 200, **options)
    assert_array_equal(read_image(tmp_path / "a.tif").data, 255 * (COUNTS[0] > 200))


def test_signed_counts_are_a_hyperstack_with_imagejs_shifted_ranges(tmp_path):
    picture = Picture(-COUNTS.astype("int16"), "TYX").with_displays([Display(limits=(-200, 0))])
    write_image(tmp_path / "a.tif", picture)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.imagej_metadata["frames"], tiff.imagej_metadata["max"]) == (2, 32768)
    assert read_image(tmp_path / "a.tif").displays == picture.displays


@pytest.mark.parametrize("suffix", STACK_SUFFIXES)
def test_a_single_channel_keeps_its_name(tmp_path, suffix):
    tifffile.imwrite(tmp_path / "in.ome.tif", COUNTS[0], metadata={"Channel": {"Name": "DAPI"}})
    write_image(tmp_path / f"a{suffix}", read_image(tmp_path / "in.ome.tif"))
    assert read_image(tmp_path / f"a{suffix}").channel_names == ("DAPI",)


def test_the_default_colour_of_older_ome_schemas_is_no_colour(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", COUNTS[0], metadata={"Channel": {"Color": -(2**31)}})
    assert read_image(tmp_path / "a.ome.tif").displays == ()


def test_colours_are_in_omes_own_fields(tmp_path):
    displays = [Display.of(colour=(255, 0, 128), limits=(5, 99)), Display.of(colour=(0, 255, 0))]
    picture = Picture(COUNTS, "CYX").with_displays(displays)
    write_image(tmp_path / "a.ome.tif", picture)
    channels = ome_types.from_tiff(tmp_path / "a.ome.tif").images[0].pixels.channels
    assert [each.color.as_rgb_tuple() for each in channels] == [(255, 0, 128), (0, 255, 0)]
    write_image(tmp_path / "a.zarr", picture)
    first, _ = zarr.open(tmp_path / "a.zarr").attrs["ome"]["omero"]["channels"]
    assert (first["color"], first["window"]["start"], first["window"]["end"]) == ("FF0080", 5, 99)


@pytest.mark.parametrize("suffix", STACK_SUFFIXES)
@pytest.mark.parametrize("names", [(), ("a", "b")])
def test_no_look_is_invented(tmp_path, suffix, names):
    write_image(tmp_path / f"a{suffix}", Picture(COUNTS / 9, "CYX", channel_names=names))
    assert read_image(tmp_path / f"a{suffix}").displays == ()
    if suffix == ".zarr":
        assert ("omero" in zarr.open(tmp_path / "a.zarr").attrs["ome"]) == bool(names)
    else:
        assert "Color=" not in tifffile.tiffcomment(tmp_path / f"a{suffix}")


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_tiff_is_compressed_as_libtiff_reads_it(tmp_path, suffix, dtype):
    image = np.kron(COUNTS[0], np.ones((40, 9))).astype(dtype)
    write_image(tmp_path / f"a{suffix}", Picture(image))
    assert (tmp_path / f"a{suffix}").stat().st_size < image.nbytes / 10
    with Image.open(tmp_path / f"a{suffix}") as found:
        assert_array_equal(found, image)
        assert PREDICTOR_TAG not in found.tag_v2  # ImageJ would show the differences.
    write_image(tmp_path / f"b{suffix}", Picture(image), compress=False)
    assert_array_equal(tifffile.memmap(tmp_path / f"b{suffix}"), image)


def test_a_window_that_nobody_set_shows_the_pixels_in_zarr(tmp_path):
    stack = np.kron(COUNTS, np.ones((4, 4), "uint16")) * np.uint16([[[1]], [[10]]])
    stack[0, 0, 0] = 60_000
    write_image(tmp_path / "a.zarr", Picture(stack, "CYX", channel_names=("a", "b")))
    channels = zarr.open(tmp_path / "a.zarr").attrs["ome"]["omero"]["channels"]
    assert [each["window"]["end"] for each in channels] == pytest.approx([255, 2550], 0.02)


def levels_of(path):
    if path.is_dir():
        group = zarr.open(path)
        return [
            group[each["path"]][...] for each in group.attrs["ome"]["multiscales"][0]["datasets"]
        ]
    with tifffile.TiffFile(path) as tiff:
        return [level.asarray() for level in tiff.series[0].levels]


@pytest.mark.parametrize("suffix", [".ome.tif", ".zarr"])
@pytest.mark.parametrize("lazy", [False, True])
def test_large_ome_output_has_a_pyramid_of_means(tmp_path, suffix, lazy):
    image = np.random.default_rng(0).integers(0, 2**16, (2, 12, 4100), dtype="uint16")
    write_image(tmp_path / f"a{suffix}", Picture(da.from_array(image, 999) if lazy else image))
    levels = levels_of(tmp_path / f"a{suffix}")
    assert [level.shape[1:] for level in levels] == [(12, 4100), (6, 2050), (3, 1025), (2, 513)]
    assert_array_equal(levels[0], image)
    assert_allclose(levels[2], downscale_local_mean(image, (1, 4, 4)), atol=1)
    assert_array_equal(np.asarray(read_image(tmp_path / f"a{suffix}").data), image)


@pytest.mark.parametrize("facts", [{"is_labels": True}, {"nodata": 0}])
def test_labels_and_missing_pixels_are_not_averaged(tmp_path, facts):
    image = np.tile(COUNTS[0], (30, 19))
    write_image(tmp_path / "a.ome.tif", Picture(image, levels=2, **facts))
    assert_array_equal(levels_of(tmp_path / "a.ome.tif")[1], image[::2, ::2])


def test_a_pyramids_levels_lie_over_each_other(tmp_path):
    write_image(tmp_path / "a.zarr", Picture(COUNTS[0], scale=(2, 4), origin=(10, 0), levels=2))
    attributes = json.loads((tmp_path / "a.zarr/zarr.json").read_text())["attributes"]
    steps = attributes["ome"]["multiscales"][0]["datasets"][1]["coordinateTransformations"]
    assert (steps[0]["scale"], steps[1]["translation"]) == ([4, 8], [11, 2])
    assert pyramid.level_count(Picture(np.empty((4095, 1)))) == 1


@pytest.mark.parametrize("suffix", [".png", *STACK_SUFFIXES])
def test_a_no_data_tag_is_read_and_kept(tmp_path, suffix):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS[0], extratags=[(42113, "s", 0, "255", False)])
    write_image(tmp_path / f"b{suffix}", read_image(tmp_path / "a.tif"))
    write_image(tmp_path / "c.tif", read_image(tmp_path / f"b{suffix}"))
    with tifffile.TiffFile(tmp_path / "c.tif") as tiff:
        assert tiff.pages.first.nodata == 255


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarrays_fill_value_is_no_data(tmp_path, zarr_format):
    xarray = pytest.importorskip("xarray")
    dataset = xarray.Dataset({"height": (("y", "x"), COUNTS[0].astype("float32"))})
    options = {"encoding": {"height": {"_FillValue": -9999.9}}, "consolidated": False}
    dataset.to_zarr(tmp_path / "a", zarr_format=zarr_format, **options)
    assert read_image(tmp_path / "a").nodata == float(np.float32(-9999.9))
