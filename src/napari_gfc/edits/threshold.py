"""Gradient thresholding (section 3.2.3): weak gradients go, and texture with them.

The edited field is ``k ∇u``, where ``k`` is 1 if ``|∇u|`` reaches the threshold and 0 otherwise.

With a ``detail`` above 1, ``k`` is found on the reduced copy and interpolated to the links.
"""

import math
from collections.abc import Mapping, Set
from typing import Annotated, Any

from napari_gfc.arrays.kinds import Array, Work
from napari_gfc.catalogue.parameters import Number
from napari_gfc.chunked.resampling import link_shares
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.stylising.guidance import read_detail, reduced_copy
from napari_gfc.stylising.methods import Method

_THRESHOLD = 0.1


def from_format_1(parameters: Mapping[str, Any], roles: Set[str]) -> dict[str, Any]:
    """Format 1 judged every pixel."""
    return {**parameters, "detail": 1}


@edit(
    title="Threshold gradient",
    command="threshold",
    suffix="thresholded",
    copies=3,
    migrate=from_format_1,
)
def threshold_gradient(
    job: Job,
    threshold: Annotated[
        float | None,
        Number(
            "Threshold",
            "Weaker gradients go. It is a fraction of the range from black to white.",
            low=0,
            slider=(0, 0.5),
            start=_THRESHOLD,
        ),
    ] = None,
    *,
    detail: options.DetailSize = None,
    mask: options.Mask = None,
    value_range: options.ValueRange = None,
    method: options.MethodName = "stable",
    reach: options.Reach = None,
) -> Array:
    """Flatten texture and keep outlines, by removing every gradient below a threshold.

    What is weak is judged on a copy reduced by `detail`. The gradient is edited and solved at
    full size, so the outlines that stay are as sharp as they were.

    Parameters
    ----------
    threshold : float, optional
        The weakest gradient that stays, as a fraction of `value_range` over `detail` pixels.
        By default 0.1.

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
    >>> from skimage import data
    >>> threshold_gradient(data.retina(), 0.02, detail="auto").shape
    (1411, 1411, 3)
    """
    solver, inside = Method.of(job, method, reach), job.place("mask", mask)
    scale = read_detail(job, detail, auto=threshold is None and solver.stable)
    least = (_THRESHOLD if threshold is None else threshold) * job.span(value_range)
    # A power of two brings the squares near 1 without rounding, so ties stay ties.
    unit = 2.0 ** -min(max(math.frexp(least)[1], -120), 120)
    limit = (least * unit) ** 2

    def laplacian(plane: Plane) -> Work:
        if not scale.reduces:
            return plane.thresholded(unit, limit, together=solver.stable)
        weak = reduced_copy(plane, scale).weak(unit, limit, together=solver.stable)
        return plane.weakened(*link_shares(weak, plane.pixels))

    return job.run(lambda plane: solver.restore(plane, laplacian), inside, margin=scale.pixels(1))
