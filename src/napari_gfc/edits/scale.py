"""Scaling the gradient: contrast, or colour, without a seam."""

from collections.abc import Iterable, Sequence
from typing import Annotated

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Array, Work
from napari_gfc.catalogue.parameters import Number
from napari_gfc.catalogue.tools import Tool
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane


@edit(
    title="Tone",
    widget="tone:ToneWidget",
    command="scale",
    suffix="scaled",
    lazy=False,
    tools=(
        Tool(
            "Contrast and colour",
            "looks",
            "contrast",
            "Change the contrast, or the colour of a masked object.",
            rank=3,
            fixed={"effect": "scale_gradient"},
            presets={
                "Soft": {"contrast": 0.85},
                "Clear": {"contrast": 1.1},
                "Punchy": {"contrast": 1.3},
            },
            start="Clear",
        ),
    ),
)
def scale_gradient(
    job: Job,
    gain: Annotated[float | Sequence[float], Number(several="G|R,G,B")],
    *,
    mask: options.Mask = None,
) -> Array:
    """Multiply the gradient. Inside a mask, this recolours an object seamlessly.

    Parameters
    ----------
    image : array
        In memory.
    gain : float or sequence of float
        One factor, or one for each channel but alpha.

    Returns
    -------
    array
        The edited image.

    References
    ----------
    .. [1] P. Pérez, M. Gangnet and A. Blake, "Poisson Image Editing", SIGGRAPH 2003.

    Examples
    --------
    >>> scale_gradient(np.uint8([10, 10, 30, 10, 10]), 3, mask=[0, 1, 1, 1, 0])
    array([10, 10, 70, 10, 10], dtype=uint8)
    """
    per_channel = isinstance(gain, Iterable) and getattr(gain, "ndim", 1) > 0
    entries = (
        checks.several("gain", gain, job.layout.channels, "each channel") if per_channel else [gain]
    )
    gains = [checks.number("gain", entry) for entry in entries]

    def procedure(plane: Plane) -> Work:
        return plane.restored(plane.amplified(None, base=gains))

    return job.run(procedure, job.place("mask", mask), batches=True)
