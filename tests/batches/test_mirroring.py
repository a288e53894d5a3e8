"""Which files a batch takes, and where their outputs go."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data

import napari_gfc as gfc
from napari_gfc.batches import names
from napari_gfc.files import read_image

REPORTS = ["contact-sheet.html", "report.csv"]


def flat(image):
    return gfc.threshold_gradient(image, 0.05)


def test_a_tree_is_mirrored_and_an_output_inside_it_is_not_read(batch, recipe, scene, contents):
    images = {name: scene(n, f"raw/{name}") for n, name in enumerate(["a.tif", "day 1/b/a.TIFF"])}
    Image.fromarray(photo := data.coffee()[:40, :50]).save("raw/day 1/é.png")
    Path("raw/notes.txt").write_text("no image")
    Path("raw/._a.tif").write_text("what macOS leaves")
    before = contents("raw")
    assert str(batch(recipe, "raw", "raw/out")) == "3 images: 3 done; 2 other files passed over"
    assert set(contents("raw/out")) == {*images, "day 1/é.png", *REPORTS}
    for name, image in images.items():
        assert_array_equal(tifffile.imread(f"raw/out/{name}"), flat(image))
    assert_array_equal(Image.open("raw/out/day 1/é.png"), flat(photo))
    for inputs in ("raw", "raw/**/*", sorted(Path("raw").glob("[!.]*"))):
        assert str(batch(recipe, inputs, "raw/out")).startswith("3 images: 3 up to date")
    assert str(batch(recipe, "raw", "raw/second", dry_run=True)).startswith("3 images: 3 to do")
    assert {k: v for k, v in contents("raw").items() if not k.startswith("out/")} == before


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [
        (["x/one/a.tif"], ["a.tif"]),
        (["x/one", "x/two"], ["one/a.tif", "one/b[1].tif", "two/a.tif"]),
        (["x/*/a.tif"], ["one/a.tif", "two/a.tif"]),
        (["x/one/b[1].tif", "x/two/../one"], ["a.tif", "b[1].tif"]),
    ],
)
def test_outputs_mirror_the_folder_that_holds_all_inputs(batch, recipe, scene, inputs, outputs):
    for name in ("x/one/a.tif", "x/one/b[1].tif", "x/two/a.tif"):
        scene(0, name)
    rows = batch(recipe, inputs, "out", dry_run=True).rows
    assert [row.output for row in rows] == [Path("out", name) for name in outputs]
    assert not Path("out").exists()


@pytest.mark.parametrize("ignores_case", [False, True])
def test_names_that_differ_in_case_or_suffix_each_get_an_output(
    batch, recipe, scene, monkeypatch, ignores_case
):
    images = {name: scene(n, f"raw/{name}") for n, name in enumerate(["a.tif", "A.tif", "a_2.tif"])}
    if len(list(Path("raw").iterdir())) < 3:
        pytest.skip("this drive ignores case")
    if ignores_case:
        monkeypatch.setattr(names, "_ignores_case", lambda folder: True)
    Image.fromarray(images.setdefault("a.png", scene(3))).save("raw/a.png")
    rows = batch(recipe, "raw", "out", suffix="tif").rows
    expected = {"A.tif": "A.tif", "a.png": "a_png.tif", "a_2.tif": "a_2.tif"}
    expected["a.tif"] = "a_3.tif" if ignores_case else "a.tif"
    assert {row.input.name: row.output.name for row in rows} == expected
    for row in rows:
        assert_array_equal(tifffile.imread(row.output), flat(images[row.input.name]))


def test_a_file_of_several_series_gives_them_all(batch, recipe, scene):
    images = [scene(0), scene(1)[:30], scene(2)]
    with tifffile.TiffWriter("wells.ome.tif") as tiff:
        for number, image in enumerate(images):
            tiff.write(image, metadata={"axes": "YX", "Name": f"well {number}"})
    assert [row.series for row in batch(recipe, "wells.ome.tif", "out").rows] == [0, 1, 2]
    for number, image in enumerate(images):
        assert_array_equal(tifffile.imread(f"out/wells_s{number}.ome.tif"), flat(image))
    Path("out/wells_s1.ome.tif").unlink()
    rows = batch(recipe, "wells.ome.tif", "out").rows
    assert [row.status for row in rows] == ["skipped", "done", "skipped"]


def test_the_files_of_one_ome_tiff_are_one_image(batch, recipe, scene):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        'UUID="urn:uuid:{}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        'Type="uint16" SizeX="48" SizeY="40" SizeZ="2" SizeC="1" SizeT="1">'
        f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
    )
    stack = [
        scene(z, f"raw/z{z}.ome.tif", description=xml.format(z), ome=False, metadata=None)
        for z in range(2)
    ]
    (row,) = batch(recipe, "raw", "out").rows
    assert_array_equal(tifffile.imread(row.output), flat(np.stack(stack)))


def test_a_plate_gives_a_valid_plate_of_the_fields_that_were_made(batch, recipe, plate, contents):
    hcs = pytest.importorskip("ome_zarr_models.v05.hcs")
    fields = plate("raw/screen.zarr")
    shutil.copytree("raw/screen.zarr/C/2", "whole")
    for number in "01":
        Path(f"raw/screen.zarr/C/2/{number}/0/0.0.0").write_bytes(b"cut short")

    def validated():
        written = hcs.HCS.from_zarr(zarr.open_group("out/screen.zarr", mode="r"))
        assert [len(well.ome_attributes.well.images) for well in written.well_groups][-1] == 2
        return written.ome_attributes.plate

    assert str(batch(recipe, "raw", "out")) == "6 images: 4 done, 2 failed"
    assert [well.path for well in validated().wells] == ["A/1", "A/3"]
    shutil.copytree("whole", "raw/screen.zarr/C/2", dirs_exist_ok=True)
    before = contents("raw")
    assert str(batch(recipe, "raw/screen.zarr", "out")) == "6 images: 2 done, 4 up to date"
    described = validated()
    assert (described.name, described.acquisitions[0].id) == ("screen", 7)
    assert [(w.rowIndex, w.columnIndex) for w in described.wells] == [(0, 0), (0, 2), (2, 1)]
    for name, field in fields.items():
        assert_array_equal(zarr.open_array(f"out/screen.zarr/{name}/0")[:], flat(field))
    assert read_image("out/screen.zarr/C/2/1").step("X") == (2, "micrometer")
    assert contents("raw") == before


def test_a_plate_that_no_batch_wrote_stays(batch, recipe, plate, contents):
    plate("screen.zarr", ["A/1"], 1)
    plate("out/screen.zarr", ["B/2"], 1)
    before = contents("out/screen.zarr")
    (row,) = batch(recipe, "screen.zarr", "out").failed
    assert "--overwrite" in row.message
    assert contents("out/screen.zarr") == before
    (row,) = batch(recipe, "screen.zarr", "out", suffix=".tif").rows
    assert (row.status, row.output) == ("done", Path("out/screen/A/1/0.tif"))


@pytest.mark.parametrize("t", ["t", "ch"])
def test_frames_that_flicker_come_back_as_frames(batch, recipe, scene, contents, t):
    stack = np.stack([scene(0) * np.uint16(4 + n % 2) for n in range(11)])
    Path("raw/run").mkdir(parents=True)
    for time, frame in enumerate(stack):
        Image.fromarray(frame).save(f"raw/run/{t}{time}.png")
    steady = {"format": 2, "operation": "deflicker", "parameters": {}, "inputs": {"stack": "a"}}
    (row,) = batch(steady, "raw", "out").rows
    assert (row.status, row.output) == ("done", Path("out/run"))
    assert contents("out/run").keys() == contents("raw/run").keys()
    written = [Image.open(f"out/run/{t}{time}.png") for time in range(11)]
    assert_array_equal(written, gfc.deflicker(stack))
    assert not np.array_equal(written, stack)
    Path(f"out/run/{t}3.png").unlink()
    assert [batch(steady, "raw", "out").rows[0].status for _ in "12"] == ["done", "skipped"]
    assert "not among the inputs" in batch(steady, f"raw/run/{t}?.png", "part").rows[0].message
    batch(recipe, "raw/run", "together", frames=True)
    assert_array_equal(Image.open(f"together/{t}2.png"), flat(stack)[2])
    tifffile.imwrite("channels.ome.tif", stack[:2], metadata={"axes": "CYX"})
    assert "needs a stack" in batch(steady, "channels.ome.tif", "part").failed[0].message


@pytest.mark.parametrize(
    ("inputs", "output", "options", "cause"),
    [
        ("raw", "raw", {}, "is an input"),
        ("raw/*.tif", "raw", {"overwrite": True}, "is an input"),
        ("raw", "link", {"overwrite": True}, "is an input"),
        ("raw", "raw/a.tif", {}, "must be a folder"),
        ("rwa", "out", {}, "no such file"),
        ("raw/*.png", "out", {}, "no file matches"),
        ("theirs", "out", {}, "has no image"),
        ([], "out", {}, "inputs is empty"),
        ("raw", "theirs", {}, "report.csv: exists"),
        ("raw", "out", {"suffix": "gif"}, "--suffix is 'gif'"),
        ("raw", "out", {"others": {"mask": "raw"}}, "has no input 'mask'"),
        ("raw", "out", {"workers": -1}, "workers"),
    ],
)
def test_a_slip_that_concerns_all_is_refused_before_any(
    batch, recipe, scene, contents, inputs, output, options, cause
):
    scene(0, "raw/a.tif")
    for folder in ("theirs", "link"):
        Path(folder).mkdir()
    Path("theirs/report.csv").write_text("mine")
    Path("link/a.tif").hardlink_to("raw/a.tif")
    before = contents(".")
    with pytest.raises(ValueError, match=cause):
        batch(recipe, inputs, output, **options)
    assert contents(".") == before
