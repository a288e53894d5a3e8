"""Edges where one label meets another."""

import functools
import operator
from typing import Annotated, Any

import numpy as np
from torch import Tensor

from napari_gfc.arrays.kinds import Array, as_array, padded
from napari_gfc.arrays.layout import Axes, Layout
from napari_gfc.catalogue.parameters import Role
from napari_gfc.pipeline.declaring import edit


@edit(suffix="edges", yields="fractions", global_solve=False)
def label_edges(
    labels: Annotated[Array, Role("Labels", content="labels", layers=("labels",))],
    *,
    axes: Axes = None,
) -> Array:
    """Make an edge map from a segmentation.

    Parameters
    ----------
    labels : array
        A label image. The background, 0, is a label like any other.
    axes : int or sequence of int, optional
        The axes along which neighbours are compared; by default the last two.

    Returns
    -------
    array
        float32: 1 on the pixels at both sides of a boundary, 0 elsewhere.

    Examples
    --------
    >>> label_edges(np.array([0, 0, 7, 7, 7]))
    array([0., 1., 1., 0., 0.], dtype=float32)
    """
    labels = as_array("labels", labels)
    sides = []
    for axis in Layout.of("labels", labels.shape, axes).solved:
        before, after = [slice(None)] * axis, [(0, 0)] * (labels.ndim - 1 - axis)
        differs: Any = labels[(*before, slice(1, None))] != labels[(*before, slice(-1))]
        sides += [padded(differs, [widths, *after]) for widths in ((0, 1), (1, 0))]
    edges = functools.reduce(operator.or_, sides)
    return edges.float() if isinstance(edges, Tensor) else edges.astype(np.float32)
