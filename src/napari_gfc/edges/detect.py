"""Choosing a detector, and running it on the reduced copy of each plane."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.convert import copy_as, to_tensor
from napari_gfc.arrays.devices import Device, choose_device
from napari_gfc.arrays.dtypes import is_floating, working_dtype
from napari_gfc.arrays.kinds import Array, Work, as_array, is_lazy, to_numpy
from napari_gfc.arrays.layout import Layout
from napari_gfc.arrays.statistics import Range
from napari_gfc.chunked.contrast import finite_bounds, normalized
from napari_gfc.chunked.local import local
from napari_gfc.chunked.planewise import Planewise
from napari_gfc.chunked.resampling import enlarged
from napari_gfc.edges import outliers
from napari_gfc.edges.cells import cell_edges
from napari_gfc.edges.detail import Detail
from napari_gfc.edges.forest import forest_edges
from napari_gfc.edges.learned import learned_edges
from napari_gfc.edges.saliency import salient_edges
from napari_gfc.edges.slopes import gradient_edges
from napari_gfc.edges.strengths import as_strengths, full_strength
from napari_gfc.edges.thinning import thinned
from napari_gfc.messages import Progress

DetectorFunction = Callable[[Any], Any]
"""A user's detector. It maps a plane, of the image's own kind of array, to its edge map."""


@dataclass(frozen=True)
class Detector:
    """A way to map ``(channels, *solved)`` to strengths in 0..1, ``(1, *solved)``."""

    find: Callable[[Work, Sequence[float]], Work]
    """It takes the values and their spacing."""
    on_links: bool = False
    """Whether a pixel's strength is that of the step to the next pixel, like a gradient's."""
    volumes: bool = False
    """Whether it takes any number of axes, and not only planes."""
    batches: bool = False
    """Whether it also maps ``(planes, channels, rows, columns)`` to ``(planes, 1, ...)``."""

    def edge_map(self, pixels: Work, detail: Detail, planes: int = 1) -> Work:
        """Find the edges of the reduced copy, and enlarge them to the size of `pixels`."""
        copy = detail.reduced(pixels)
        copy = copy if is_floating(copy.dtype) else to_tensor(copy, torch.float32)
        edges = self._find_in_batch(copy, detail.reduced_spacing, planes)
        if not detail.reduces:
            return edges
        return enlarged(edges, pixels, on_links=self.on_links, cubic=True).clip(0, 1)

    def _find_in_batch(self, values: Work, spacing: Sequence[float], planes: int) -> Work:
        if planes == 1:
            return self.find(values, spacing)
        stack = cast(Tensor, values).unflatten(0, (planes, -1))
        # The CPU gains nothing from a batch here, and might round differently in one.
        if self.batches and len(spacing) == 2 and not stack.is_cpu:
            return self.find(stack, spacing)[:, 0]
        return torch.cat([cast(Tensor, self.find(plane, spacing)) for plane in stack])


def _trained(model: Callable[[Work, Work, Work], Work], **facts: bool) -> Detector:
    """A model stretches each tile to 0..1 itself, and knows only square pixels."""
    return Detector(lambda values, _: model(values, *finite_bounds(values, 3)), **facts)


def _stretching(find: Callable[[Work, Sequence[float]], Work], **facts: bool) -> Detector:
    """Give `find` the values stretched to 0..1."""

    def stretched(values: Work, spacing: Sequence[float]) -> Work:
        bounds = finite_bounds(values, values.ndim)
        return find(local(normalized, values, *bounds, ndim=len(spacing)), spacing)

    return Detector(stretched, **facts)


_DETECTORS = {
    "learned": _trained(learned_edges, batches=True),
    "forest": _trained(forest_edges),
    "saliency": _stretching(salient_edges, on_links=True),
    "gradient": _stretching(gradient_edges, volumes=True),
}


def choose_detector(name: str, ndim: int, channels: int) -> Detector:
    """The detector that `name` means for a photograph with this many solved axes and channels."""
    # Stored recipes that name another detector expect it to see the whole range.
    hides_hot_pixels = name in ("auto", "saliency", "gradient")
    clips = (
        ndim == 2 and channels != 3 and name in ("auto", "learned_if_plane", "forest", "saliency")
    )
    if name in ("auto", "learned_if_plane"):
        name = "learned" if ndim == 2 else "gradient"
    elif name == "learned_if_colour":
        name = "learned" if (ndim, channels) == (2, 3) else "gradient"
    chosen = _DETECTORS[name]
    if ndim != 2 and not chosen.volumes:
        raise ValueError(f"detector is {name!r}, which takes 2 axes, not {ndim}; use 'gradient'")

    def find(values: Work, spacing: Sequence[float]) -> Work:
        if hides_hot_pixels:
            values = outliers.without_hot_pixels(values, spacing)
        return chosen.find(outliers.clipped(values) if clips else values, spacing)

    return replace(chosen, find=find)


def cell_detector(ndim: int, ranges: Sequence[Range]) -> Detector:
    """The detector "cells", for channels with these ranges."""
    if ndim not in (2, 3):
        raise ValueError(
            f"detector is 'cells', which takes 2 or 3 axes, not {ndim}; use 'gradient'"
        )
    return Detector(
        lambda values, spacing: cell_edges(values, spacing, ranges), volumes=True, batches=True
    )


def find_edges(
    colours: Array,
    layout: Layout,
    detector: Detector | DetectorFunction,
    detail: Detail,
    *,
    thin: bool = False,
    device: Device = None,
    progress: Progress = None,
) -> Array:
    """The edge map of ``(*batch, channels, *solved)``, as `detect_edges` returns it."""
    ndim, working = len(detail.spacing), working_dtype(colours.dtype)
    choose_device(device, colours, working, samples=0)  # Only to check it.
    if callable(detector):
        chosen = _wrapped(detector, colours, layout)
        if is_lazy(colours):  # It must see whole planes.
            colours = colours.rechunk(dict.fromkeys(range(-ndim - 1, 0), -1))
    else:
        chosen = detector

    def procedure(pixels: Work, _: None, planes: int = 1) -> Work:
        edges = chosen.edge_map(pixels, detail, planes)
        return thinned(edges, detail.spacing) if thin else edges

    planewise = Planewise(
        procedure,
        ndim,
        working,
        device,
        keeps_values=False,
        takes_counts=True,
        can_batch=lambda _: True,
    )
    if is_lazy(colours):
        return layout.grey.restore(planewise.lazily(colours, np.float32, 1))
    out: Tensor | NDArray[np.float32]
    if isinstance(colours, Tensor):
        out = colours.new_empty(layout.grey.shape, dtype=torch.float32)
    else:
        out = np.empty(layout.grey.shape, np.float32)
    planewise.into(layout.grey.arrange(out), colours, progress=progress)
    return out


def _wrapped(function: DetectorFunction, colours: Array, layout: Layout) -> Detector:
    """A user's function, which gets each plane in the kind and dtype of `colours`."""
    name, dtype, tensors = "the detector's result", colours.dtype, isinstance(colours, Tensor)

    def find(values: Tensor, _: Sequence[float]) -> Tensor:
        plane = values[0] if layout.channel is None else values.movedim(0, -1)
        edges = as_array(name, function(copy_as(plane if tensors else to_numpy(plane), dtype)))
        if (shape := tuple(edges.shape)) != (wanted := tuple(values.shape[1:])):
            raise ValueError(f"{name} has shape {shape}; it must be {wanted}")
        full = full_strength(name, edges)
        return as_strengths(to_tensor(edges, values.dtype, values.device), full)[None]

    return Detector(cast(Callable[..., Work], find), volumes=True)
