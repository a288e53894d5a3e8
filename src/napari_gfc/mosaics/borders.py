"""The links that lead from one tile into another, and the pixels on either side of them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from napari_gfc.arrays.kinds import Box
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import ratio

DEPTH = 4
"""How many pixels are kept on each side of a link."""

OFFSETS = np.arange(1 - DEPTH, DEPTH + 1)


@dataclass(frozen=True)
class Borders:
    """Links between different labels, the background's 0 among them. The last axis lists them."""

    axis: Values
    """The axis along which a link runs."""
    start: Values
    """``(2, links)``: the row and column of its first pixel."""
    labels: Values
    """``(2, links)``: the labels before and after it."""
    profile: Values
    """``(channels, 2 DEPTH, links)``: the values across it; NaN outside those two tiles."""

    @classmethod
    def of(cls, box: Box, values: Values, labels: Values) -> "Borders":
        """Those of a piece with a halo of `DEPTH`."""
        labels, parts = np.nan_to_num(labels[0], posinf=0, neginf=0), []
        corner = np.array([[side.start] for side in box])
        for axis, step in enumerate(np.eye(2, dtype=int)):
            # The first piece also owns the links that come in from beyond the plane.
            first = DEPTH - step * (box[axis].start == 0)
            ends = np.subtract(labels.shape, DEPTH)
            before, after = (labels[*map(slice, first + s, ends + s)] for s in (0, step))
            start = np.array(np.nonzero(before != after)) + first[:, None]
            across = (start[:, None] + np.outer(step, OFFSETS)[..., None]).clip(0)
            owners = labels[*across]
            pair = owners[DEPTH - 1 : DEPTH + 1]
            profile = np.where(owners == pair.repeat(DEPTH, 0), values[:, *across], np.nan)
            parts.append(cls(np.full(len(pair[0]), axis), start - DEPTH + corner, pair, profile))
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: Sequence["Borders"]) -> "Borders":
        """All links, seam by seam and in order along each, however the plane was cut."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        links = cls(*(np.concatenate(column, -1) for column in columns))
        across, along = np.where(links.axis, links.start[::-1], links.start)
        return links[np.lexsort((across, along, *links.labels, links.axis))]

    def __getitem__(self, which: Values) -> "Borders":
        return Borders(*(getattr(self, field.name)[..., which] for field in fields(self)))

    def channel(self, number: int) -> "Borders":
        """The same links, with the profile ``(2 DEPTH, links)`` of one channel."""
        return replace(self, profile=self.profile[number])

    @functools.cached_property
    def seam(self) -> Values:
        """The number of each link's seam: the links along one axis between two tiles."""
        changes = np.diff([self.axis, *self.labels], prepend=np.nan).any(0)
        return np.cumsum(changes) - 1

    def places(self, offset: int) -> Values:
        """The row and column of each link's pixel at one of the `OFFSETS`."""
        return self.start + offset * (self.axis == [[0], [1]])

    def averaged(self, values: Values, radius: int, weights: Values | float = 1.0) -> Values:
        """A running mean along each seam, of what is not NaN."""
        link = np.arange(len(values))
        low = np.maximum(link - radius, np.searchsorted(self.seam, self.seam))
        high = np.minimum(link + radius + 1, np.searchsorted(self.seam, self.seam, "right"))
        weights = np.where(np.isnan(values), 0, weights)
        terms = np.nan_to_num(values) * weights, weights
        top, bottom = (np.concatenate([[0], np.cumsum(term)]) for term in terms)
        return ratio(top[high] - top[low], bottom[high] - bottom[low], np.nan)
