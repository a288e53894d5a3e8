"""The commands' options for handing a picture over."""

import numpy as np
import OpenEXR
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

import napari_gfc as gfc


def pixels(name):
    with Image.open(name) as image:
        return np.array(image)


def test_the_options_reach_the_file_of_an_edit_and_of_a_replay(cli, images):
    exif = Image.Exif()
    exif[0x8298], exif[0x8825] = "A studio", {1: "N"}
    Image.fromarray(images["photo"]).save("in.png", exif=exif)
    Image.fromarray(images["photo"]).save("model.jpg", quality=40)
    options = "--quality 40 --size 40 --srgb --no-history --no-location"
    cli("scale in.png whole.webp --gain 1")
    cli(f"scale in.png out.jpg --gain 1 {options}")
    cli(f"replay whole.webp in.png --output again --suffix .jpg {options}")
    for name in ("out.jpg", "again/in.jpg"):
        with Image.open(name) as image, Image.open("model.jpg") as model:
            assert (image.size, image.quantization) == ((40, 32), model.quantization)
            assert (image.getexif()[0x8298], 0x8825 in image.getexif()) == ("A studio", False)
            assert image.info.keys() & {"icc_profile", "comment"} == {"icc_profile"}


def test_fractions_are_never_rounded_to_black(cli, images):
    tifffile.imwrite("in.tif", np.float32(images["photo"] / 255), photometric="rgb")
    for line in ("a.png --dtype uint8", "b.tif --dtype uint8 --lazy", "c.tif --bits 8", "d.webp"):
        cli(f"threshold in.tif {line} --threshold 0")
        assert_allclose(pixels(line.split()[0]), images["photo"])


def test_a_toned_scene_has_no_trace_of_its_linear_light(cli, images):
    light = np.float32((images["photo"] / 255) ** 2.2 / 2)
    OpenEXR.File({}, {"RGB": light}).write("in.exr")
    expected = 255 * gfc.adjust_tone(light, linear=True)
    cli("tone in.exr a.png --bits 8")
    cli("tone in.exr b.tif")
    cli("tone in.exr c.exr")
    for name in ("b.tif", "c.exr"):
        cli(f"scale {name} {name}.png --gain 1 --bits 8")
    for name in ("a.png", "b.tif.png", "c.exr.png"):
        assert_allclose(pixels(name), expected, atol=0.7)


def test_options_that_do_not_fit_are_refused_before_the_work(refused, images):
    assert "only for JPEG and WebP" in refused("threshold photo.png out.png --quality 80")
    assert "bits is 12" in refused("threshold photo.png out.png --bits 12")
