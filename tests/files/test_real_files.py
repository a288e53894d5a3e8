from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps, ImageSequence

from napari_gfc.files import FileError, read_image

FORMATS = Path(__file__).parents[3] / "shared/data/formats"
AMBIGUOUS = {"shapes_multi_color.tif", "181003_multi_pos_time_course_1_MMStack.ome.tif"}
BEYOND_PILLOW = {"shapes_hyper.tif", "shapes_lzw_predictor3.tif", "hela-cells.tif"}
MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}

pytestmark = pytest.mark.skipif(not FORMATS.is_dir(), reason="the sample files are absent")


def test_pngs_and_jpegs_match_pillow():
    for path in [*FORMATS.glob("pngsuite/*.png"), *FORMATS.glob("exif/*.jpg")]:
        picture = read_image(path)
        with Image.open(path) as image:
            assert picture.alpha == image.has_transparency_data, path
            image = ImageOps.exif_transpose(image)
        data = picture.data
        if image.mode == "I;16":
            assert_array_equal(np.atleast_3d(data)[..., 0], image, path.name)
            continue
        expected = np.asarray(image.convert(MODES[picture.samples]))
        if image.mode == "L" and picture.alpha:  # Pillow misses a transparent grey of 4 bits.
            data, expected = data[..., 0], expected[..., 0]
        if data.dtype == np.uint16:  # Pillow keeps the high byte of colour.
            data = data >> 8
            if "transparency" in image.info:
                data, expected = data[..., :3], expected[..., :3]
        assert_array_equal(data, expected, path.name)


@pytest.mark.filterwarnings("ignore:Tag data larger than file")
def test_tiffs_match_pillow_plane_by_plane():
    for path in FORMATS.glob("*/*.tif"):
        if path.name in AMBIGUOUS | BEYOND_PILLOW:
            continue
        picture = read_image(path)
        planes = picture.data.reshape(-1, *picture.data.shape[picture.axes.index("Y") :])
        # Given a path, Pillow maps the file, and then scrambles one that needs turning.
        with path.open("rb") as file, Image.open(file) as image:
            for plane, page in zip(planes, ImageSequence.Iterator(image), strict=False):
                page = ImageOps.exif_transpose(page)
                page = page.convert(MODES[picture.samples]) if page.mode in "1P" else page
                expected = np.asarray(page).astype(plane.dtype).astype(float)
                assert_allclose(plane, expected, atol=2 * ("jpg" in path.name), err_msg=path.name)


@pytest.mark.parametrize("name", sorted(AMBIGUOUS))
def test_ambiguous_files_ask_for_a_series(name):
    (path,) = FORMATS.glob(f"*/{name}")
    with pytest.raises(FileError, match="--series"):
        read_image(path)
    assert read_image(path, series=1).data.size


@pytest.mark.parametrize(
    ("name", "axes", "shape", "step", "unit"),
    [
        ("imagej/psfgen1.tif", "ZYX", (8, 16, 16), 100, "nanometer"),
        ("imagej/hela-cells.tif", "YXS", (512, 672, 3), 0.0514931, "micrometer"),
        ("exampletiffs/shapes_hyper.tif", "CYX", (7, 72, 128), 1, None),
        ("ome/multi-channel-z-series.ome.tif", "CZYX", (3, 5, 167, 439), 1, None),
        ("ome/multifile/multifile-Z4.ome.tiff", "ZYX", (5, 24, 18), 1, None),
    ],
)
def test_axes_and_pixel_size_are_those_of_the_header(name, axes, shape, step, unit):
    picture = read_image(FORMATS / name)
    assert (picture.axes, picture.data.shape) == (axes, shape)
    assert (picture.scale[axes.index("X")], picture.units[axes.index("X")]) == (
        pytest.approx(step, rel=1e-5),
        unit,
    )


def test_12_bit_colour_looks_like_its_8_bit_twin():
    path = FORMATS / "exampletiffs/shapes_multi_color.tif"
    assert_allclose(read_image(path, series=3).data / 257, read_image(path, series=0).data, atol=1)
