"""Applying a correction that was found earlier, or measured flat and dark frames."""

import math
import warnings
from typing import Annotated, Any

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Array, as_array
from napari_gfc.catalogue.parameters import Number, Role
from napari_gfc.catalogue.tools import Tool
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.repairs.correction import Correction, corrected
from napari_gfc.repairs.given import arranged, estimate_of, flat_field

_CORRECTION = Role(
    "Correction",
    "A correction that a repair found, in this image or another.",
    content="correction",
    by_index=True,
    nothing="None",
)
_FLAT = Role(
    "Flat frame", "An exposure of an evenly lit, empty field.", by_index=True, nothing="None"
)
_DARK = Role(
    "Dark frame",
    "An exposure without light.",
    by_index=True,
    nothing="None",
    numbers=Number(
        "Dark level",
        "What the camera reads without light, if you have no dark frame.",
        name="dark_level",
        unset="none",
        decimals=1,
    ),
)


@edit(
    title="Apply correction",
    command="correct",
    suffix="corrected",
    ignores_fill=True,
    volumes=False,
    on_host=True,
    copies=4,
    global_solve=False,
    tools=(Tool("Apply correction", "microscopy", "correction", rank=4),),
)
def apply_correction(
    job: Job,
    correction: Annotated[Any, _CORRECTION] = None,
    *,
    flat: Annotated[Array | None, _FLAT] = None,
    dark: Annotated[Array | float | None, _DARK] = None,
) -> Array:
    """Apply a stored correction, or measured flat and dark frames.

    A correction gives ``gain * image + offset``. Frames give ``(image − dark) / (flat − dark)``,
    times the mean of ``flat − dark`` in that channel. If both are given, the frames come first.

    Parameters
    ----------
    correction : Correction or array, optional
        From `find_correction` or `load_correction`; or an array whose first axis holds the gain
        and the offset, as a correction's layer does. It must broadcast against the image.
    flat : array, optional
        An exposure of an evenly lit, empty field: one plane, or one for each channel. Pixels that
        are no brighter than `dark` there get no gain.
    dark : array or float, optional
        An exposure without light, or its level. It is subtracted, and not added back.

    Returns
    -------
    array
        The corrected image. Integers saturate, so ask for ``dtype="float32"`` to keep noise that
        falls below zero. To autograd, the correction is a constant.

    Raises
    ------
    ValueError
        If nothing is given to apply, or if its shape does not fit the image.

    Examples
    --------
    >>> apply_correction(np.uint16([[150, 250]]), flat=[[600, 1600]], dark=100)
    array([[100, 100]], dtype=uint16)
    """
    if correction is None and flat is None and dark is None:
        raise ValueError("there is nothing to apply; give a correction, a flat frame or a dark one")
    gain, offset = _of_frames(job, flat, dark)
    if correction is not None:
        stored = correction if isinstance(correction, Correction) else _unpacked(correction)
        factor, term = (arranged(job, "correction", each) for each in (stored.gain, stored.offset))
        has_frames = flat is not None or dark is not None
        gain, offset = (factor * gain, factor * offset + term) if has_frames else (factor, term)
    return corrected(job, estimate_of(job, gain, offset))


def _unpacked(correction: Any) -> Correction:
    if isinstance(correction, str) or hasattr(correction, "__fspath__"):
        raise TypeError(f"correction is the path {correction}; open it with load_correction")
    return Correction.unpacked(as_array("correction", correction))


def _of_frames(job: Job, flat: Any, dark: Any) -> tuple[Any, Any]:
    """The gain and the offset of the frames, arranged as the image is."""
    level = arranged(job, "dark", 0.0 if dark is None else dark)
    if dark is not None and math.prod(level.shape) == 1:
        checks.number("dark", np.asarray(level).item())
    if flat is None:
        return np.ones([1] * level.ndim, np.float32), -level
    gain, unlit = flat_field(job, arranged(job, "flat", flat) - level)
    if unlit:
        warnings.warn(
            f"{100 * unlit:.2g} % of flat is missing or no brighter than dark, and gets no gain",
            stacklevel=4,
        )
    return gain, -level * gain
