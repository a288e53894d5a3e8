"""Axes as they were meant."""

import json
import struct

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image

from napari_gfc.files import FileError, read_image

STACK = np.random.default_rng(0).integers(0, 256, (12, 20, 30), dtype="uint8")


def assert_reads(path, axes, expected, /, **options):
    for lazy in (False, True):
        picture = read_image(path, lazy=lazy, **options)
        assert picture.axes == axes
        assert_array_equal(np.asarray(picture.data), expected, strict=True)
    return picture


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"metadata": None}, {"imagej": True}]
)
def test_frames_appended_one_by_one_are_a_stack(tmp_path, options):
    for frame in STACK:
        tifffile.imwrite(tmp_path / "a.tif", frame, append="force", **options)
    assert_reads(tmp_path / "a.tif", "ZYX", STACK)


def test_appended_batches_continue_and_appended_volumes_are_time(tmp_path):
    for batch in np.split(STACK, [5, 10, 11]):
        tifffile.imwrite(tmp_path / "a.tif", batch.squeeze(), append=True)
    assert_reads(tmp_path / "a.tif", "ZYX", STACK)
    assert_reads(tmp_path / "a.tif", "ZYX", STACK[5:10], series=1)
    for volume in np.split(STACK, 2):
        tifffile.imwrite(tmp_path / "b.tif", volume, append=True, metadata={"axes": "ZYX"})
    assert_reads(tmp_path / "b.tif", "TZYX", STACK.reshape(2, 6, 20, 30))


@pytest.mark.parametrize(
    ("shape", "named", "axes", "expected"),
    [
        ((2, 6), None, "TZYX", (2, 6)),
        ((6, 2), "CYX", "ZCYX", (6, 2)),
        ((12, 1), "TYX", "TYX", (12,)),
        ((3, 2, 2), "TCYX", "TCYX", (6, 2)),
    ],
)
def test_equal_arrays_that_were_appended_keep_their_shape(tmp_path, shape, named, axes, expected):
    for part in STACK.reshape(*shape, 20, 30):
        tifffile.imwrite(
            tmp_path / "a.tif", part, append=True, metadata={"axes": named} if named else {}
        )
    assert_reads(tmp_path / "a.tif", axes, STACK.reshape(*expected, 20, 30))


@pytest.mark.parametrize("named", [False, True])
def test_planes_written_one_by_one_to_ome_tiff_are_a_stack_unless_named(tmp_path, named):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for i, frame in enumerate(STACK):
            tiff.write(frame, metadata={"PhysicalSizeX": 2} | ({"Name": f"A{i}"} if named else {}))
    if named:
        with pytest.raises(FileError, match="12 images"):
            read_image(tmp_path / "a.ome.tif")
    else:
        assert assert_reads(tmp_path / "a.ome.tif", "ZYX", STACK).step("X") == (2, "micrometer")
    assert_reads(tmp_path / "a.ome.tif", "YX", STACK[4], series=4)


def test_frames_of_changing_compression_keep_their_order(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for i, frame in enumerate(STACK):
            tiff.write(frame, compression=("zlib", None)[i % 2], metadata=None)
    assert_reads(tmp_path / "a.tif", "ZYX", STACK)


def fill(folder, pattern, channels=(0, 1)):
    data = STACK.reshape(2, 3, 2, 20, 30)
    for t, z, c in np.ndindex(2, 3, 2):
        name = pattern.format(t=t + 9, z=z + 9, c=channels[c], n=c + 1, i=6 * t + 2 * z + c)
        Image.fromarray(data[t, z, c]).save(folder / name)
    return data


@pytest.mark.parametrize(
    "pattern",
    [
        "Series001_t{t:02}_z{z:02}_ch{c:02}.tif",
        "img_channel{c:03}_position000_time{t:09}_z{z:03}.tif",
        "exp 2_C{c}Z{z}T{t}.png",
        "{i:04}_Time-{t}_Slice_{z}_c{c}.tif",
        "r02c03f01p{z:02}-ch{n}sk{t}fk1fl1.tiff",
        "embryoT{t}C{c}Z{z}.tif",
    ],
)
def test_file_names_give_time_depth_and_channel(tmp_path, pattern):
    assert_reads(tmp_path, "TZCYX", fill(tmp_path, pattern))


@pytest.mark.parametrize("pattern", ["a_w{n}{c}_t{t}_z{z}.TIF", "img_{t:09}_{c}_{z:03}.tif"])
def test_words_in_file_names_name_the_channels(tmp_path, pattern):
    picture = assert_reads(tmp_path, "TZCYX", fill(tmp_path, pattern, ("Cy5", "DAPI")))
    assert picture.channel_names == ("Cy5", "DAPI")


@pytest.mark.parametrize("words", [("488nm", "561nm"), ("Cy3", "Cy5"), ("405", "640")])
def test_dyes_and_lasers_are_channels_though_they_are_numbered(tmp_path, words):
    picture = assert_reads(tmp_path, "TZCYX", fill(tmp_path, "a_{c}_t{t}_z{z}.tif", words))
    assert picture.channel_names == words


def write_planes(folder, names):
    for name, plane in zip(names.split(), STACK, strict=False):
        Image.fromarray(plane).save(folder / f"{name}.png")


@pytest.mark.parametrize("names", ["a_z-2 a_z-1 a_z0 a_z1", "a_z-1 a_z-2 a_z-3 a_z-4"])
def test_a_dash_is_a_sign_only_beside_numbers_without_one(tmp_path, names):
    write_planes(tmp_path, names)
    assert_reads(tmp_path, "ZYX", STACK[:4])


@pytest.mark.parametrize(
    ("names", "said"),
    [
        ("t1 t2 t4 t5", "no file for t3"),
        ("t0_c0 t0_c1 t1_c0 t1_c1 view", "no one pattern"),
        ("pos0 pos1 pos2", "stage positions"),
        ("t0_actin t0_tubulin t1_actin t1_tubulin", "channels actin, tubulin"),
    ],
)
def test_a_guess_about_file_names_is_told(tmp_path, names, said):
    write_planes(tmp_path, names)
    with pytest.warns(UserWarning, match=said):
        data = read_image(tmp_path).data
    assert_array_equal(data.reshape(-1, 20, 30), STACK[: len(names.split())])


def test_wells_and_their_sites_are_series(tmp_path):
    write_planes(tmp_path, " ".join(f"A0{w}_s{s}_w{c}" for w in "12" for s in "12" for c in "12"))
    with pytest.raises(FileError, match=r"4 images"):
        read_image(tmp_path)
    assert_reads(tmp_path, "CYX", STACK[6:8], series=3)


@pytest.mark.parametrize("name", ["P", "R", "M", "position", "p"])
def test_an_axis_of_positions_is_series_unless_the_user_names_it(tmp_path, name):
    data, path = STACK.reshape(6, 2, 20, 30), tmp_path / "a"
    if name.isupper():
        tifffile.imwrite(path, data, metadata={"axes": f"T{name}YX"})
    else:
        zarr.create_array(path, data=data, dimension_names=["t", name, "y", "x"])
    with pytest.raises(FileError, match=r"2 images.*--series"):
        read_image(path)
    assert_reads(path, "TYX", data[:, 1], series=1)
    assert_reads(path, "TZYX", data, axes="TZYX")


def test_one_labelled_number_is_its_axis_and_others_are_depth(tmp_path):
    for name, axes in [("t{}", "TYX"), ("cell_{}", "ZYX"), ("sec{}", "ZYX"), ("s{}", "ZYX")]:
        (folder := tmp_path / name).mkdir()
        for i in range(3):
            Image.fromarray(STACK[i]).save(folder / f"{name.format(i)}.png")
        assert_reads(folder, axes, STACK[:3])


def test_positions_in_file_names_are_series(tmp_path):
    data = fill(tmp_path, "a_s{c}_t{t}_z{z}.tif")
    with pytest.raises(FileError, match=r"2 images.*--series"):
        read_image(tmp_path)
    assert_reads(tmp_path, "TZYX", data[:, :, 1], series=1)


def test_a_file_missing_from_a_folders_grid_is_named(tmp_path):
    fill(tmp_path, "t{t}_z{z}_c{c}.tif")
    (tmp_path / "t10_z11_c1.tif").unlink()
    with pytest.raises(FileError, match="no file for t10 z11 c1"):
        read_image(tmp_path)
    assert_reads(tmp_path, "TYX", STACK[:11], axes="TYX")


def write_ndtiff(folder, places, summary):
    """A TIFF with NDTiff's header after its own, and the index of its planes."""
    path, text = folder / "a_NDTiffStack.tif", json.dumps(summary).encode()
    header = struct.pack("<IIIII", 483729, 3, 3, 2355492, len(text)) + text
    with path.open("wb") as file, tifffile.TiffWriter(file) as tiff:
        file.write(header + bytes(len(header) % 2))
        for plane in STACK[: len(places)]:
            tiff.write(plane, metadata=None, extratags=[(51123, "s", 0, '{"a": 1}', False)])
    with tifffile.TiffFile(path, is_ndtiff=False) as tiff:
        offsets = [page.dataoffsets[0] for page in tiff.pages]
    with (folder / "NDTiff.index").open("wb") as index:
        for place, offset in zip(places, offsets, strict=True):
            for text in (json.dumps(place).encode(), path.name.encode()):
                index.write(struct.pack("<I", len(text)) + text)
            index.write(struct.pack("<IiiiiIii", offset, 30, 20, 0, 0, 0, 0, 0))
    return path


def test_stage_positions_of_ndtiff_are_series(tmp_path):
    places = [
        {"time": t, "position": p, "channel": c} for t in (0, 1) for p in "BAC" for c in ("x", "y")
    ]
    path = write_ndtiff(tmp_path, places, {"PixelSize_um": 0.65})
    with pytest.raises(FileError, match=r"3 images \(0: TCYX \(2, 2, 20, 30\) B;"):
        read_image(path)
    for each in (path, tmp_path):
        picture = assert_reads(each, "TCYX", STACK.reshape(2, 3, 2, 20, 30)[:, 1], series=1)
        assert (picture.step("X"), picture.channel_names) == ((0.65, "micrometer"), ("x", "y"))
        assert tmp_path / "NDTiff.index" in picture.sources


@pytest.mark.parametrize("kind", ["aperio", "ome", "unknown"])
def test_a_slides_thumbnail_and_label_need_no_series(tmp_path, kind):
    slide = np.tile(np.moveaxis(STACK[:3], 0, -1), (4, 4, 1))
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=kind == "ome") as tiff:
        for name, image in [("slide", slide), ("thumbnail", slide[:9, :7]), ("label", slide[:5])]:
            tiff.write(
                image,
                tile=(16, 16) if name == "slide" else None,
                metadata={"Name": name} if kind == "ome" else None,
                description="Aperio Image Library\n|MPP = 0.499" if kind == "aperio" else None,
            )
    picture = assert_reads(tmp_path / "a.tif", "YXS", slide)
    assert picture.step("X") == ((0.499, "micrometer") if kind == "aperio" else (1, None))
    assert assert_reads(tmp_path / "a.tif", "YXS", slide[:5], series=2).step("X") == (1, None)


@pytest.mark.parametrize("count", [3, 4])
def test_planes_marked_as_colour_are_questioned_and_can_be_named(tmp_path, count):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:count], photometric="rgb", planarconfig="separate")
    with pytest.warns(UserWarning, match=f"{count} planes are marked as red.*--axes ZYX"):
        assert read_image(tmp_path / "a.tif").axes == "YXS"
    assert not assert_reads(tmp_path / "a.tif", "ZYX", STACK[:count], axes="zyx").alpha


def test_a_last_axis_of_four_in_plain_zarr_is_questioned(tmp_path):
    data = np.moveaxis(STACK[:4], 0, -1)
    zarr.create_array(tmp_path / "a", data=data)
    with pytest.warns(UserWarning, match="alpha.*--axes YXC"):
        read_image(tmp_path / "a")
    assert_reads(tmp_path / "a", "YXC", data, axes="YXC")


def test_a_renamed_axis_loses_a_step_that_was_not_its_own(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(2, 2), metadata=metadata)
    assert assert_reads(tmp_path / "a.tif", "TYX", STACK, axes="TYX").scale == (1, 0.5, 0.5)
    for axes in ("TZYX", "YX", "AYX", "YYX", "SYX"):
        with pytest.raises(FileError, match=rf"axes is '{axes}' but the image is ZYX \(12, 20"):
            read_image(tmp_path / "a.tif", axes=axes)
