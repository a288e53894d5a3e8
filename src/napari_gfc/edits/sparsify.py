"""L0 smoothing (Xu et al., 2011): few pixels keep a gradient, and the rest become flat.

With values in fractions of their range, the result ``u`` of an image ``f`` minimises

    Σ |u − f|² + strength · #{pixels where ∇u ≠ 0}.

Counting is not convex, so a field ``g`` stands in for ``∇u``, tied to it by ``β |∇u − g|²``. Each
of the two then has an exact minimum:

- ``g`` is ``∇u`` where ``|∇u|² ≥ strength / β``, summed over channels, and 0 elsewhere.
- ``u = f + d``, with ``Δd − d / β = div(g − ∇f)``: one convolution, whose reach is ``√β``.

The two steps alternate while ``β`` grows, until ``∇u`` has become ``g``.
"""

import math
from dataclasses import replace
from typing import Annotated

from napari_gfc.arrays.kinds import Array, Work
from napari_gfc.catalogue.parameters import Number
from napari_gfc.catalogue.tools import Tool
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane

# strength / β in each round. It ends where a gradient is far below one count in 255.
_THRESHOLDS = [0.1 / 4**step for step in range(10)]

_RANGE = replace(options.VALUE_RANGE, robust=True)
_STRENGTH = Number(
    "Strength", "The cost of each pixel that keeps a gradient.", low=0, slider=(0, 0.1)
)


@edit(
    title="Sparsify gradient (L0)",
    command="sparsify",
    suffix="sparse",
    copies=6,
    tools=(
        Tool(
            "Flatten",
            "looks",
            "flatten",
            "Flatten the image into patches of even colour (L0).",
            rank=8,
            presets={"Fine": {"strength": 0.005}, "Cartoon": {}, "Abstract": {"strength": 0.06}},
            quick_up_to=8,
        ),
    ),
)
def sparsify_gradient(
    job: Job,
    strength: Annotated[float, _STRENGTH] = 0.02,
    *,
    mask: options.Mask = None,
    value_range: Annotated[tuple[float, float] | None, _RANGE] = None,
) -> Array:
    """Flatten an image into patches of even colour, with sharp outlines (L0 smoothing).

    It minimises the squared change, in fractions of `value_range` and summed over channels,
    plus `strength` for each pixel that has a gradient. The minimum that it finds is a local one.
    By default the range leaves out hot pixels.

    Parameters
    ----------
    strength : float
        The cost of a pixel with a gradient. 0 returns the input.

    Returns
    -------
    array
        The edited image. Without a mask, each plane keeps its mean.

    References
    ----------
    .. [1] L. Xu, C. Lu, Y. Xu and J. Jia, "Image Smoothing via L0 Gradient Minimization",
       SIGGRAPH Asia 2011.

    Examples
    --------
    >>> sparsify_gradient(np.uint8([10, 13, 10, 90, 87, 90]))
    array([11, 11, 11, 89, 89, 89], dtype=uint8)
    >>> from skimage import data
    >>> sparsify_gradient(data.chelsea()).shape
    (300, 451, 3)
    """
    unit = 1 / job.robust_span(value_range)

    def procedure(plane: Plane) -> Work:
        if strength == 0:
            return plane.values
        current, flattening = plane, plane.amplified(None)  # That is −Δf.
        for threshold in _THRESHOLDS:
            squares = current.squared_strength(unit, together=False)
            squares = squares.reshape(plane.planes, -1, *squares.shape[1:]).sum(1)
            laplacian = current.amplified(squares >= threshold, base=1)
            del current, squares
            laplacian += flattening
            current = replace(
                plane, pixels=plane.restored(laplacian, math.sqrt(strength / threshold))
            )
        return current.values

    return job.run(procedure, job.place("mask", mask), batches=True)
