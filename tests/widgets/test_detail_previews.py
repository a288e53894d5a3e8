"""Previews, Apply and recipes mean by ``detail`` what the functions do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data, transform

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.layers import previews

WIDE = data.retina()[500:880, 100:860, 1]  # Just large enough to be reduced.
RANGE = {"value_range": (0, 255)}
STABLE = {"method": "stable"}
LIMITS = {"contrast_limits": (0, 255)}


@pytest.mark.parametrize(
    ("title", "settings", "call"),
    [
        ("Threshold gradient", {}, lambda: gfc.threshold_gradient(WIDE)),
        ("Merge edges (GDM)", {}, lambda: gfc.merge_edges(WIDE)),
        ("Merge edges (GDM)", STABLE, lambda: gfc.merge_edges(WIDE, **STABLE, **RANGE)),
        (
            "Merge edges (GDM)",
            {"paint": True, "detail": 4},
            lambda: gfc.merge_edges(WIDE, paint=True, detail=4),
        ),
    ],
    ids=["threshold", "merge", "stable merge", "painting"],
)
def test_the_preview_and_apply_are_the_functions_call(title, settings, call, viewer, drive):
    viewer.add_image(WIDE, **LIMITS)
    driver, expected = drive(title).set(**settings), call()
    assert_allclose(driver.preview().data, expected, atol=1)
    assert_allclose(driver.apply().data, expected, atol=1)


def test_a_coarser_level_is_previewed_at_the_same_detail(viewer, drive, monkeypatch):
    half = transform.downscale_local_mean(WIDE, 2)
    viewer.add_image([WIDE.astype(float), half], **LIMITS)
    monkeypatch.setattr(previews, "_MAX_PIXELS", half.size)
    driver = drive("Threshold gradient").set(threshold=0.04, detail=6, **STABLE)
    preview = np.array(driver.preview().data)
    applied = driver.apply()
    applied = applied.data[0] if applied.multiscale else applied.data
    error = transform.downscale_local_mean(np.asarray(applied), 2) - preview
    assert error.std() < 0.25 * (preview - half).std()


def test_a_volume_is_previewed_with_the_detector_and_brush_that_apply_takes(viewer, drive):
    plane = WIDE[:48, :64]
    viewer.add_image(np.stack([plane] * 3), **LIMITS)
    preview = drive("Merge edges (GDM)").preview(volume=True, paint=True)
    expected = gfc.merge_edges(plane, paint=True, brush="flat", detector="gradient")
    assert_allclose(np.squeeze(preview.data), expected, atol=1)


def test_edges_found_apart_for_a_mask_do_not_count_as_given(viewer):
    image, mask = (
        viewer.add_image(WIDE, **LIMITS),
        np.pad(np.ones((40, 40), "u1"), [(0, 340), (0, 720)]),
    )
    result = layers.merge_edges(image, mask=viewer.add_labels(mask), detector="gradient")
    edges = gfc.detect_edges(WIDE, detector="gradient")
    assert_array_equal(
        result.data, gfc.merge_edges(WIDE, edges, mask=mask, method="adaptive", detector="gradient")
    )


@pytest.mark.parametrize(
    ("operation", "parameters", "call"),
    [
        ("threshold_gradient", {}, lambda _: gfc.threshold_gradient(WIDE, 0.1, **RANGE)),
        ("merge_edges", {"paint": True}, lambda e: gfc.merge_edges(WIDE, e, paint=True, **RANGE)),
        ("sharpen_edges", {"detector": "auto"}, lambda e: gfc.sharpen_edges(WIDE, e)),
        ("detect_edges", {}, lambda e: e),
    ],
    ids=["threshold", "painting", "sharpen", "edges"],
)
@pytest.mark.filterwarnings("ignore:nearly every gradient")
def test_format_1_judges_every_pixel_with_gradient_edges(operation, parameters, call, viewer):
    viewer.add_image(WIDE, name="grey", **LIMITS)
    recipe = {"format": 1, "version": "0.1.0", "operation": operation, "parameters": parameters}
    result = layers.replay(recipe | {"inputs": {"image": "grey"}}, viewer)
    assert_array_equal(result.data, call(gfc.detect_edges(WIDE, detector="gradient", detail=1)))
