"""The stripes of one plane: its part of those that the stack shares, and its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.chunked.pieces import Values, call_or_delay, collect_pieces
from napari_gfc.chunked.tasks import piece_limit
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import ratio
from napari_gfc.repairs.stripes.blocks import Blocks
from napari_gfc.repairs.stripes.estimate import estimate, slopes_of
from napari_gfc.repairs.stripes.geometry import Direction, Geometry
from napari_gfc.repairs.stripes.presence import striped_channels

_SIGNIFICANT = 3.0  # Standard errors.
_ALIKE = 0.15  # A plane's share of the common stripes that is this near to 1 is taken for 1.
_MOST_SHARE = 3.0


class Pattern(NamedTuple):
    """The stripes that planes share."""

    levels: Values
    response: float
    """What `response_to` gives for the blocks that they were estimated from."""

    def share_in(self, blocks: Blocks) -> float:
        """How much of them a plane has. It is 1 unless the plane shows otherwise."""
        share, error = np.divide(response_to(self.levels, blocks), self.response)
        if not error:
            return 0.0 if share < _ALIKE else float(np.round(share, 3))
        if abs(share - 1) < max(_SIGNIFICANT * error, _ALIKE):
            return 1.0
        return 0.0 if share < max(_SIGNIFICANT * error, _ALIKE) else float(min(share, _MOST_SHARE))


def response_to(levels: Values, blocks: Blocks) -> tuple[float, float]:
    """The multiple of some stripes that blocks show, by least squares, and its standard error."""
    pattern = np.broadcast_to(slopes_of(levels), blocks.slopes.shape)
    weighted = blocks.weights * pattern
    energy = float(np.sum(weighted * pattern))
    share = float(ratio(np.sum(weighted * blocks.slopes), energy))
    # Blocks of one column are not independent, so the errors are summed along it first.
    errors = (weighted * (blocks.slopes - share * pattern)).sum(0)
    return share, float(ratio(np.sqrt(errors @ errors), energy))


@dataclass(frozen=True)
class Destriping:
    """How planes are judged, once the stack has been."""

    direction: Direction
    lightings: list[Lighting]
    reach: float | None
    rgb: bool
    certain: bool = False
    """Whether the user has said that there are stripes."""
    expected: bool = False
    """Whether most planes have stripes of their own."""
    pattern: Pattern | None = None
    only_pattern: bool = False

    def in_rows(self, plane: Any) -> Any:
        """A plane upright, and if it is lazy, in chunks of whole blocks of rows."""
        plane = self.direction.upright(plane)
        if not is_lazy(plane):
            return plane
        geometry = self.direction.through(plane.shape)
        blocks = max(
            piece_limit() // (16 * len(self.lightings) * geometry.block * geometry.width), 1
        )
        return da.rechunk(plane, (-1, blocks * geometry.block, -1))

    def survey(self, plane: Array) -> Any:
        """The `Blocks` of each channel of a plane that is `in_rows`; delayed if that is lazy."""
        geometry, lightings = self.direction.through(plane.shape), self.lightings

        def of_piece(box: Box, piece: Values) -> list[Blocks]:
            return [Blocks.of(geometry, box, *pair) for pair in zip(piece, lightings, strict=True)]

        def joined(parts: list[list[Blocks]]) -> list[Blocks]:
            return [Blocks.joined(list(channel)) for channel in zip(*parts, strict=True)]

        return call_or_delay(
            plane, joined, collect_pieces(of_piece, plane, multiple=geometry.block)
        )

    def rests(self, channels: list[Blocks]) -> tuple[list[Values | None], list[Blocks]]:
        """Each channel's part of the shared stripes, and its blocks without that."""
        parts: list[Values | None] = [None] * len(channels)
        rests = list(channels)
        if self.pattern is None:
            return parts, rests
        for number, blocks in enumerate(channels):
            if share := 1.0 if self.only_pattern else self.pattern.share_in(blocks):
                parts[number] = part = share * self.pattern.levels
                slopes = (blocks.slopes - slopes_of(part)) * (blocks.weights > 0)
                rests[number] = blocks._replace(slopes=slopes)
        return parts, rests

    def stripes(self, geometry: Geometry, channels: list[Blocks]) -> list[Values | None]:
        """The levels of each channel's stripes on the straightened plane, if it has any."""
        found, rests = self.rests(channels)
        if self.only_pattern:
            return found
        slopes = np.array([each.slopes for each in rests])
        striped = striped_channels(slopes, rgb=self.rgb, expected=self.expected)
        for number, (part, rest) in enumerate(zip(found, rests, strict=True)):
            if striped[number] or (self.certain and part is None):
                own = estimate(geometry, rest, self.reach)
                if own is not None and own.any():
                    found[number] = own if part is None else own + part
        return found
