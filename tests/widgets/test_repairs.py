import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QFileDialog
from repairs.mosaics.scenes import specimen, stitched

import napari_gfc as gfc
from napari_gfc import layers

STACK = np.uint16(specimen((48, 64)) * np.random.default_rng(0).uniform(0.8, 1.2, (9, 1, 1)))


def plotted(chart, name):
    return chart.heights[0] + chart.curves[name][:, 1] * np.ptp(chart.heights)


def test_the_plots_follow_the_preview_and_then_the_result(viewer, drive, monkeypatch, tmp_path):
    raw = viewer.add_image(STACK)
    driver = drive("Deflicker")
    plots = driver.widget.findings.plots
    assert not plots.charts
    driver.preview()
    assert_allclose(plotted(plots.charts[0], "before"), STACK.mean((1, 2)), rtol=1e-4)
    result = driver.set(reference="2").apply()
    assert_array_equal(result.data[2], STACK[2])
    assert_allclose(plotted(plots.charts[0], "after"), result.data.mean((1, 2)), rtol=1e-3)
    assert_allclose(plotted(plots.charts[1], "gain"), (result.data / STACK).mean((1, 2)), 1e-3)
    assert not plots.grab().isNull()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a.csv"), ""))
    driver.press("save_findings")
    assert len((tmp_path / "a.csv").read_text("utf-8").splitlines()) == 1 + len(STACK)
    viewer.layers.selection.active = raw
    assert not plots.charts


def test_a_correction_is_added_and_applied_to_another_layer(viewer, drive):
    viewer.add_image(STACK)
    correction = drive("Deflicker").apply("add_correction")
    other = viewer.add_image(STACK // 2)
    driver = drive("Apply correction")
    assert (driver["image"], driver["correction"]) == (other, correction)
    expected = gfc.apply_correction(STACK // 2, gfc.find_correction(STACK, "flicker"))
    viewer.dims.set_current_step(1, 3)
    assert_array_equal(np.squeeze(driver.preview().data), expected[3])
    assert_array_equal(driver.apply().data, expected)


def test_the_layers_of_all_channels_share_one_correction(viewer, drive):
    random = np.random.default_rng(1)
    channels = np.float32(random.normal(1000, 60, (3, 2, 128, 160)) * random.normal(1, 0.02, 160))
    first, *_ = viewer.add_image(channels, channel_axis=0)
    driver = drive("Remove stripes").set(image=first, all_channels=True)
    expected = gfc.remove_stripes(channels, channel_axis=0)
    assert not np.allclose(expected[0], gfc.remove_stripes(channels[0]), rtol=1e-3)
    assert_allclose(driver.preview().data[0], expected[0, viewer.dims.current_step[0]], rtol=1e-5)
    driver.press("apply")
    driver.finish()
    results = [layer for layer in viewer.layers if "found" in layer.metadata]
    assert_array_equal([layer.data for layer in results], expected)
    assert len(driver.widget.controls["plotted"].choices) == 3
    recipe, names = results[1].metadata["napari_gfc"], {}
    assert_array_equal(layers.replay(recipe, viewer).data, expected[1])
    exec(layers.as_python(recipe), names)
    assert_array_equal(names["result"].data, expected[1])


@pytest.mark.parametrize("labelled", [False, True])
def test_the_channels_of_a_mosaic_are_repaired_together(viewer, drive, labelled):
    mosaic, truth, labels = stitched((4, 4), (40, 40))
    channels = np.float32([mosaic, mosaic / truth * truth[::-1]])
    first, _ = viewer.add_image(channels, channel_axis=0)
    given = {"tiles": viewer.add_labels(labels)} if labelled else {"pitch": 40}
    driver = drive("Remove seams").set(image=first, all_channels=True, **given)
    expected = gfc.remove_seams(channels, labels if labelled else 40, channel_axis=0)
    assert_allclose(driver.preview().data, expected[0], rtol=1e-5)
    driver.press("apply")
    driver.finish()
    results = [layer.data for layer in viewer.layers if "found" in layer.metadata]
    assert_array_equal(results, expected)
    assert [chart.along for chart in driver.widget.findings.plots.charts] == ["tile"] * 2
