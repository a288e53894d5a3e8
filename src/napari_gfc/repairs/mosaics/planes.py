"""The repair of each plane of a stack, from what all planes have in common.

That is estimated from their `common_plane`. If it is a mean, each plane is then compared with it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, Work, is_lazy
from napari_gfc.chunked.pieces import Values, call_or_delay, collect_pieces, map_pieces
from napari_gfc.messages import report
from napari_gfc.pipeline.plane import Plane
from napari_gfc.repairs.correction import Factors, Found, Rendering
from napari_gfc.repairs.mosaics.findings import Findings, described
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.links import cells_for
from napari_gfc.repairs.mosaics.rendering import Renderer
from napari_gfc.repairs.mosaics.seams import DEPTH, Borders
from napari_gfc.repairs.mosaics.sharing import Repair, Settings, kind_of
from napari_gfc.repairs.mosaics.survey import Survey

LARGE, LARGE_REACH = 2**25, 32.0
"""In a plane of more pixels the remaining steps fade within this reach, so chunks solve apart."""

_PIECE = 1024  # The side of such a chunk. The work holds many float64 arrays of its size.


@dataclass
class Planes:
    """Paints the planes of one call. It holds no image, so that dask's tasks can carry it."""

    settings: Settings
    batch: tuple[int, ...]
    channels: int
    spacing: tuple[float, ...]
    reach: float | None
    """Within which the remaining steps fade."""
    lazy: bool
    labels_in: Callable[[Box], Values] | None
    """Gives a box of the labels, unless they come with each plane."""
    common: Renderer | None = None
    pooled: bool = False
    """Whether `common` has a channel for each one of every plane, and so is complete."""
    findings: dict[tuple[int, ...] | None, Findings] = field(default_factory=dict)
    """Those of `common`, under `None`; and of each plane that has a repair of its own."""

    def read_common(self, plane: Array, labels: Array | None, *, pooled: bool) -> None:
        """Estimate what all planes share. They must have the same labels, ``(1, *solved)``."""
        self.pooled, values = pooled, _in_pieces(plane)
        survey = _now(self._survey(values, self._labels(values, labels), settle=True))
        if survey:
            self.common = Renderer(Repair.of(survey, self.settings), *_geometry(survey))
            self.findings[None] = Findings.of(survey, self.common.repair)

    def rendering(
        self, index: tuple[int, ...], plane: Plane, labels: Work | None = None
    ) -> Rendering | None:
        """How to render one plane."""
        values, renderer = _in_pieces(plane.values), self._renderer_from_common(index)
        labels = self._labels(values, labels)
        if renderer is None and not self.pooled:
            settle = math.prod(self.batch) == 1
            survey = self._survey(values, labels, settle=settle)
            renderer = call_or_delay(values, self._own_renderer, index, survey)
            renderer = _now(renderer) if settle and _is_large(values) else renderer
        if renderer is None:
            return None
        solves = self.channels if isinstance(renderer, Delayed) else renderer.solves
        given = (_as_task(renderer) if is_lazy(values) else renderer,)
        if not solves:
            return Rendering(_factors, (values, labels), given)
        return Rendering(
            _factors, (values, labels, self._solved(plane, values[:solves], given)), given
        )

    def found(self) -> Found:
        """What was found in the planes that have been read."""
        if not self.findings:
            unread = self.lazy and not self.pooled
            summary = "" if unread else "The tiles have no seams between them, so nothing changed."
            return {"summary": summary, "changed": None if unread else False}
        keys = sorted(self.findings, key=lambda index: (index is not None, index))
        return self._described([self.findings[key] for key in keys])

    def _described(self, planes: list[Findings]) -> Found:
        agree = len(planes) == 1 and planes[0].agree
        found = described(planes, self.channels, gain=self.settings.lighting.gain, agree=agree)
        if not agree and self.common:
            found["summary"] += (
                " Some planes or channels differ, and get a correction of their own."
            )
        if self.lazy and not (self.pooled or self.settings.shared):
            found["shared"] = None  # The planes have not been compared yet.
        return found

    def _renderer_from_common(self, index: tuple[int, ...]) -> Any:
        if self.common is None or not (self.pooled or self.settings.shared):
            return None
        first = int(np.ravel_multi_index(index, self.batch)) * self.channels if self.pooled else 0
        channels = self.common.repair.channels[first : first + self.channels]
        return replace(self.common, repair=replace(self.common.repair, channels=channels))

    def _own_renderer(self, index: tuple[int, ...], survey: Survey | None) -> Renderer | None:
        if survey is None:
            return None
        common = self.common.repair if self.common else None
        repair = Repair.of(survey, self.settings, common)
        if common is None or repair.differs_from(common):
            findings = Findings.of(survey, repair)
            if not self.lazy:
                self.findings[index] = findings
            elif common is None:  # The call is over, so only the log can be told.
                report(self._described([findings])["summary"])
        return Renderer(repair, *_geometry(survey))

    def _labels(self, values: Any, labels: Any) -> Any:
        if labels is not None:
            return _in_pieces(da.asarray(labels)) if is_lazy(values) else labels
        assert self.labels_in is not None
        labels_in = self.labels_in
        if not is_lazy(values):
            return labels_in(tuple(slice(0, n) for n in values.shape[1:]))[None]
        # Labels that did not wait for their pixels would all be made first, and held.
        return map_pieces(lambda box, _: labels_in(box)[None], values[:1].astype(np.float32))

    def _survey(self, values: Array, labels: Array, *, settle: bool) -> Any:
        """With `settle`, a large plane is read now. In one graph, dask would hold all of it."""
        cells, settings = cells_for(values.shape[1:]), self.settings
        borders = call_or_delay(
            values, Borders.joined, collect_pieces(Borders.of, values, labels, halo=DEPTH)
        )
        if settle and is_lazy(values) and _is_large(values):
            borders = _as_task(_now(borders))
        if self.common:
            frames = _as_task(self.common.frames) if is_lazy(values) else self.common.frames
            kind = self.common.repair.kind
        else:
            frames = call_or_delay(values, Frames.of, borders)
            kind = call_or_delay(values, lambda b, f: kind_of(b, f, settings), borders, frames)

        def piece(box: Box, values: Values, labels: Values, frames: Frames, kind: str) -> Any:
            in_frames = settings.shading and kind != "blended"
            return Survey.piece(box, values, labels, frames, cells, in_frames=in_frames)

        def joined(kind: str, borders: Borders, frames: Frames, pieces: list[Any]) -> Survey | None:
            return Survey.joined(kind, borders, frames, cells, pieces)

        pieces = collect_pieces(piece, values, labels, given=(frames, kind))
        return call_or_delay(values, joined, kind, borders, frames, pieces)

    def _solved(self, plane: Plane, like: Work, given: tuple[Any, ...]) -> Work:
        """The change that takes the remaining steps out, with as many channels as `like`."""
        spacing, reach = self.spacing, self.reach

        def laplacian(box: Box, piece: Values, renderer: Renderer | None) -> Values:
            return (
                renderer.laplacian(box, len(piece), spacing) if renderer else np.zeros_like(piece)
            )

        def nearby(box: Box, piece: Values, renderer: Renderer | None) -> Values:
            assert reach is not None
            return (
                renderer.solved(box, len(piece), spacing, reach)
                if renderer
                else np.zeros_like(piece)
            )

        if is_lazy(like) and _is_large(like) and reach and reach <= 3 * LARGE_REACH:
            return map_pieces(nearby, like, given=given)
        return plane.solve(map_pieces(laplacian, like, given=given), reach)


def _factors(box: Box, _: Values, labels: Values, *others: Any) -> Factors:
    *solved, renderer = others
    return renderer.factors(box, labels[0], *solved) if renderer else (1.0, 0.0)


def _geometry(survey: Survey) -> tuple[Frames, Any]:
    return survey.frames, survey.places.cells


def _is_large(plane: Array) -> bool:
    return math.prod(plane.shape[1:]) > LARGE


def _in_pieces(plane: Any) -> Any:
    return da.rechunk(plane, (-1, _PIECE, _PIECE)) if is_lazy(plane) and _is_large(plane) else plane


def _now(value: Any) -> Any:
    return value.compute() if isinstance(value, Delayed) else value


def _as_task(value: Any) -> Any:
    """A value that a graph holds once, however many tasks use it."""
    return value if isinstance(value, Delayed) else dask.delayed(value, traverse=False)
