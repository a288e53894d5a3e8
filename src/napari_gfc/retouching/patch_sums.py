"""The two sums over patches that the texture fill spends its time in.

An image is ``(features, pixels)`` in float32, flattened in C order. A patch is named by the flat
index of its first pixel. Its pixels lie in rows of `width`, which start `rows` after that one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.parts import Indices

Singles = NDArray[np.float32]

_BATCH_SAMPLES = 2**19  # This much is gathered at a time, which stays in cache.


class Layout(NamedTuple):
    """Where a patch's pixels lie, from its first."""

    rows: Indices
    width: int

    @property
    def offsets(self) -> Indices:
        return (self.rows[:, None] + np.arange(self.width)).ravel()


@compiled_twin
def patch_distances(
    image: Singles,
    weights: Singles,
    layout: Layout,
    targets: Indices,
    sources: Indices,
    discounts: Singles,
) -> Singles:
    """How each of ``targets[n]`` differs from each of ``sources[n, :]``; inf for a source of -1.

    With the differences ``d``, and means weighted by the `weights` at the target, that is
    ``mean(d²) − discount · mean(d)²``, summed over the features.
    """
    offsets, costs = layout.offsets, np.full(sources.shape, np.inf, np.float32)
    pairs = np.argwhere(sources >= 0)
    batch = max(_BATCH_SAMPLES // (len(offsets) * len(image)), 1)
    for start in range(0, len(pairs), batch):
        number, candidate = pairs[start : start + batch].T
        here, there = targets[number, None] + offsets, sources[number, candidate, None] + offsets
        shares = weights[here] / weights[here].sum(1, keepdims=True)
        differences = image.take(there, 1) - image.take(here, 1)
        weighted = differences * shares
        squares = np.einsum("fnp,fnp->n", weighted, differences)
        costs[number, candidate] = squares - discounts @ weighted.sum(2) ** 2
    return costs


@compiled_twin
def add_patches(
    sums: Singles,
    image: Singles,
    layout: Layout,
    targets: Indices,
    sources: Indices,
    confidence: Singles,
    window: Singles,
    corrections: Singles,
) -> None:
    """Add each source to `sums` at its target, weighted by its `confidence` and the `window`.

    A source is first moved towards its target's mean, by the share `corrections` of each feature.
    `sums` has one more row than `image`, to which the weights are added.
    """
    here, there = targets[:, None] + layout.offsets, sources[:, None] + layout.offsets
    weights = confidence[:, None] * window
    for total, feature, share in zip(sums, image, corrections, strict=False):
        copied = feature[there]
        copied += share * (feature[here] - copied).mean(1, keepdims=True)
        np.add.at(total, here, copied * weights)
    np.add.at(sums[-1], here, weights)
