"""Colours, depths and sizes, against the standards' formulas and other libraries' decoders."""

import io
import struct
from dataclasses import replace
from pathlib import Path

import dask.array as da
import imagecodecs
import Imath
import numpy as np
import OpenEXR
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms
from skimage import data
from skimage.transform import downscale_local_mean

from napari_gfc.files import Display, Export, FileError, Picture, heif, read_image, write_image
from napari_gfc.files.colours import LINEAR, Encoding, converted
from napari_gfc.files.metadata.record import Metadata

PHOTO = data.coffee()[::10, ::10]
RAMP = np.tile(np.linspace(0, 1, 60, dtype=np.float32), (40, 1))
P3 = {"whitepoint": (0.3127, 0.329), "primaries": (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)}
WIDE = imagecodecs.cms_profile("rgb", gamma=1.8, **P3)


def srgb_curve(light):
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def seen(path):
    """What Pillow shows, with colour management."""
    with Image.open(path) as image:
        if own := image.info.get("icc_profile"):
            srgb = ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, io.BytesIO(own), srgb, outputMode="RGB")
        return np.array(image.convert("RGB"), int)


def exported(path, picture, **options):
    write_image(path, picture, export=Export(**options))
    return np.asarray(read_image(path).data)


def press_profile():
    """A printer's profile of one table, in which each ink moves the colour by a step in Lab."""
    steps = np.array([[-35, -30, -45], [-45, 70, -5], [-8, -4, 85], [-70, 0, 0]])
    corners = (np.indices((2,) * 4).reshape(4, -1).T @ steps + (100, 128, 128)) * (2.55, 1, 1)
    corners[-1] = 8, 128, 128  # ICC's own black, on which all versions of littleCMS agree.
    unit, same = struct.pack(">9i", *(65536 * np.eye(3, dtype=int)).flat), bytes(range(256))
    table = b"mft1" + struct.pack(">4x3Bx", 4, 3, 2) + unit + 4 * same
    table += corners.clip(0, 255).astype("u1").tobytes() + 3 * same
    header = bytearray(imagecodecs.cms_profile("srgb")[:128])
    header[:24] = struct.pack(">I4xI12s", 144 + len(table), 2 << 24, b"prtrCMYKLab ")
    return bytes(header) + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


@pytest.mark.parametrize(("name", "lazy"), [("a.jpg", False), ("a.tif", False), ("a.tif", True)])
def test_cmyk_goes_through_its_profile(tmp_path, name, lazy):
    Image.fromarray(PHOTO).convert("CMYK").save(tmp_path / name, icc_profile=press_profile())
    with pytest.warns(UserWarning, match="without the CMYK separation"):
        write_image(tmp_path / "b.png", read_image(tmp_path / name, lazy=lazy))
    assert np.abs(seen(tmp_path / "b.png") - seen(tmp_path / name)).max() <= 2
    assert np.abs(seen(tmp_path / "b.png") - PHOTO).mean() > 5  # That is the plain formula.


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp"])
@pytest.mark.parametrize("is_grey", [True, False])
def test_a_profile_is_made_to_fit_the_channels(tmp_path, suffix, is_grey):
    grey = np.uint8(255 * RAMP)
    other = WIDE if is_grey else imagecodecs.cms_profile("gray", gamma=1.8)
    picture = Picture(grey if is_grey else np.dstack([grey] * 3), icc_profile=other)
    write_image(path := tmp_path / f"a{suffix}", picture)
    assert_allclose(seen(path)[..., 1], 255 * srgb_curve((grey / 255) ** 1.8), atol=3)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_conversion_to_srgb_keeps_the_look(tmp_path, dtype):
    Image.fromarray(PHOTO).save(tmp_path / "a.png", icc_profile=WIDE)
    scale = np.iinfo(dtype).max // 255
    picture = replace(read_image(tmp_path / "a.png"), data=PHOTO.astype(dtype) * scale)
    found = exported(tmp_path / "b.png", picture, srgb=True)
    assert found.dtype == dtype
    assert np.abs(found / scale - seen(tmp_path / "a.png")).mean() < 0.5


def test_a_pngs_gamma_becomes_a_jpegs_profile(tmp_path):
    picture = Picture(np.uint8(255 * RAMP), metadata=Metadata(encoding=Encoding(1.5)))
    write_image(tmp_path / "a.jpg", picture)
    assert_allclose(seen(tmp_path / "a.jpg")[..., 0], 255 * srgb_curve(RAMP**1.5), atol=4)


@pytest.mark.parametrize(("curve", "white"), [("pq", 0.5807), ("hlg", 0.75)])
def test_diffuse_white_of_hdr_video_is_one(tmp_path, curve, white):
    """The levels are those of ITU-R BT.2408."""
    light = converted(np.full((1, 3), white, np.float32), Encoding(curve), LINEAR)
    assert_allclose(light, 1, 2e-3)
    assert_allclose(converted(light, LINEAR, Encoding(curve)), white, 1e-3)
    ramp = np.uint16(65535 * np.dstack([RAMP] * 3))
    with pytest.warns(UserWarning, match="highlights rolled off"):
        found = exported(
            tmp_path / "a.tif", Picture(ramp, metadata=Metadata(encoding=Encoding(curve)))
        )
    assert (np.diff(found[0, :, 0].astype(int)) > 0).all()
    assert 0.85 < found[0, round(59 * white), 0] / 65535 < 0.95


def test_openexr_is_read_as_its_viewers_show_it_and_written_back(tmp_path):
    light = np.float16(np.dstack([20 * RAMP, RAMP, RAMP / 4, 0.5 + RAMP / 2]))
    windows = {"displayWindow": ((0, 0), (63, 39)), "dataWindow": ((4, 0), (63, 39))}
    attributes = {
        "owner": "A studio",
        "expTime": 0.25,
        "chromaticities": (*P3["primaries"], *P3["whitepoint"]),
    }
    attributes |= {key: tuple(map(np.int32, corners)) for key, corners in windows.items()}
    channels = {f"beauty.{a}": light[..., i].copy() for i, a in enumerate("RGBA")}
    OpenEXR.File(attributes, channels | {"Z": RAMP}).write(str(tmp_path / "a.exr"))
    picture = read_image(tmp_path / "a.exr")
    assert_allclose(picture.data[:, 4:, :3] * picture.data[:, 4:, 3:], light[..., :3], 1e-6)
    assert not picture.data[:, :4].any()
    with pytest.warns(UserWarning, match="without the further channels$"):
        write_image(tmp_path / "b.exr", replace(picture, recipe={"format": 2}), export=Export())
    again = OpenEXR.File(str(tmp_path / "b.exr"))
    assert_allclose(again.channels()["RGBA"].pixels[:, 4:], light, 1e-6)
    assert (again.header()["owner"], again.header()["expTime"]) == ("A studio", 0.25)
    assert again.header()["chromaticities"] == pytest.approx(attributes["chromaticities"])
    assert read_image(tmp_path / "b.exr").recipe == {"format": 2}


def test_light_and_a_picture_are_converted_into_each_other(tmp_path):
    pixel = bytes([128, 64, 32, 128])  # A half, a quarter and an eighth.
    (tmp_path / "a.hdr").write_bytes(
        b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 2 +X 3\n" + 6 * pixel
    )
    light = read_image(tmp_path / "a.hdr")
    assert_allclose(light.data[1, 2], [0.5, 0.25, 0.125], 0.02)
    assert_allclose(exported(tmp_path / "a.png", light) / 65535, srgb_curve(light.data), atol=1e-3)
    write_image(tmp_path / "a.tif", light)
    assert read_image(tmp_path / "a.tif").colour_space.is_linear
    assert_allclose(255 * srgb_curve(exported(tmp_path / "a.exr", Picture(PHOTO))), PHOTO, atol=0.5)


@pytest.mark.parametrize("bits", [8, 10, 12])
def test_avif_is_read_at_its_own_depth(tmp_path, bits):
    stored = PHOTO if bits == 8 else np.uint16(PHOTO / 255 * (2**bits - 1))
    full = imagecodecs.AVIF.PIXEL_FORMAT.YUV444
    encoded = imagecodecs.avif_encode(stored, 100, speed=10, bitspersample=bits, pixelformat=full)
    (tmp_path / "a").write_bytes(encoded)
    found = read_image(tmp_path / "a").data
    assert_allclose(found / np.iinfo(stored.dtype).max, PHOTO / 255, atol=0.01)


def test_an_avif_is_turned_upright_and_has_its_colours(tmp_path):
    exif = Image.Exif()
    exif[0x0112], exif[0x8298] = 6, "A studio"
    Image.fromarray(PHOTO).save(
        tmp_path / "a.avif", exif=exif, quality=100, speed=10, subsampling="4:4:4"
    )
    content = (tmp_path / "a.avif").read_bytes()
    start = content.index(b"colrnclx") + 8
    (tmp_path / "a.avif").write_bytes(content[:start] + b"\0\x0c" + content[start + 2 :])
    write_image(tmp_path / "a.png", picture := read_image(tmp_path / "a.avif"))
    assert np.abs(picture.data - np.rot90(PHOTO, -1).astype(int)).mean() < 2
    with Image.open(tmp_path / "a.png") as image:
        assert (image.getexif()[0x0112], image.getexif()[0x8298]) == (1, "A studio")
        red = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"])).profile.red_colorant
        assert red[0][0] == pytest.approx(0.5151, abs=1e-3)  # As in Display P3's own profile.


def test_luminance_and_chroma_in_openexr_become_rgb(tmp_path):
    luminance = np.dot(colour := (4, 2, 1), (0.2126, 0.7152, 0.0722))
    planes = {"Y": [luminance] * 64, "RY": [4 / luminance - 1] * 16, "BY": [1 / luminance - 1] * 16}
    header, kind = OpenEXR.Header(8, 8), Imath.PixelType(Imath.PixelType.FLOAT)
    header["channels"] = {name: Imath.Channel(kind, *[len(name)] * 2) for name in planes}
    file = OpenEXR.OutputFile(str(tmp_path / "a.exr"), header)  # Only the older interface can.
    file.writePixels({name: np.float32(values).tobytes() for name, values in planes.items()})
    file.close()
    assert_allclose(read_image(tmp_path / "a.exr").data, np.full((8, 8, 3), colour), 1e-5)


def test_a_heif_of_10_bits_is_upright_and_keeps_its_hdr_tags(tmp_path):
    """pillow-heif wrote the file: 64 wide, white in its left half, to be turned clockwise."""
    pytest.importorskip("pi_heif")
    write_image(tmp_path / "a.png", picture := read_image(Path(__file__).with_name("turned.heic")))
    assert (picture.data.shape, picture.data.dtype) == ((64, 32, 3), "uint16")
    assert_allclose(picture.data[[8, 56], 16, 1] / 65535, [1, 0], atol=0.005)
    assert b"cICP\x09\x12\0\1" in (tmp_path / "a.png").read_bytes()
    with Image.open(tmp_path / "a.png") as image:
        assert image.getexif()[0x0112] == 1


def test_heif_without_its_library_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(heif, "find_spec", lambda name: None)
    (tmp_path / "a").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    with pytest.raises(FileError, match=r"HEIF.*napari-gfc\[formats\]"):
        read_image(tmp_path / "a")


def test_webp_is_lossless_unless_a_quality_is_given(tmp_path):
    rgba = np.dstack([PHOTO, np.uint8(255 * RAMP)])
    assert_array_equal(exported(tmp_path / "a.webp", Picture(rgba)), rgba)
    exported(tmp_path / "b.webp", Picture(rgba), quality=50)
    assert (tmp_path / "b.webp").stat().st_size < (tmp_path / "a.webp").stat().st_size / 2


COLOUR = np.dstack([RAMP] * 3)


@pytest.mark.parametrize(
    ("values", "limits", "warning"),
    [
        (RAMP, None, None),
        (COLOUR, None, None),
        (255 * COLOUR, None, None),
        (np.uint16(65535 * COLOUR), None, None),
        (np.uint16(65535 * RAMP), None, None),
        (100 + 4000 * RAMP, (100, 4100), None),
        (100 + 4000 * RAMP, None, "from 100 to 4100 are stretched"),
        (RAMP / 1000, None, "from 0 to 0.001 are stretched"),
        (np.uint16(4095 * RAMP), None, "from 0 to 4095 are stretched"),
        (np.int16(2000 * RAMP - 1000), None, "from -1000 to 1000 are stretched"),
    ],
)
def test_any_ramp_runs_from_black_to_white_in_8_bits(tmp_path, recwarn, values, limits, warning):
    picture = Picture(values).with_displays([Display(limits=limits)])
    found = exported(tmp_path / "a.png", picture, bits=8)
    assert_allclose(np.atleast_3d(found)[..., 0], 255 * RAMP, atol=0.7)
    assert [warning in str(each.message) for each in recwarn] == ([True] if warning else [])


def test_a_lazy_stack_is_reduced_with_each_channels_range_and_keeps_its_extent(tmp_path):
    stack = np.stack([1000 * RAMP, 50 * RAMP[::-1, ::-1]])[None].repeat(3, 0)
    picture = Picture(da.from_array(stack, (1, 1, 16, 16)), "ZCYX")
    picture = picture.with_steps(dict.fromkeys("YX", (0.5, "micrometer")))
    picture = picture.with_displays([Display(limits=(0, 1000)), Display(limits=(0, 50))])
    found = exported(tmp_path / "a.ome.tif", picture, size=30, bits=8)
    expected = downscale_local_mean(stack / np.reshape([1000, 50], (2, 1, 1)), (1, 1, 2, 2))
    assert_allclose(found, 255 * expected, atol=1.5)
    assert read_image(tmp_path / "a.ome.tif").step("X") == (1, "micrometer")


def test_reducing_invents_no_label_and_lets_no_hidden_colour_through(tmp_path):
    labels = Picture(np.int32(RAMP > 0.5) * 200, is_labels=True)
    assert set(exported(tmp_path / "a.png", labels, size=17, bits=8).flat) == {0, 200}
    rgba = np.uint8(np.where(RAMP[..., None] > 0.5, (200, 10, 10, 255), (0, 255, 0, 0)))
    found = exported(tmp_path / "b.png", Picture(rgba), size=17)
    assert found.shape == (11, 17, 4)
    assert (found[found[..., 3] > 0][:, :3] == (200, 10, 10)).all()
    with pytest.warns(UserWarning, match="laid over white"):
        assert exported(tmp_path / "c.jpg", Picture(rgba))[0, 0].tolist() == [255] * 3


@pytest.mark.parametrize(
    ("name", "options", "complaint"),
    [
        ("a.png", {"quality": 80}, "only for JPEG and WebP"),
        ("a.jpg", {"bits": 16}, "does not hold whole numbers of 16 bits"),
        ("a.jpg", {"quality": 0}, "quality is 0"),
        ("a.jpg", {"size": -5}, "size is -5"),
        ("a.tif", {"bits": 12}, "must be 8 or 16"),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, name, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        exported(tmp_path / name, Picture(PHOTO), **options)
    assert not list(tmp_path.iterdir())


def test_named_channels_are_not_compressed_as_imagej_would_lose_the_names(tmp_path):
    write_image(tmp_path / "a.tif", Picture(np.stack([RAMP] * 2), "CYX", channel_names=("a", "b")))
    assert_array_equal(tifffile.memmap(tmp_path / "a.tif")[1], RAMP)
