import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import typer
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import data

import napari_gfc as gfc
from napari_gfc.cli.app import app
from napari_gfc.files import read_image

VOLUME = {"axes": (0, 1, 2), "spacing": (2, 0.5, 0.5)}

EDITS = {
    "blend photo.png source.png mask.png OUT --offset -3,20 --mode mixed": lambda i: gfc.blend(
        i["photo"], i["source"], i["mask"], offset=(-3, 20), mode="mixed"
    ),
    "blend stack.tif grey.png mask.png OUT --extent image": lambda i: gfc.blend(
        i["stack"], i["grey"] * np.uint16(257), i["mask"], extent="image"
    ),
    "threshold photo.png OUT": lambda i: gfc.threshold_gradient(i["photo"]),
    "threshold stack.tif OUT --threshold 0.02 --volume --reach 9": lambda i: gfc.threshold_gradient(
        i["stack"], 0.02, reach=9, **VOLUME
    ),
    "threshold grey.png OUT --method published --value-range 0 99 --dtype float32": lambda i: (
        gfc.threshold_gradient(i["grey"], method="published", value_range=(0, 99), dtype="float32")
    ),
    "tone photo.png OUT --shadows 0.5": lambda i: gfc.adjust_tone(i["photo"], shadows=0.5),
    "merge photo.png OUT": lambda i: gfc.merge_edges(i["photo"]),
    "merge photo.png OUT --edges grey.png --alpha 0.3 --paint": lambda i: gfc.merge_edges(
        i["photo"], i["grey"], 0.3, paint=True
    ),
    "sharpen photo.png OUT --detector gradient --gain 2": lambda i: gfc.sharpen_edges(
        i["photo"], gfc.detect_edges(i["photo"], detector="gradient"), 2
    ),
    "scale photo.png OUT --gain 2,1,0.5 --mask mask.png": lambda i: gfc.scale_gradient(
        i["photo"], (2, 1, 0.5), mask=i["mask"]
    ),
    "compress photo.png OUT": lambda i: gfc.compress_gradient(i["photo"]),
    "heal stack.tif mask.png OUT": lambda i: gfc.heal(i["stack"], i["mask"]),
    "heal photo.png mask.png OUT --fill curved": lambda i: gfc.heal(
        i["photo"], i["mask"], fill="curved"
    ),
    "integrate stack.tif stack.tif OUT --mask mask.png": lambda i: gfc.integrate_slopes(
        i["stack"], i["stack"], mask=i["mask"], spacing=(0.5, 0.5)
    ),
    "stripes stack.tif OUT --angle 90": lambda i: gfc.remove_stripes(i["stack"], angle=90),
    "correct stack.tif OUT --flat grey.png --dark 2": lambda i: gfc.apply_correction(
        i["stack"], flat=i["grey"], dark=2
    ),
    "deflicker stack.tif OUT": lambda i: gfc.deflicker(i["stack"]),
    "deflicker stack.tif OUT --axis z --smoothing 1 --model offset": lambda i: gfc.deflicker(
        i["stack"], smoothing=1, model="offset"
    ),
    "integrate stack.tif stack.tif OUT --flip-x": lambda i: gfc.integrate_slopes(
        i["stack"], i["stack"], flip_x=True, spacing=(0.5, 0.5)
    ),
    "edges photo.png OUT --thin": lambda i: gfc.detect_edges(i["photo"], thin=True),
}


@pytest.mark.parametrize("line", EDITS)
def test_a_command_equals_its_function_and_so_does_its_recipe(cli, images, line):
    assert cli(line.replace("OUT", "out.tif")).stdout == ""
    expected, written = EDITS[line](images), tifffile.imread("out.tif")
    assert_array_equal(written, expected, strict=True)

    main, *others = read_image("out.tif").recipe["inputs"].items()
    also = [f"--with={role}={name}" for role, name in others]
    cli(f"replay out.tif {main[1]} --output again --suffix .tif", *also)
    assert_array_equal(tifffile.imread(f"again/{Path(main[1]).stem}.tif"), expected, strict=True)


@pytest.mark.parametrize("line", [line for line in EDITS if "stack.tif" in line])
def test_streaming_gives_the_same(cli, images, line):
    cli(line.replace("OUT", "out.zarr --lazy"))
    assert_allclose(zarr.open("out.zarr/0")[...].astype(float), EDITS[line](images), 1e-5, 1)


def test_seams_takes_a_pitch_or_the_labels_that_tiles_wrote(cli, random):
    gains = np.kron(random.uniform(60, 120, (4, 4)), np.ones((48, 48)))
    mosaic = np.uint16(data.moon()[:192, :192] * gains)
    tifffile.imwrite("in.tif", mosaic)
    cli("seams in.tif found.tif")
    assert_array_equal(tifffile.imread("found.tif"), gfc.remove_seams(mosaic))
    cli("seams in.tif pitch.tif --pitch 48 --no-shading --dark 5")
    expected = gfc.remove_seams(mosaic, 48, shading=False, dark=5)
    assert_array_equal(tifffile.imread("pitch.tif"), expected)
    cli("tiles in.tif tiles.tif --pitch 48,48")
    assert len(np.unique(tifffile.imread("tiles.tif")[24::48, 24::48])) == 16
    cli("seams in.tif labels.tif --tiles tiles.tif --no-shading --dark 5 --lazy")
    assert_allclose(tifffile.imread("labels.tif").astype(int), expected, atol=1)


def test_axes_pixel_size_depth_and_recipe_survive_a_chain_of_formats(cli, images):
    stack = np.stack([images["stack"], images["stack"][::-1] // 2], 1)
    sizes = {"PhysicalSizeZ": 3.0, "PhysicalSizeY": 0.25, "PhysicalSizeX": 0.25}
    tifffile.imwrite("in.ome.tif", stack, metadata={"axes": "ZCYX", **sizes})
    cli("threshold in.ome.tif a.zarr --threshold 0")
    cli("scale a.zarr b.tif --gain 1")
    cli("threshold b.tif c.ome.tif --threshold 0.03 --volume")
    with tifffile.TiffFile("c.ome.tif") as tiff:
        (series,), ome = tiff.series, tifffile.xml2dict(tiff.ome_metadata)["OME"]
        assert series.axes == "ZCYX"
        options = {"axes": (0, 2, 3), "spacing": (3, 0.25, 0.25)}
        expected = gfc.threshold_gradient(stack, 0.03, **options)
        assert_array_equal(series.asarray(), expected, strict=True)
    assert {name: ome["Image"]["Pixels"][name] for name in sizes} == sizes
    recipe = read_image("c.ome.tif").recipe
    assert (recipe["parameters"]["threshold"], recipe["inputs"]) == (0.03, {"image": "b.tif"})


def test_a_mask_of_zyx_serves_each_channel(cli, images):
    stack, mask = np.stack([images["stack"]] * 2, 1), np.zeros((6, 64, 80), "uint8")
    mask[2] = images["mask"]
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite("mask.tif", mask, imagej=True, metadata={"axes": "ZYX"})
    cli("heal in.tif mask.tif out.tif")
    assert_array_equal(tifffile.imread("out.tif"), gfc.heal(stack, mask[:, None]))


def test_grey_keeps_its_alpha_and_a_jpeg_mask_loses_its_ripples(cli, images):
    Image.fromarray(np.dstack([images["grey"], images["grey"][::-1]])).save("la.png")
    Image.fromarray(images["mask"]).save("mask.jpg", quality=90)
    cli("heal la.png mask.jpg out.png")
    with Image.open("out.png") as out:
        assert json.loads(out.text["napari_gfc"])["operation"] == "heal"
        expected = np.dstack([gfc.heal(images["grey"], images["mask"]), images["grey"][::-1]])
        assert_array_equal(out, expected)


def test_a_folder_with_an_awkward_name_is_a_stack(cli, images):
    (folder := Path("mes données 1")).mkdir()
    for z, plane in enumerate(images["stack"], 8):
        tifffile.imwrite(folder / f"Z {z}.TIF", plane, byteorder=">", compression="lzw")
    cli("deflicker", str(folder), "é 1.TIF")
    assert_array_equal(tifffile.imread("é 1.TIF"), gfc.deflicker(images["stack"]))


def test_series_chooses_an_image(cli, refused, images):
    for name in ("photo", "grey"):
        tifffile.imwrite("two.tif", images[name], append=True)
    assert "--series" in refused("compress two.tif out.tif")
    cli("compress two.tif out.tif --series 1")
    assert_array_equal(tifffile.imread("out.tif"), gfc.compress_gradient(images["grey"]))


def test_every_argument_has_help(cli):
    for name, command in typer.main.get_command(app).commands.items():
        assert command.help.split()[0] in cli(f"{name} --help").stdout
        assert all(parameter.help for parameter in command.params)


def test_info_names_versions_and_the_device(cli):
    facts = dict(line.split(maxsplit=1) for line in cli("info").stdout.splitlines())
    assert (facts["numpy"], facts["napari-gfc"]) == (np.__version__, gfc.__version__)
    assert facts["device"].startswith(("CPU", "GPU"))


def test_a_matte_goes_from_cut_out_to_blend(cli):
    radius = np.hypot(*np.indices((48, 48)) - 24)
    ball, ground = np.uint8(50 + 120 * (radius < 10)), np.full((48, 48), 20, np.uint8)
    for name, image in {"ball": ball, "ground": ground, "loose": np.uint8(radius < 18)}.items():
        tifffile.imwrite(f"{name}.tif", image)
    cli("cut-out ball.tif loose.tif matte.tif")
    cli("blend ground.tif ball.tif matte.tif out.tif --keep-colour 1")
    assert_allclose(tifffile.imread("out.tif"), np.where(radius < 10, 170, 20), atol=30)
    assert tifffile.imread("out.tif")[24, 24] == 170


def test_an_object_goes_from_cut_out_to_blend_as_a_transparent_png(cli):
    rows, columns = np.indices((48, 48))
    ball, other = (np.hypot(rows - 24, columns - x) < 8 for x in (13, 35))
    picture = np.where((ball | other)[..., None], np.uint8([200, 90, 40]), np.uint8([40, 120, 60]))
    images = {"in": picture, "loose": 255 * (abs(rows - 24) < 18), "drop": 255 * (columns == 35)}
    for name, image in (images | {"ground": np.full((48, 48, 3), 20)}).items():
        Image.fromarray(np.uint8(image)).save(f"{name}.png")
    cli("cut-out in.png loose.png ball.png --output rgba --drop drop.png")
    kept = ball[..., None]
    assert_allclose(np.array(Image.open("ball.png")), kept * [200, 90, 40, 255], atol=3)
    cli("blend ground.png ball.png ball.png out.png --keep-colour 1")
    assert_allclose(np.array(Image.open("out.png")), np.where(kept, picture, 20), atol=3)
