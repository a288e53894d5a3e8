"""Gradient thresholding (section 3.2.3): weak gradients go, and texture with them.

The edited field is ``k ∇u``, where ``k`` is 1 if ``|∇u|`` reaches the threshold and 0 otherwise.

With a ``detail`` above 1, ``k`` is found on the reduced copy and interpolated to the links.
`stylising.adaptive` describes the adaptive method.
"""

import math
from collections.abc import Callable, Mapping, Set
from typing import Annotated, Any

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Array, Work
from napari_gfc.catalogue.parameters import Number
from napari_gfc.catalogue.tools import Tool
from napari_gfc.chunked.resampling import link_shares
from napari_gfc.edges.detail import Detail, DetailArgument
from napari_gfc.messages import report
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.stylising import adaptive
from napari_gfc.stylising.guidance import read_detail, reduced_copy
from napari_gfc.stylising.methods import PADDING, Method, chosen_method
from napari_gfc.stylising.survivors import Survivors, warn_of_loss

_THRESHOLD = 0.1

Procedure = Callable[[Plane], Work]


def from_format_1(parameters: Mapping[str, Any], roles: Set[str]) -> dict[str, Any]:
    """Format 1 judged every pixel."""
    return {**parameters, "detail": 1}


def settled(parameters: Mapping[str, Any], roles: Set[str], ndim: int, rgb: bool) -> dict[str, Any]:
    """Name the method."""
    left_to_us = parameters.get("threshold") is None
    method = chosen_method(parameters.get("method"), rgb=rgb, left_to_us=left_to_us)
    return {**parameters, "method": method}


@edit(
    title="Threshold gradient",
    command="threshold",
    suffix="thresholded",
    copies=5,
    migrate=from_format_1,
    settle=settled,
    tools=(
        Tool(
            "Threshold gradient",
            "looks",
            "threshold",
            "Smooth away noise and texture, and keep the outlines.",
            rank=5,
            presets={
                "Automatic": {},
                "Subtle": {"amount": 0.6},
                "Smooth": {"threshold": 0.15},
                "Poster": {"threshold": 0.3},
            },
        ),
    ),
)
def threshold_gradient(
    job: Job,
    threshold: Annotated[
        float | None,
        Number(
            "Threshold",
            "Weaker gradients go. It is a fraction of the range from black to white. "
            "Automatic removes a microscope's noise, and a photograph's texture too.",
            low=0,
            slider=(0, 0.5),
            unset="automatic",
        ),
    ] = None,
    *,
    detail: options.DetailSize = None,
    mask: options.Mask = None,
    value_range: options.ValueRange = None,
    method: options.MethodName = None,
    reach: options.Reach = None,
) -> Array:
    """Flatten noise and texture, and keep outlines, by removing the weak gradients.

    What is weak is judged on a copy reduced by `detail`. The gradient is edited and solved at
    full size, so the outlines that stay are as sharp as they were.

    Parameters
    ----------
    threshold : float, optional
        The weakest gradient that stays, as a fraction of `value_range` over `detail` pixels.
        For the adaptive method, `None` is not a fixed number but is chosen from the image:
        microscopy loses only its noise, and a photograph its texture too. A number removes the
        noise and the texture below it, and 0 nothing. For the other methods, `None` is 0.1.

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
    >>> threshold_gradient(np.uint8([10, 12, 10, 90, 88, 90]), 0.1, reach=np.inf)
    array([11, 11, 11, 89, 89, 89], dtype=uint8)
    >>> from skimage import data
    >>> threshold_gradient(data.retina(), 0.02, detail="auto").shape
    (1411, 1411, 3)
    """
    method = chosen_method(method, rgb=job.layout.is_rgb, left_to_us=threshold is None)
    remedy = "lower the threshold, or leave hot pixels out of value_range"
    survivors = Survivors(remedy, border=PADDING + 1 if method == "published" else 0)
    if method == "adaptive":
        procedure, margin = _adaptive(job, threshold, detail, value_range, reach, survivors)
    else:
        solver = Method.of(job, method, reach)
        scale = read_detail(job, detail, auto=threshold is None and solver.stable)
        least = (_THRESHOLD if threshold is None else threshold) * job.span(value_range)
        procedure, margin = _fixed(solver, scale, least, survivors), scale.pixels(1)
    result = job.run(procedure, job.place("mask", mask), margin=margin, batches=True)
    survivors.check(result)
    return result


def _fixed(solver: Method, scale: Detail, least: float, survivors: Survivors) -> Procedure:
    """Remove each gradient below `least`, which is in the image's units."""
    # A power of two brings the squares near 1 without rounding, so ties stay ties.
    unit = 2.0 ** -min(max(math.frexp(least)[1], -120), 120)
    limit = (least * unit) ** 2

    def laplacian(plane: Plane) -> Work:
        copy = reduced_copy(plane, scale)
        weak = survivors.counted(copy, copy.weak(unit, limit, together=solver.stable))
        return plane.weakened(*link_shares(weak, plane.pixels))

    return lambda plane: solver.restore(plane, laplacian)


def _adaptive(
    job: Job,
    threshold: float | None,
    detail: DetailArgument,
    value_range: Any,
    reach: float | None,
    survivors: Survivors,
) -> tuple[Procedure, int]:
    """The procedure, and the margin that it needs round a mask."""
    microscopy = job.statistics.is_microscopy
    scale = read_detail(job, detail, auto=True, specimen=microscopy)
    image = adaptive.Adaptive.of(job, value_range, scale, microscopy=microscopy)
    if threshold == 0:
        return lambda plane: plane.values, 1
    if threshold is None and microscopy:
        if image.is_only_noise:
            warn_of_loss("nothing in the image stands out from its noise")
        pull = adaptive.NOISE_REACH if reach is None else checks.reach_of(reach)
        return lambda plane: image.denoised(plane, pull).values, adaptive.MARGIN
    least = adaptive.PHOTOGRAPH_THRESHOLD if threshold is None else threshold
    pull = adaptive.TEXTURE_REACH * scale.factor if reach is None else checks.reach_of(reach)
    report(f"Texture below {least:g} of the range is removed.")

    def procedure(plane: Plane) -> Work:
        plane = image.denoised(plane)
        for _ in range(adaptive.TEXTURE_ROUNDS):
            copy = reduced_copy(plane, scale)
            weak = survivors.counted(copy, image.weak(copy, least))
            laplacian = plane.weakened(*link_shares(weak, plane.pixels))
            plane = plane.with_pixels(plane.restored(laplacian, pull))
        return plane.values

    return procedure, scale.pixels(adaptive.MARGIN)
