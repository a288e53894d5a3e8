"""Shadows, highlights and exposure. The lighting is changed, and the detail is kept.

`tone.lighting` separates the two. `tone.finished` and `tone.linear` have the curves.
"""

from dataclasses import replace
from typing import Annotated

from napari_gfc.arrays.dtypes import is_floating, limits, numpy_dtype
from napari_gfc.arrays.kinds import Array, Work
from napari_gfc.catalogue.parameters import Number, Switch
from napari_gfc.catalogue.tools import Tool
from napari_gfc.chunked.local import local
from napari_gfc.messages import report
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.tone import encoding
from napari_gfc.tone.finished import Finished
from napari_gfc.tone.lighting import lighting_maps
from napari_gfc.tone.linear import Linear

_SLIDER = -0.01, 1  # Its first step is "automatic", so that 0 can be chosen too.


@edit(
    title="Tone",
    widget="tone:ToneWidget",
    command="tone",
    suffix="toned",
    volumes=False,
    copies=6,
    measures_image=True,
    tools=(
        Tool(
            "Tone",
            "looks",
            "tone",
            "Lift shadows, tame highlights and set the exposure.",
            rank=1,
            fixed={"effect": "adjust_tone"},
            presets={
                "Automatic": {},
                "Against the light": {"shadows": 0.8, "highlights": 0.4},
                "Richer sky": {"shadows": 0, "highlights": 0.8},
                "Bright and airy": {"shadows": 0.4, "highlights": 0.2, "exposure": 0.5},
            },
        ),
    ),
)
def adjust_tone(
    job: Job,
    *,
    shadows: Annotated[
        float | None, Number("Shadows", low=0, high=1, slider=_SLIDER, unset="automatic")
    ] = None,
    highlights: Annotated[
        float | None, Number("Highlights", low=0, high=1, slider=_SLIDER, unset="automatic")
    ] = None,
    exposure: Annotated[float, Number("Exposure", low=-10, high=10, slider=(-3, 3))] = 0.0,
    linear: Annotated[
        bool | None, Switch("Linear light (HDR)", unset="Automatic", rare=True)
    ] = None,
) -> Array:
    """Lift shadows, tame highlights and set the exposure; or make a picture of an HDR scene.

    The lighting, which is the brightness without its weak gradients, is evened out, and the
    detail keeps its contrast. Hues stay, as do black and white. A stack is judged once.

    Parameters
    ----------
    shadows : float, optional
        How far dark areas are lifted, from 0 to 1. By default it is read from the picture.
    highlights : float, optional
        How far bright areas are darkened, from 0 to 1. By default it is read from the picture.
    exposure : float
        In stops: 1 doubles the light of dark and middle tones.
    linear : bool, optional
        Whether the values are linear light, as those of an HDR file are. By default floats are,
        unless they fill the range 0..1 or 0..255 as a finished picture does.

    Returns
    -------
    array
        The edited image. Linear light comes out with the curve of sRGB, in 0..1; or as integers,
        in the range of their dtype.

    References
    ----------
    .. [1] Z. Farbman et al., "Edge-Preserving Decompositions for Multi-Scale Tone and Detail
       Manipulation", SIGGRAPH 2008.
    .. [2] K. He, J. Sun and X. Tang, "Guided Image Filtering", ECCV 2010.

    Examples
    --------
    >>> adjust_tone(np.uint8([0, 30, 30, 128, 128, 255]), shadows=0.5, highlights=0)
    array([  0,  45,  45, 137, 137, 255], dtype=uint8)
    >>> from skimage import data
    >>> float(adjust_tone(1000 * (data.coffee() / 255) ** 2.2).max()) <= 1
    True
    """
    brightness = encoding.sampled_brightness(job.statistics)
    if linear is None:
        linear = is_floating(job.image.dtype) and not encoding.looks_finished(brightness)
    curve: Linear | Finished
    if linear:
        curve, kind = Linear.automatic(brightness, exposure), "linear light"
    else:
        white = encoding.white_level(
            brightness, numpy_dtype(job.image.dtype), rgb=job.layout.is_rgb
        )
        curve = Finished.automatic(brightness, white, exposure)
        kind = f"a picture whose white is {white:g}"
    curve = replace(
        curve,
        shadows=curve.shadows if shadows is None else shadows,
        highlights=curve.highlights if highlights is None else highlights,
    )
    report(f"Taken for {kind}. Shadows {curve.shadows:g}, highlights {curve.highlights:g}.")
    if not (linear or curve.shadows or curve.highlights or exposure):
        return job.run(lambda plane: plane.values)
    scale = limits(job.dtype)[1] if linear and not is_floating(job.dtype) else 1

    def procedure(plane: Plane) -> Work:
        logs = local(curve.logarithm, plane.values, ndim=plane.ndim, channels=1)
        maps = lighting_maps(logs, plane.spacing)
        result = local(curve.toned, plane.values, logs, maps, ndim=plane.ndim)
        return result if scale == 1 else result * scale

    return job.run(procedure)
