"""Store a release's recipes with their pixels. Run it with that release on PYTHONPATH:

    python tests/recipes/released/write.py 0.2.0

Only edits that a formula fixes are stored. An estimate may improve from one release to the next.
"""

import json
import sys
from pathlib import Path

import numpy as np
from napari.components import ViewerModel
from skimage import data

from napari_gfc import layers

ORIGINALS = {
    "photo": data.astronaut()[80:128:2, 180:244:2],
    "patch": data.coffee()[100:148:2, 200:264:2],
    "grey": data.camera()[100:148:2, 200:264:2].astype(np.uint16) * 16,
    "slope": np.float32(np.gradient(data.moon()[60:84, 90:122], axis=0)),
    "mask": np.pad(np.ones((9, 12), np.uint8), ((6, 9), (8, 12))),
}

viewer = ViewerModel()
photo, patch, grey, slope = (
    viewer.add_image(ORIGINALS[name], name=name, rgb=ORIGINALS[name].ndim == 3)
    for name in ("photo", "patch", "grey", "slope")
)
mask = viewer.add_labels(ORIGINALS["mask"], name="mask")
results = {
    "blend": layers.blend(photo, patch, mask, offset=(2, -3), mode="mixed"),
    "blend everywhere": layers.blend(photo, patch, mask, extent="image"),
    "threshold": layers.threshold_gradient(photo),
    "threshold grey": layers.threshold_gradient(grey),
    "threshold published": layers.threshold_gradient(photo, 0.1, method="published"),
    "merge": layers.merge_edges(photo, detector="gradient"),
    "merge grey": layers.merge_edges(grey),
    "sharpen": layers.sharpen_edges(grey, mask),
    "scale": layers.scale_gradient(photo, 0.5, mask=mask),
    "compress": layers.compress_gradient(grey),
    "heal": layers.heal(photo, mask),
    "integrate": layers.integrate_slopes(slope, slope, flip_x=True),
}
if results["heal"].metadata["napari_gfc"]["format"] > 1:
    results["two steps"] = layers.sparsify_gradient(layers.heal(photo, mask, grow=2), 0.01)

stem = Path(__file__).parent / sys.argv[1]
recipes = (f"{json.dumps(k)}: {json.dumps(e.metadata['napari_gfc'])}" for k, e in results.items())
Path(f"{stem}.json").write_text("{\n" + ",\n".join(recipes) + "\n}\n")
np.savez_compressed(f"{stem}.npz", **ORIGINALS, **{k: e.data for k, e in results.items()})
