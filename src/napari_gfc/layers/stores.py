"""Computing a lazy result once, to a store, instead of again for every view."""

import math
import os
from dataclasses import replace
from typing import Any

from napari_gfc.layers.results import ResultTemplate
from napari_gfc.messages import Progress
from napari_gfc.recipes.format import Recipe
from napari_gfc.requests.request import Request

_LARGEST_LIVE_PLANE = 2**25  # Samples. A larger one takes seconds for each view.


def needs_store(request: Request) -> bool:
    """Whether viewing a lazy result would solve far more than it shows."""
    main = request.main
    if not main.lazy or request.operation.yields == "labels":
        return False
    solved = request.solved
    samples = math.prod(main.shape[axis] for axis in solved)
    split = any(main.data.numblocks[axis] > 1 for axis in solved)
    return not request.local and split and (len(solved) > 2 or samples > _LARGEST_LIVE_PLANE)


def stored(
    data: Any,
    path: str | os.PathLike[str],
    template: ResultTemplate,
    recipe: Recipe,
    progress: Progress,
) -> Any:
    """Write a result with its calibration and recipe, and open it again lazily."""
    from napari_gfc import files
    from napari_gfc.files.picture import name_unknown_axes
    from napari_gfc.layers.io import calibrated
    from napari_gfc.recipes.corrections import correction_picture

    ndim = data.ndim - 1 if template.keywords.get("rgb") else data.ndim
    axes = name_unknown_axes("?" * (ndim - 2) + "YX")
    if template.yields == "correction":
        picture = correction_picture(data, axes[1:] + "S" * (data.ndim - ndim), {})
    else:
        picture = calibrated(data, axes, template.keywords)
    files.write_image(path, replace(picture, recipe=recipe), progress=progress)
    return files.read_image(path, lazy=True).data
