import threading

import dask.array as da
import numpy as np
import pytest
from layers.counting import Counting
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import napari_gfc as gfc
from napari_gfc.layers import previews
from napari_gfc.requests import previewing

STACK = np.stack([data.camera()[100 + 9 * z : 148 + 9 * z, 200:264] for z in range(8)])
PHOTO = data.astronaut()[40:168:2, 150:310:2]
LIMITS = {"contrast_limits": (0, 255)}
STABLE = {"method": "stable", "threshold": 0.1}


def thresholded(image, threshold=0.1, **options):
    return gfc.threshold_gradient(image, threshold, **{"value_range": (0, 255)} | options)


@pytest.fixture
def runs(monkeypatch):
    """The requests that previews have run."""
    requests, run = [], previewing.run
    monkeypatch.setattr(previewing, "run", lambda each: requests.append(each) or run(each))
    return requests


def test_one_layer_follows_the_slider_and_the_input_and_then_rests(viewer, drive, qtbot, runs):
    image = viewer.add_image(PHOTO)
    driver = drive("Threshold gradient").set(**STABLE)
    preview = driver.preview()
    assert driver.preview(threshold=0.25) is preview
    assert_array_equal(preview.data, thresholded(PHOTO, 0.25))
    image.contrast_limits = (0, 100)
    assert_array_equal(driver.preview().data, thresholded(PHOTO, 0.25, value_range=(0, 100)))
    image.data, image.translate = PHOTO[:40, ::-1], (3, 4)
    assert_array_equal(driver.preview().data, thresholded(image.data, 0.25, value_range=(0, 100)))
    assert_array_equal(preview.translate, (3, 4))
    qtbot.wait(100)
    assert len(runs) == 4
    assert viewer.layers.selection.active is image
    assert driver.widget.controls["image"].choices == (image,)


def test_the_newest_request_wins(viewer, drive, qtbot, monkeypatch):
    viewer.add_image(PHOTO)
    asked, opened, run = [], threading.Event(), previewing.run

    def held(request):
        asked.append(request.parameters["threshold"])
        assert opened.wait(60)
        return run(request)

    monkeypatch.setattr(previewing, "run", held)
    driver = drive("Threshold gradient").set(**STABLE).set(preview=True)
    qtbot.waitUntil(lambda: bool(asked))
    for threshold in (0.2, 0.3, 0.4):
        driver.set(threshold=threshold)
        qtbot.wait(5)
    opened.set()
    assert_array_equal(driver.preview().data, thresholded(PHOTO, 0.4))
    assert asked == pytest.approx([0.1, 0.4])


@pytest.mark.parametrize("multiscale", [False, True])
def test_it_follows_the_brush_and_undo_and_leaves_the_brush_in_hand(multiscale, viewer, drive):
    viewer.add_image([PHOTO, PHOTO[::2, ::2]] if multiscale else PHOTO, rgb=True)
    driver = drive("Heal").set(fill="smooth")
    driver.press("new_mask")
    mask = driver["mask"]
    assert_array_equal(driver.preview().data, PHOTO)
    mask.brush_size = 15
    mask.paint((30, 40), 1)
    assert_array_equal(driver.preview().data, gfc.heal(PHOTO, np.asarray(mask.data)))
    assert (driver.preview().data != PHOTO).any()
    assert (viewer.layers.selection.active, mask.mode, viewer.layers[-1]) == (mask, "paint", mask)
    mask.undo()
    assert_array_equal(driver.preview().data, PHOTO)


def test_it_reads_only_the_plane_on_screen(viewer, drive):
    counted = Counting(STACK, (1, 48, 32))
    viewer.add_image(counted.lazy, scale=(3, 1, 1), translate=(10, 0, 0), **LIMITS)
    driver = drive("Threshold gradient").set(**STABLE)
    for plane in (2, 6):
        viewer.dims.set_point(0, 10 + 3 * plane)
        counted.reads.clear()
        preview = driver.preview()
        assert_array_equal(preview.data[0], thresholded(STACK[plane]))
        assert (preview.translate[0], counted.planes) == (10 + 3 * plane, {plane})
    assert_allclose(driver.apply().data[6], thresholded(STACK[6]), atol=1)


@pytest.mark.parametrize(
    "title", ["Threshold gradient", "Merge edges (GDM)", "Sparsify gradient (L0)"]
)
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_plane_is_previewed_as_a_part_of_its_stack(title, wrap, viewer, drive, random):
    light = STACK * np.linspace(0.05, 2, len(STACK))[:, None, None]
    viewer.add_image(wrap(random.poisson(light).astype(np.uint16)))
    driver, previews = drive(title), {}
    for plane in (0, 5):
        viewer.dims.set_point(0, plane)
        previews[plane] = np.array(driver.preview().data[0])
    applied = driver.apply().data
    for plane, preview in previews.items():
        assert_allclose(preview, applied[plane], atol=1)


def test_the_threshold_starts_automatic_and_says_what_it_measured(viewer, drive):
    viewer.add_image(PHOTO)
    driver = drive("Threshold gradient")
    assert_array_equal(driver.preview().data, gfc.threshold_gradient(PHOTO, method="adaptive"))
    assert "Taken for a photograph" in driver["note"]


def test_it_follows_rolled_axes_and_apply_agrees(viewer, drive):
    viewer.add_image(STACK, scale=(3, 1, 1), **LIMITS)
    driver = drive("Threshold gradient").set(**STABLE)
    driver.preview()
    viewer.dims.order = (2, 0, 1)
    viewer.dims.set_point(2, 20)
    expected = thresholded(STACK[..., 20], spacing=(3, 1))
    preview = driver.preview()
    assert_array_equal(preview.data, expected[..., None])
    assert_array_equal(preview.translate, (0, 0, 20))
    assert_array_equal(driver.apply().data[..., 20], expected)


def test_it_says_when_it_only_approximates(viewer, drive, monkeypatch):
    viewer.add_image([STACK, STACK[:, ::2, ::2]], scale=(3, 1, 1), **LIMITS)
    driver = drive("Threshold gradient").set(**STABLE)
    driver.preview(volume=True)
    assert "approximates" in driver["note"]
    assert_array_equal(
        driver.apply().data[0], thresholded(STACK, axes=(0, 1, 2), spacing=(3, 1, 1))
    )
    driver.preview(volume=False)
    assert not driver["note"]
    monkeypatch.setattr(previews, "_MAX_PIXELS", 1000)
    preview = driver.preview(threshold=0.2)
    assert (preview.data.shape, tuple(preview.scale)) == ((1, 24, 32), (3, 2, 2))
    assert "coarser level" in driver["note"]
    monkeypatch.setattr(previews, "_MAX_PIXELS", 10)
    assert driver.preview(threshold=0.1) is None
    assert "too many to preview" in driver["note"]


def test_before_shows_the_input_even_under_an_earlier_result(viewer, drive):
    image = viewer.add_image(PHOTO)
    driver = drive("Threshold gradient").set(**STABLE)
    driver.apply()
    assert_array_equal(driver.preview(image=image, before=True).data, PHOTO)
    assert_array_equal(driver.preview(before=False).data, thresholded(PHOTO))
    assert viewer.layers[-1] is driver.preview()


def test_moving_alpha_reuses_the_edges_until_the_image_changes(viewer, drive, runs):
    image = viewer.add_image(PHOTO)
    driver = drive("Merge edges (GDM)")
    for alpha in (0.2, 0.4, 0.6):
        driver.preview(alpha=alpha)
    assert [each.operation.name for each in runs] == ["detect_edges", *["merge_edges"] * 3]
    image.data = PHOTO[::-1]
    expected = gfc.merge_edges(PHOTO[::-1], alpha=0.6, method="adaptive")
    assert_allclose(driver.preview().data, expected, atol=1)


def test_it_says_that_an_edge_map_of_counts_is_scaled_by_one_plane(viewer, drive):
    image, edges = viewer.add_image(STACK), viewer.add_image(STACK // 2)
    driver = drive("Tone")
    driver.preview(image=image, edges=edges, effect="sharpen_edges")
    assert "approximates" in driver["note"]


def test_deleting_it_turns_it_off_and_deleting_the_input_removes_it(viewer, drive):
    image = viewer.add_image(PHOTO)
    driver = drive("Threshold gradient").set(**STABLE)
    viewer.layers.remove(driver.preview())
    assert not driver["preview"]
    driver.preview()
    viewer.layers.remove(image)
    assert driver.preview() is None
    assert not viewer.layers
