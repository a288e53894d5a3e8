"""Gradient thresholding (section 3.2.3): weak gradients go, and texture with them."""

import math
from typing import Annotated

from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.ranges import span_of
from napari_gfc.catalogue.parameters import Number
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.methods import Method
from napari_gfc.pipeline.plane import Plane


@edit(title="Threshold gradient", command="threshold", suffix="thresholded", copies=3)
def threshold_gradient(
    job: Job,
    threshold: Annotated[
        float,
        Number(
            "Threshold",
            "Weaker gradients go. It is a fraction of the range from black to white.",
            low=0,
            slider=(0, 0.5),
        ),
    ] = 0.1,
    *,
    mask: options.Mask = None,
    value_range: options.ValueRange = None,
    method: options.MethodName = "stable",
    reach: options.Reach = None,
) -> Array:
    """Flatten texture and keep outlines, by removing every gradient below a threshold.

    Parameters
    ----------
    threshold : float
        The weakest gradient that stays, as a fraction of `value_range` a pixel.

    Returns
    -------
    array
        The edited image.

    References
    ----------
    .. [1] D. Beaini et al., "Fast and Optimal Laplacian Solver for Gradient-Domain Image Editing
       using Green Function Convolution", section 3.2.3.

    Examples
    --------
    >>> threshold_gradient(np.uint8([10, 12, 10, 90, 88, 90]), reach=np.inf)
    array([11, 11, 11, 89, 89, 89], dtype=uint8)
    """
    way, inside = Method(job, method, reach), job.place("mask", mask)
    least = threshold * span_of(value_range, job.colours)
    # A power of two brings the squares near 1 without rounding, so ties stay ties.
    unit = 2.0 ** -min(max(math.frexp(least)[1], -120), 120)
    limit = (least * unit) ** 2

    def laplacian(plane: Plane) -> Array:
        return plane.thresholded(unit, limit, together=way.stable)

    return job.run(lambda plane: way.restore(plane, laplacian), inside)
