"""Use an installed napari-gfc as a user would. `dev.py install` runs this in a new environment."""

import subprocess
import sys
import time
from pathlib import Path

import napari
import numpy as np
import qtpy
from qtpy.QtWidgets import QApplication

import napari_gfc as gfc

assert Path(gfc.__file__).is_relative_to(sys.prefix), gfc.__file__
subprocess.run([Path(sys.executable).with_name("napari-gfc"), "info"], check=True)

viewer = napari.Viewer()
target, *_ = viewer.open_sample("napari-gfc", "blend")
for name in ("Blend", "Threshold gradient", "Merge edges (GDM)"):
    dock, widget = viewer.window.add_plugin_dock_widget("napari-gfc", name)
    before, deadline = len(viewer.layers), time.monotonic() + 120
    widget.controls["target" if name == "Blend" else "image"].value = target
    widget.apply()
    while not (
        results := [each for each in viewer.layers[before:] if "napari_gfc" in each.metadata]
    ):
        assert time.monotonic() < deadline, f"{name} added no layer"
        QApplication.processEvents()
        time.sleep(0.01)
    assert results[0].data.shape == target.data.shape
    assert (results[0].data != target.data).any()
    viewer.window.remove_dock_widget(dock)
edges = gfc.detect_edges(target.data, detector="learned")
learned = gfc.merge_edges(target.data, edges, method="adaptive")
np.testing.assert_allclose(results[0].data.astype(int), learned, atol=1)
viewer.window.add_plugin_dock_widget("napari-gfc", "Editor")
QApplication.processEvents()
viewer.close()
print(f"The plugin blends, thresholds and merges learned edges, with {qtpy.API_NAME}.")
