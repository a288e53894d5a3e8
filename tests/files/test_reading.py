import struct
import zlib

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from napari_gfc.files import FileError, memory, read_image

RGB = np.random.default_rng(0).integers(0, 256, (20, 30, 3), dtype="uint8")
STACK = np.random.default_rng(1).integers(0, 2**16, (5, 20, 30), dtype="uint16")


def read_both_ways(path, **options):
    picture = read_image(path, **options)
    lazy = read_image(path, lazy=True, **options)
    assert_array_equal(np.asarray(lazy.data), np.asarray(picture.data), strict=True)
    assert picture.data.dtype.isnative
    return picture


def write_png_by_hand(path, width, height, bits, colour_type, rows):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header = struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, 0)
    pixels = zlib.compress(b"".join(b"\0" + row for row in rows))
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + chunks)


def test_colour_png_keeps_all_16_bits(tmp_path):
    data = np.moveaxis(STACK[:3], 0, -1)
    write_png_by_hand(tmp_path / "a.png", 30, 20, 16, 2, [r.astype(">u2").tobytes() for r in data])
    assert_array_equal(read_image(tmp_path / "a.png").data, data, strict=True)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_images_are_turned_upright(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB).save(tmp_path / f"a{suffix}", exif=exif)
    with Image.open(tmp_path / f"a{suffix}") as image:
        expected = ImageOps.exif_transpose(image)
    assert_array_equal(read_both_ways(tmp_path / f"a{suffix}").data, expected)


@pytest.mark.parametrize(
    ("mode", "shown", "suffix"),
    [
        (*modes, suffix)
        for modes in [("P", "RGB"), ("1", "L"), ("LA", "LA")]
        for suffix in (".png", ".tif")
    ]
    + [("CMYK", "RGB", ".jpg"), ("CMYK", "RGB", ".tif")],
)
def test_colours_are_those_that_pillow_shows(tmp_path, mode, shown, suffix):
    inks = Image.fromarray(np.dstack([RGB, RGB[::-1, :, 0]]))
    image = (
        Image.merge("CMYK", inks.split()) if mode == "CMYK" else Image.fromarray(RGB).convert(mode)
    )
    image.save(tmp_path / f"a{suffix}")
    picture = read_both_ways(tmp_path / f"a{suffix}")
    with Image.open(tmp_path / f"a{suffix}") as image:
        assert_allclose(picture.data, np.asarray(image.convert(shown), int), atol=mode == "CMYK")
    assert picture.alpha == (mode == "LA")


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_big_endian_planar_rgb_comes_native_with_samples_last(tmp_path, compression):
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": compression}
    options["metadata"] = None
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], byteorder=">", **options)
    picture = read_both_ways(tmp_path / "a.tif")
    assert_array_equal(picture.data, np.moveaxis(STACK[:3], 0, -1))
    assert picture.axes == "YXS"


def test_white_is_zero_is_inverted(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, photometric="miniswhite")
    assert_array_equal(read_both_ways(tmp_path / "a.tif").data, 65535 - STACK)


def test_premultiplied_alpha_is_undone(tmp_path):
    data = np.full((4, 5, 4), (10, 20, 51, 51), "uint8")
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="rgb", extrasamples=["assocalpha"])
    assert read_both_ways(tmp_path / "a.tif").data[0, 0].tolist() == [50, 100, 255, 51]


def test_an_imagej_lookup_table_leaves_counts_as_counts(tmp_path):
    green = np.outer([0, 256, 0], range(256)).astype("uint16")
    tifffile.imwrite(tmp_path / "a.tif", RGB[..., 0], imagej=True, colormap=green)
    assert_array_equal(read_both_ways(tmp_path / "a.tif").data, RGB[..., 0])


def test_imagej_calibration_is_read_even_with_a_single_header(tmp_path):
    metadata = {"axes": "ZYX", "unit": r"\u00B5m", "spacing": 3, "xorigin": 10}
    options = {"imagej": True, "truncate": True, "resolution": (2, 4), "metadata": metadata}
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    picture = read_both_ways(tmp_path / "a.tif")
    assert_array_equal(picture.data, STACK)
    assert (picture.scale, picture.origin) == ((3, 0.25, 0.5), (0, 0, -5))
    assert picture.units == ("micrometer",) * 3


def test_a_screen_resolution_is_not_a_pixel_size(tmp_path):
    for dpi, units in [(72, None), (2540, "micrometer")]:
        Image.fromarray(RGB).save(tmp_path / "a.png", dpi=(dpi, dpi))
        assert read_image(tmp_path / "a.png").units == (units, units, None)


def test_several_series_must_be_chosen_from(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(RGB)
        tiff.write(STACK, metadata={"axes": "TYX", "PhysicalSizeX": 0.5})
    with pytest.raises(FileError, match=r"2 images.*1: TYX \(5, 20, 30\).*--series"):
        read_image(tmp_path / "a.ome.tif")
    with pytest.raises(FileError, match="no series 2"):
        read_image(tmp_path / "a.ome.tif", series=2)
    picture = read_both_ways(tmp_path / "a.ome.tif", series=1)
    assert_array_equal(picture.data, STACK)
    assert picture.step("X") == (0.5, "micrometer")


@pytest.mark.parametrize("master", ["z0.ome.tif", "set.companion.ome"])
def test_a_multi_file_ome_tiff_opens_from_any_part_or_its_folder(tmp_path, master):
    ome = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">{}</OME>'  # noqa: E501
    links = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">u{z}</UUID></TiffData>'  # noqa: E501
        for z in range(5)
    )
    sizes = 'SizeX="30" SizeY="20" SizeZ="5" SizeC="1" SizeT="1"'
    image = f'<Image><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{links}</Pixels></Image>'
    (tmp_path / master).write_text(ome.format("companion", image))
    for z, plane in enumerate(STACK):
        body = image if master == f"z{z}.ome.tif" else f'<BinaryOnly MetadataFile="{master}"/>'
        description = ome.format(f"u{z}", body)
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", plane, description=description, metadata=None)
    for path in (tmp_path, tmp_path / "z0.ome.tif", tmp_path / "z3.ome.tif"):
        assert_array_equal(read_both_ways(path).data, STACK)
    (tmp_path / "z2.ome.tif").unlink()
    with pytest.raises(FileError, match=r"z2\.ome\.tif' is missing"):
        read_image(tmp_path / "z0.ome.tif")


def test_a_folder_is_stacked_in_natural_order(tmp_path):
    for name, plane in zip(
        ["z1.png", "Z2.PNG", "z9.tif", "z10.png", "z100.png"], STACK, strict=True
    ):
        Image.fromarray(plane).save(tmp_path / name)
    (tmp_path / "._z1.png").write_text("left by a Mac")
    (tmp_path / "notes.txt").write_text("not a plane")
    assert_array_equal(read_both_ways(tmp_path).data, STACK)
    assert read_image(tmp_path, lazy=True).data.chunksize == (1, 20, 30)
    Image.fromarray(RGB).save(tmp_path / "z3.png")
    with pytest.raises(FileError, match=r"z3\.png: is \(20, 30, 3\) uint8 but z1\.png is"):
        read_image(tmp_path)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr_gives_its_finest_level_with_its_calibration(tmp_path, zarr_format):
    group = zarr.create_group(tmp_path / "a", zarr_format=zarr_format)
    group.create_array("s0", data=STACK.astype(">u2"))
    transforms = [
        {"type": "scale", "scale": [2, 3, 4]},
        {"type": "translation", "translation": [1, 0, 0]},
    ]
    multiscale = {
        "axes": [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"],
        "datasets": [{"path": "s0", "coordinateTransformations": transforms}, {"path": "s1"}],
        "coordinateTransformations": [{"type": "scale", "scale": [10, 1, 1]}],
    }
    ome = {"multiscales": [multiscale]}
    group.attrs.update({"ome": ome} if zarr_format == 3 else ome)
    picture = read_both_ways(tmp_path / "a")
    assert_array_equal(picture.data.compute(), STACK)
    assert (picture.axes, picture.scale, picture.origin) == ("ZYX", (20, 3, 4), (10, 0, 0))
    assert picture.units == ("nanometer",) * 3


def test_plain_zarr_arrays_are_named_or_guessed_and_chosen_from(tmp_path):
    group = zarr.create_group(tmp_path / "a")
    group.create_array("2", data=RGB)
    group.create_array("10", data=STACK, dimension_names=["time", "y", "x"])
    assert [read_image(tmp_path / "a", series=i).axes for i in (0, 1)] == ["YXS", "TYX"]
    assert read_image(tmp_path / "a/2").axes == "YXS"
    with pytest.raises(FileError, match="--series"):
        read_image(tmp_path / "a")


@pytest.mark.parametrize("kept", [0.01, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "plain.tif", "lzw.tif", "ij.tif", "a.ome.tif"])
def test_a_truncated_file_gets_one_line(tmp_path, caplog, name, kept):
    path = tmp_path / name
    if path.suffix == ".tif":
        options = {"lzw.tif": {"compression": "lzw", "metadata": None}, "ij.tif": {"imagej": True}}
        tifffile.imwrite(path, np.tile(STACK, 4), **options.get(name, {}))
    else:
        Image.fromarray(RGB).save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(kept * len(whole))])
    for lazy in (False, True):
        with pytest.raises(FileError, match=rf"{name}: is truncated[^\n]*\Z"):
            read_image(path, lazy=lazy)
    assert not caplog.records


def test_an_ome_tiff_that_is_cut_in_its_description_is_no_plain_stack(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "TYX"})
    (tmp_path / "a.ome.tif").write_bytes((tmp_path / "a.ome.tif").read_bytes()[:-99])
    with pytest.raises(FileError, match="truncated"):
        read_image(tmp_path / "a.ome.tif")


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "no such file"), (b"", "is empty"), (b"<html>", "is not a PNG")]
)
def test_what_is_no_image_is_named(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(FileError, match=rf"a\.png: .*{cause}"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_pillows_pixel_limit_does_not_apply(tmp_path, monkeypatch, suffix):
    Image.fromarray(RGB).save(tmp_path / f"a{suffix}")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(tmp_path / f"a{suffix}").data.shape == RGB.shape


def test_an_image_beyond_memory_is_refused_from_its_header(tmp_path):
    write_png_by_hand(tmp_path / "a.png", 10**6, 10**6, 16, 6, [])
    with pytest.raises(FileError, match=r"a\.png.* needs 8\.0 TB .* available; .*Zarr"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize("name", ["", "a.tif"])
def test_a_stack_beyond_memory_still_opens_lazily(tmp_path, monkeypatch, name):
    tifffile.imwrite(tmp_path / "a.tif", STACK)
    monkeypatch.setattr(memory, "available_memory", lambda: 2000)
    with pytest.raises(FileError, match=r"needs \d+\.0 kB .* 2\.0 kB available; pass --lazy"):
        read_image(tmp_path / name)
    assert read_image(tmp_path / name, lazy=True).data.size == STACK.size
