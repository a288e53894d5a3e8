"""Calibration is right or absent, and a file's standard metadata outranks our notes."""

import json
import re
import struct
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image, PngImagePlugin

from napari_gfc.files import FileError, Picture, read_image, write_image

DATA = np.random.default_rng(0).integers(0, 256, (2, 3, 20, 32), dtype="uint8")
STEPS = {"Z": (2.0, "micrometer"), "Y": (0.25, "micrometer"), "X": (0.25, "micrometer")}
OURS = Picture(DATA, "CZYX", channel_names=("a", "b")).with_steps(STEPS)
METASERIES = """<MetaData><prop id="Description" type="string" value=""/><PlaneInfo>
<prop id="spatial-calibration-state" type="bool" value="on"/>
<prop id="spatial-calibration-x" type="float" value="0.16"/>
<prop id="spatial-calibration-y" type="float" value="0.16"/>
<prop id="spatial-calibration-units" type="string" value="um"/></PlaneInfo></MetaData>"""


@pytest.mark.parametrize(
    ("tag", "text", "size"),
    [
        (34682, "[Scan]\r\nPixelWidth=3.5e-9\r\nPixelHeight=3.5e-9\r\n", 0.0035),
        (34682, "[User]\r\nDate=today\r\n", None),
        (34118, "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 5 nm\r\nAP_WIDTH\r\nWidth = 3.2 mm\r\n", 100),
        (34118, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 12.5 nm\r\n", 0.0125),
        (50431, "\0PixelSizeX=2e-8\nPixelSizeY=2e-8\n", 0.02),
    ],
)
def test_an_electron_microscopes_own_tag_outranks_the_resolution(tmp_path, tag, text, size):
    options = {"resolution": (64, 64), "resolutionunit": "inch", "metadata": None}
    tag = (tag, "B", len(text), text.encode(), False)
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, 0], extratags=[tag], **options)
    expected = (pytest.approx(size), "micrometer") if size else (1, None)
    assert [read_image(tmp_path / "a.tif").step(letter) for letter in "YX"] == [expected] * 2


def test_metamorphs_calibration_is_read(tmp_path):
    options = {"description": METASERIES, "software": "MetaSeries", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, 0], **options)
    assert read_image(tmp_path / "a.tif").step("X") == (0.16, "micrometer")


@pytest.mark.parametrize(("unit", "step"), [(9001, (30, "meter")), (9002, (1, None))])
def test_a_maps_resolution_is_no_pixel_size(tmp_path, unit, step):
    keys = (1, 1, 0, 2, 1024, 0, 1, 1, 3076, 0, 1, unit)
    tags = [(33550, "d", 3, (30, 30, 0)), (34735, "H", 12, keys)]
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, 0], resolution=(100, 100), extratags=tags)
    assert read_image(tmp_path / "a.tif").step("X") == step


def test_olympus_sis_gives_its_pixel_size(tmp_path):
    header = struct.pack("<4s6xhhhhh6x32sh", b"SIS0", 0, 0, 1, 1, 100, b"", 1)
    calibration = struct.pack("<10xhdd8xd2x34s32s", -9, 2.5, 2.5, 1000, b"", b"")
    options = {"resolution": (150, 150), "metadata": None}
    tag = (33560, "B", len(header) + 8, header + struct.pack("<hhI", 1, 1, 0), False)
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, 0], extratags=[tag], **options)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        pointer = tiff.pages.first.tags[33560].valueoffset + len(header) + 4
    content = bytearray((tmp_path / "a.tif").read_bytes())
    struct.pack_into("<I", content, pointer, len(content))
    (tmp_path / "a.tif").write_bytes(content + calibration)
    assert read_image(tmp_path / "a.tif").step("X") == (pytest.approx(0.0025), "micrometer")


def test_a_cameras_dots_per_inch_are_no_pixel_size(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.FocalLength: 50}
    Image.fromarray(DATA[0, 0]).save(tmp_path / "camera.jpg", dpi=(300, 300), exif=exif)
    Image.fromarray(DATA[0, 0]).save(tmp_path / "scanner.jpg", dpi=(300, 300))
    assert read_image(tmp_path / "camera.jpg").step("X") == (1, None)
    assert read_image(tmp_path / "scanner.jpg").step("X") == (1, None)


@pytest.mark.parametrize("suffix", [".ome.tif", ".tif", ".zarr"])
@pytest.mark.parametrize(("last", "step"), [(10_000, (5, "second")), (60_000, (1, None))])
def test_the_planes_times_survive_and_give_a_step_if_even(tmp_path, suffix, last, step):
    times = [0, 5000, last, 100, 5100, last + 100]
    metadata = {"axes": "CTYX", "Plane": {"DeltaT": times, "DeltaTUnit": ["ms"] * 6}}
    tifffile.imwrite(tmp_path / "in.ome.tif", DATA, photometric="minisblack", metadata=metadata)
    write_image(tmp_path / f"a{suffix}", read_image(tmp_path / "in.ome.tif"))
    write_image(tmp_path / "b.ome.tif", picture := read_image(tmp_path / f"a{suffix}"))
    assert picture.step("T") == step
    written = re.findall(r'DeltaT="(.*?)"', tifffile.tiffcomment(tmp_path / "b.ome.tif"))
    assert_allclose(np.array(written, float), np.divide(times, 1000))


def edit_description(path, old, new):
    description = tifffile.tiffcomment(path)
    assert old in description
    tifffile.tiffcomment(path, description.replace(old, new).encode())


@pytest.mark.parametrize(
    ("name", "old", "new", "step"),
    [
        ("a.ome.tif", 'PhysicalSizeZ="2.0"', 'PhysicalSizeZ="7"', (7, "micrometer")),
        ("a.ome.tif", 'PhysicalSizeZ="2.0"', "", (1, None)),
        ("a.ome.tif", 'PhysicalSizeZUnit="µm"', 'PhysicalSizeZUnit="nm"', (2, "nanometer")),
        ("a.tif", "spacing=2.0", "spacing=7", (7, "micrometer")),
    ],
)
def test_a_step_that_another_program_changed_counts(tmp_path, name, old, new, step):
    write_image(tmp_path / name, OURS)
    edit_description(tmp_path / name, old, new)
    picture = read_image(tmp_path / name)
    assert (picture.axes, picture.step("Z"), picture.step("X")) == ("CZYX", step, STEPS["X"])


def test_a_resolution_that_another_program_changed_counts(tmp_path):
    write_image(tmp_path / "a.png", Picture(DATA[0, 0]).with_steps(STEPS))
    with Image.open(tmp_path / "a.png") as image:
        notes = PngImagePlugin.PngInfo()
        notes.add_text("napari_gfc_layout", image.info["napari_gfc_layout"])
        image.save(tmp_path / "b.png", pnginfo=notes, dpi=(2540, 2540))
    assert read_image(tmp_path / "b.png").scale == pytest.approx((10, 10))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.tif", "channels=2\nslices=3", "channels=3\nslices=2"),
        ("a.tif", "slices=3", "frames=3"),
        ("a.tif", "channels=2\nslices=3", "slices=6"),
        ("a.ome.tif", 'DimensionOrder="XYZCT"', 'DimensionOrder="XYCZT"'),
    ],
)
def test_axes_that_another_program_changed_count(tmp_path, name, old, new):
    write_image(tmp_path / name, OURS)
    edit_description(tmp_path / name, old, new)
    picture = read_image(tmp_path / name)
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert picture.axes == tiff.series[0].axes
        assert_array_equal(picture.data, tiff.asarray())


def test_a_channel_that_another_program_renamed_counts(tmp_path):
    write_image(tmp_path / "a.ome.tif", OURS)
    edit_description(tmp_path / "a.ome.tif", 'Name="b"', 'Name="GFP"')
    assert read_image(tmp_path / "a.ome.tif").channel_names == ("a", "GFP")


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".zarr", ".png", ".jpg"])
@pytest.mark.parametrize("step", [(3.0, None), (-0.123456789, "nanometer"), (352.8, "micrometer")])
def test_a_step_that_a_format_cannot_state_comes_back_from_the_notes(tmp_path, suffix, step):
    picture = Picture(DATA[0, 0]).with_steps({"X": step, "Y": (step[0] * 2, step[1])})
    write_image(tmp_path / f"a{suffix}", picture)
    found = read_image(tmp_path / f"a{suffix}")
    assert (found.scale, found.units) == (picture.scale, picture.units)


def write_ngff(path, multiscale, **ome):
    group = zarr.create_group(path, attributes={"ome": {"multiscales": [multiscale], **ome}})
    group.create_array("0", data=DATA[0])
    return path


def ngff_06(**more):
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in ("k", "row", "col")]
    steps = [
        {"type": "scale", "scale": [2, 3, 4]},
        {"type": "translation", "translation": [1, 0, 0]},
    ]
    sequence = {"type": "sequence", "transformations": steps, "output": {"name": "physical"}}
    systems = [{"name": "other", "axes": axes[1:]}, {"name": "physical", "axes": axes}]
    level = {"path": "0", "coordinateTransformations": [sequence]}
    return {"coordinateSystems": systems, "datasets": [level], **more}


def test_ngff_06_is_read_through_its_coordinate_systems(tmp_path):
    picture = read_image(write_ngff(tmp_path / "a", ngff_06(), version="0.6"))
    assert (picture.axes, picture.scale, picture.origin) == ("ZYX", (2, 3, 4), (1, 0, 0))
    assert picture.units == ("nanometer",) * 3
    turned = ngff_06(coordinateTransformations=[{"type": "rotation", "input": "physical"}])
    with pytest.warns(UserWarning, match="are not applied"):
        assert read_image(write_ngff(tmp_path / "b", turned, version="0.6")).scale == (2, 3, 4)
    with pytest.raises(FileError, match=r"is OME-NGFF 1\.0"):
        read_image(write_ngff(tmp_path / "c", ngff_06(), version="1.0"))


def test_null_in_ngff_is_as_if_left_out(tmp_path):
    axes = [{"name": name, "type": None, "unit": None} for name in "cyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 3, 4]}]}
    multiscale = {
        "axes": axes,
        "datasets": [level],
        "coordinateTransformations": None,
        "name": None,
    }
    channels = [{"label": None, "color": None, "window": None}] * 3
    for i, omero in enumerate([None, {"channels": None}, {"channels": channels, "rdefs": None}]):
        picture = read_image(write_ngff(tmp_path / str(i), multiscale, omero=omero))
        assert (picture.axes, picture.scale, picture.displays) == ("CYX", (1, 3, 4), ())


def test_a_store_that_another_program_corrected_counts(tmp_path):
    write_image(tmp_path / "a.zarr", replace(OURS, origin=(0, 0, 0, 5)))
    metadata = json.loads((file := tmp_path / "a.zarr/zarr.json").read_text())
    (multiscale,) = metadata["attributes"]["ome"]["multiscales"]
    scale, translation = multiscale["datasets"][0]["coordinateTransformations"]
    scale["scale"][1], translation["translation"][3] = 9, 0
    file.write_text(json.dumps(metadata))
    picture = read_image(tmp_path / "a.zarr")
    assert (picture.scale, picture.origin) == ((1, 9, 0.25, 0.25), (0, 0, 0, 0))
