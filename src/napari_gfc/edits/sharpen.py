"""Saliency sharpening (Bhat et al., 2010): only the gradients on edges grow."""

from typing import Annotated

from napari_gfc.arrays.kinds import Array, Work
from napari_gfc.catalogue.parameters import Number
from napari_gfc.catalogue.tools import Tool
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Maker, Plane
from napari_gfc.stylising.guidance import Guide, from_format_1, settled


@edit(
    title="Tone",
    widget="tone:ToneWidget",
    command="sharpen",
    suffix="sharpened",
    migrate=from_format_1,
    settle=settled,
    tools=(
        Tool(
            "Sharpen",
            "looks",
            "sharpen",
            rank=4,
            fixed={"effect": "sharpen_edges"},
            presets={"Subtle": {"gain": 0.25}, "Crisp": {"gain": 0.5}, "Strong": {}},
            start="Subtle",
        ),
    ),
)
def sharpen_edges(
    job: Job,
    edges: options.Edges = None,
    gain: Annotated[
        float, Number("Sharpness", "How much the gradients on edges grow.", low=-1, slider=(-1, 4))
    ] = 1.0,
    *,
    detail: options.DetailSize = None,
    detector: options.Detector = "auto",
    mask: options.Mask = None,
    reach: options.Reach = None,
) -> Array:
    """Strengthen outlines without strengthening noise.

    Only the gradients on an edge map grow. With ``detector="saliency"`` a long, faint edge gains
    more than a short, strong one. `detail` sets the size at which edges are found; a map that is
    given is used as it is.

    Parameters
    ----------
    gain : float
        Each gradient is multiplied by ``1 + gain * edges``. Down to −1, it softens instead.
    reach : float, optional
        Over how many pixels the added contrast fades; by default a twentieth of the longest
        solved side.

    Returns
    -------
    array
        The edited image.

    References
    ----------
    .. [1] P. Bhat, C. L. Zitnick, M. Cohen and B. Curless, "GradientShop", ACM Transactions on
       Graphics 29(2), 2010.

    Examples
    --------
    >>> sharpen_edges(np.uint8([40, 42, 62, 60]), [0, 1, 0, 0], reach=np.inf)
    array([30, 32, 72, 70], dtype=uint8)
    >>> from skimage import data
    >>> sharpen_edges(data.chelsea(), detector="saliency").shape
    (300, 451, 3)
    """
    reach = job.reach(reach)
    guide = Guide.of(job, edges, detector, detail, auto=edges is None and not callable(detector))

    def procedure(plane: Plane, edges: Maker) -> Work:
        return plane.restored(plane.amplified(edges(), gain, base=1), reach)

    return guide.run(job, procedure, mask)
