"""Open napari with sample layers, the three main results and the Editor.

    python scripts/demo.py [--save FOLDER]

With --save it writes the results and a screenshot into FOLDER instead, and ends.
"""

import argparse
import time
from pathlib import Path

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

from napari_gfc import files, layers


def open_demo() -> tuple[napari.Viewer, list[napari.layers.Image]]:
    """Inputs on the left, and results beside them: a blend, then a threshold and a merge."""
    viewer = napari.Viewer(title="napari-gfc")
    viewer.window.resize(1366, 700)
    sky, galaxies, mask = viewer.open_sample("napari-gfc", "blend")
    (astronaut,) = viewer.open_sample("napari-gfc", "photograph")
    results = [
        layers.blend(sky, galaxies, mask),
        layers.threshold_gradient(astronaut, method="adaptive"),
        layers.merge_edges(astronaut, method="adaptive"),
    ]
    gap = 15
    top, right = len(sky.data) + gap, sky.data.shape[1] + gap
    side = (2 * right - 3 * gap) / 3  # Three squares are as wide as the two pictures above.
    zoom = side / len(astronaut.data)
    results[0].translate = (0, right)
    for column, layer in enumerate((astronaut, *results[1:])):
        layer.scale, layer.translate = (zoom, zoom), (top, column * (side + gap))
    for result in results:
        viewer.add_layer(result)
    viewer.layers.selection.active = astronaut
    viewer.window.add_plugin_dock_widget("napari-gfc", "Editor")
    QApplication.processEvents()
    viewer.reset_view()
    return viewer, results


def save(viewer: napari.Viewer, results: list[napari.layers.Image], folder: Path) -> None:
    """Write each result with its recipe, and the window."""
    folder.mkdir(parents=True, exist_ok=True)
    for _ in range(50):  # The window lays itself out, and draws.
        QApplication.processEvents()
        time.sleep(0.02)
    pictures = {
        result.name: files.Picture(np.asarray(result.data), recipe=result.metadata["napari_gfc"])
        for result in results
    }
    window = viewer.screenshot(canvas_only=False, flash=False)
    for name, picture in (pictures | {"screenshot": files.Picture(window[..., :3])}).items():
        path = folder.resolve() / f"{name.replace(' ', '-')}.png"
        files.write_image(path, picture, overwrite=True)
        print(f"Wrote {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write pictures, and end")
    folder = parser.parse_args().save
    viewer, results = open_demo()
    if folder is None:
        napari.run()
    else:
        save(viewer, results, folder)
        viewer.close()
