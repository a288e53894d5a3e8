"""Finding the edges of an image, with a detector of ours or of the user's."""

from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.devices import Device, choose_device
from napari_gfc.arrays.dtypes import working_dtype
from napari_gfc.arrays.kinds import Array, as_array, is_lazy, to_numpy
from napari_gfc.arrays.layout import Axes, ChannelAxis, Layout, Spacing
from napari_gfc.catalogue.parameters import Switch
from napari_gfc.chunked.planewise import Planewise, Progress
from napari_gfc.edges.detect import edge_map
from napari_gfc.edges.strengths import full_strength
from napari_gfc.edges.thinning import thinned
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit


@edit(command="edges", suffix="edges", yields="fractions", global_solve=False)
def detect_edges(
    image: Annotated[Array, options.IMAGE],
    *,
    detector: options.Detector = "auto",
    thin: Annotated[bool, Switch()] = False,
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    device: Device = None,
    progress: Progress = None,
) -> Array:
    """Find the edges of each plane or volume.

    Parameters
    ----------
    image : array
        Each plane is stretched to its own range first, so its dtype does not matter.
    detector : {"auto", "learned", "gradient"} or callable
        "learned" tells outlines from texture, in planes. "gradient" is the slope after a
        blur. "auto" is "learned" for colour planes and "gradient" otherwise. A callable gets
        one plane as it is in `image`, channels last, and returns its edge map.
    thin : bool
        Keep only the crest of each edge.

    Returns
    -------
    array
        float32 in 0..1, with no channel axis.

    Examples
    --------
    >>> detect_edges(np.repeat([0, 9], 3), thin=True)
    array([0., 0., 1., 0., 0., 0.], dtype=float32)
    """
    image = as_array("image", image)
    layout = Layout.of("image", image.shape, axes, channel_axis)
    steps = layout.relative_steps(spacing)
    ndim, colours = len(steps), layout.arrange(image)[layout.colours]
    working = working_dtype(image.dtype)
    choose_device(device, image, working)
    if detector == "learned" and ndim != 2:
        raise ValueError(f"detector is 'learned', which takes 2 axes, not {ndim}; use 'gradient'")
    if callable(detector) and is_lazy(image):
        colours = colours.rechunk(dict.fromkeys(range(-ndim - 1, 0), -1))
    dtype, tensors = image.dtype, isinstance(image, Tensor)

    def procedure(values: Array, _: None) -> Array:
        if callable(detector):
            plane = values[0] if layout.channel is None else values.movedim(0, -1)
            given = (
                plane.to(dtype, copy=True) if tensors else to_numpy(plane).astype(dtype, order="C")
            )
            edges = _checked(detector(given), values)
        else:
            edges = edge_map(values, steps, detector)
        return thinned(edges, steps) if thin else edges

    planewise = Planewise(procedure, ndim, working, device, keeps_values=False)
    if is_lazy(image):
        return layout.grey.restore(planewise.lazily(colours, np.float32, 1))
    shape = layout.grey.shape
    out = image.new_empty(shape, dtype=torch.float32) if tensors else np.empty(shape, np.float32)
    planewise.into(layout.grey.arrange(out), colours, progress=progress)
    return out


def _checked(answer: Any, values: Tensor) -> Tensor:
    name = "the detector's result"
    edges = as_array(name, answer)
    if tuple(edges.shape) != tuple(values.shape[1:]):
        raise ValueError(
            f"{name} has shape {tuple(edges.shape)}; it must be {tuple(values.shape[1:])}"
        )
    strengths = to_tensor(edges, values.dtype, values.device) / full_strength(name, edges)
    return strengths.nan_to_num(0, 0, 0).clamp(0, 1)[None]
