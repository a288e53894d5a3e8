"""The repair of tiles whose overlaps were blended: periodic shading, and a level for each tile."""

from dataclasses import dataclass

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.harmonics import Places, periodic_shading
from napari_gfc.repairs.mosaics.links import links, pooled_links, smoothed
from napari_gfc.repairs.mosaics.ramps import ramped_levels

_BLUR = 1 / 30  # Of a tile's side, and at most one cell: it takes out noise, and leaves shading.


@dataclass(frozen=True, eq=False)
class BlendedRepair:
    """A repair on the cells of a plane: ``(light − glow) exp(change)``."""

    change: Values
    glow: Values | None = None

    @classmethod
    def of(cls, slopes: Values, places: Places, *, shading: bool) -> "BlendedRepair":
        """From the `gradient` of some channels. Their shading is removed only with `shading`."""
        periodic = periodic_shading(slopes, places)
        change = -ramped_levels(pooled_links(slopes - links(periodic)), places)
        return cls((change - periodic if shading else change).astype(np.float32))


def gradient(levels: Values, places: Places) -> Values:
    """The links between the cells of one channel, without their finest noise."""
    return links(smoothed(levels, min(places.sides.min() * _BLUR, 1)))
