"""Compiled loops equal the torch code that they double, which a tensor with derivatives takes."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import napari_gfc as gfc
from napari_gfc.arrays import convert
from napari_gfc.chunked import resampling
from napari_gfc.solver.filters import gaussian
from napari_gfc.stylising.merging import merge_gains

RANGE = {"value_range": (0, 100)}
EDITS = {
    "threshold": lambda image, _, **o: gfc.threshold_gradient(image, 0.251, **RANGE, **o),
    "published": lambda image, _, **o: gfc.threshold_gradient(
        image, 0.251, method="published", **RANGE, **o
    ),
    "merge": lambda image, other, **o: gfc.merge_edges(image, other / 60, **RANGE, **o),
    "sharpen": lambda image, other, **o: gfc.sharpen_edges(image, other / 60, **o),
    "scale": lambda image, _, **o: gfc.scale_gradient(image, (0.5, 2, -1), **o),
    "mixed blend": lambda image, other, **o: gfc.blend(image, other, mode="mixed", **o),
    "wide blend": lambda image, other, **o: gfc.blend(image, other, extent="image", **o),
    "heal": lambda image, other, mask, **o: gfc.heal(
        image, other > 20 if mask is None else mask, **o
    ),
}


@pytest.mark.parametrize("dtype", ["u1", "f8"])
@pytest.mark.parametrize(
    ("shape", "masked"),
    [((50,), False), ((20, 1), False), ((37, 53), True), ((310, 230), False), ((6, 20, 21), True)],
    ids=str,
)
@pytest.mark.parametrize("name", EDITS)
def test_a_fused_edit_equals_its_definition(name, shape, masked, dtype, random):
    image, other = random.integers(0, 60, (*shape, 3)).astype(dtype), random.uniform(0, 60, shape)
    if dtype == "f8":
        image.flat[[7, 31]] = np.nan, np.inf
    options = {
        "mask": random.random(shape) < 0.8 if masked else None,
        "axes": range(len(shape)),
        "channel_axis": -1,
        "spacing": (2, 1, 4)[: len(shape)],
    }
    defined = EDITS[name](torch.tensor(image.astype(float), requires_grad=True), other, **options)
    fused = EDITS[name](image, other, dtype=np.result_type(dtype, "f4"), **options)
    np.testing.assert_allclose(fused, defined.detach(), atol=1e-7 if dtype == "f8" else 0.02)


@pytest.mark.parametrize("dtypes", [("u1", "u1"), ("u2", "u1"), ("u1", "f4")], ids="+".join)
@pytest.mark.parametrize("mode", ["replace", "mixed", "average"])
@pytest.mark.parametrize(
    ("shape", "size", "offset"),
    [
        ((90,), (41,), (20,)),
        ((30, 90), (21, 50), (4, 13)),
        ((30, 90), (21, 50), (-3, 55)),
        ((30, 90), (1, 1), (9, 9)),
        ((7, 12, 60), (4, 6, 37), (1, 3, 5)),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:source has 8 bits")
def test_a_source_is_blended_where_it_lies_as_if_padded(shape, size, offset, mode, dtypes, random):
    target, source = (
        random.integers(0, np.iinfo(dtype).max if dtype[0] == "u" else 255, (*s, 3)).astype(dtype)
        for dtype, s in zip(dtypes, (shape, size), strict=True)
    )
    mask = random.random(size) < 0.97  # Whole registers lie inside it, and it meets every border.
    mask.flat[0] = True
    options = {"offset": offset, "mode": mode, "axes": range(len(shape)), "extent": "image"}
    options |= {"spacing": (2, 1, 4)[: len(shape)], "channel_axis": -1}
    tracked = torch.tensor(target.astype(float), requires_grad=True)
    defined = gfc.blend(tracked, source.astype(float), mask, **options).detach()
    fused = gfc.blend(target, source, mask, dtype="f4", **options)
    np.testing.assert_allclose(fused, defined, atol=2e-5 * target.max())


LAYOUTS = {
    "RGB": lambda a: a[..., :3].copy(),
    "RGB of RGBA": lambda a: a.copy()[..., :3],
    "RGB of ARGB": lambda a: np.roll(a, 1, -1)[..., 1:],
    "cropped": lambda a: np.pad(a[..., :3], [(2, 1), (5, 3), (0, 0)])[2:-1, 5:-3],
    "planar": lambda a: np.moveaxis(np.moveaxis(a[..., :3], -1, 0).copy(), 0, -1),
    "Fortran": lambda a: np.asfortranarray(a[..., :3]),
    "flipped": lambda a: np.flip(np.flip(a[..., :3]).copy()),
    "read-only": lambda a: np.broadcast_to(a[..., :3], (*a.shape[:2], 3)),
}


@pytest.mark.parametrize("extent", ["mask", "image"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_blend_does_not_depend_on_how_its_images_lie_in_memory(layout, extent, random):
    target, source = (random.integers(0, 256, (n, 3 * n, 4), np.uint8) for n in (30, 22))
    mask, options = random.random((22, 66)) < 0.97, {"offset": (8, 24), "extent": extent}
    expected = gfc.blend(target[..., :3] * 1.0, source[..., :3] * 1.0, mask, **options)
    for other in LAYOUTS.values():
        ours, theirs = LAYOUTS[layout](target), other(source)
        np.testing.assert_allclose(
            gfc.blend(ours, theirs, mask, dtype="f4", **options), expected, atol=2e-3
        )
        np.testing.assert_array_equal(ours, target[..., :3])
        np.testing.assert_array_equal(theirs, source[..., :3])


@pytest.mark.parametrize("samples", [3, 4])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2"])
def test_packed_pixels_are_read_and_written_as_numpy_would(dtype, samples, random):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    for width in (1, 7, 8, 9, 16, 17, 50):
        picture = random.integers(low, high, (6, width + 2, samples), dtype, endpoint=True)
        expected, box = picture.copy(), np.s_[1:5, 1:-1, :3]
        plane = np.moveaxis(picture[box], -1, 0)
        unpacked = convert.to_tensor(plane, torch.float32, None, [(1, 0), (2, 3)], 0.5)
        widths = (0, 0), (1, 0), (2, 3)
        np.testing.assert_array_equal(unpacked, np.pad(plane * 1.0, widths, constant_values=0.5))

        values = (random.integers(4 * low - 99, 4 * high, plane.shape) / 2).astype("f4")
        values[:, 0, 0] = np.nan, np.inf, -np.inf
        convert.store_rounded(torch.from_numpy(values), plane, low, high)
        expected[box] = np.moveaxis(np.nan_to_num(values.clip(low, high)).round(), 0, -1)
        np.testing.assert_array_equal(picture, expected)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 1])
def test_the_gains_of_merging_are_powers_over_the_whole_range_of_float32(alpha, random):
    squares = (10 ** random.uniform(-37, 30, (2, 999))).astype("f4")
    edges = (10 ** random.uniform(-15, 0, (1, 999)) * (random.random(999) < 0.9)).astype("f4")
    gains = merge_gains(torch.tensor(squares), torch.tensor(edges), alpha, 1)
    np.testing.assert_allclose(gains, (edges / squares.astype(float) ** 0.5) ** alpha, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize(
    ("shape", "small"), [((37, 53), (16, 7)), ((5, 20, 9), (2, 20, 1))], ids=str
)
def test_compiled_resampling_equals_its_definition(shape, small, dtype, random):
    values = torch.tensor(random.integers(0, 256, (2, *shape)).astype(dtype))
    results = []
    for given in (values, values.float().clone().requires_grad_()):
        copy = resampling.reduced(given, small, on_links=True)
        results.append(resampling.enlarged(copy, given, cubic=True).detach())
    np.testing.assert_allclose(*results, atol=1e-3)


@pytest.mark.parametrize("shape", [(3, 2), (40, 33)], ids=str)
def test_a_compiled_blur_is_scipys(shape, random):
    values = random.random(shape).astype("f4")
    expected = ndimage.gaussian_filter(values, (1.5, 0.75), mode="nearest")
    np.testing.assert_allclose(gaussian(torch.tensor(values), 1.5, (1, 2)), expected, atol=1e-6)
