"""What guides an edit's decisions: the reduced copy of a plane, and the argument ``edges``."""

import functools
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any, Self

from napari_gfc.arrays.kinds import Array, Work, as_array
from napari_gfc.chunked.local import local
from napari_gfc.chunked.resampling import enlarged
from napari_gfc.edges.detail import Detail, DetailArgument
from napari_gfc.edges.detect import (
    Detector,
    DetectorFunction,
    cell_detector,
    choose_detector,
    find_edges,
)
from napari_gfc.edges.learned import HALO
from napari_gfc.edges.network import STRIDE
from napari_gfc.edges.strengths import are_strengths, as_strengths, full_strength
from napari_gfc.messages import report
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.pixels import Pixels
from napari_gfc.pipeline.plane import Maker, Plane

_ROUNDING = 1e-6
_CORRECTION_SIGMA = 1.25  # In pixels of the copy. Much less would let its grid show.


@dataclass(frozen=True)
class Guide:
    """The arguments ``edges``, ``detector`` and ``detail``."""

    edges: Array | None
    detector: Detector | DetectorFunction | None
    """It is `None` if the `edges` are given."""
    detail: Detail
    cells: bool
    """Whether the edges are those of nuclei and cells."""

    @classmethod
    def of(
        cls,
        pixels: Pixels,
        edges: Array | None,
        detector: str | DetectorFunction,
        detail: DetailArgument,
        *,
        auto: bool,
    ) -> Self:
        """Read them, and say what "auto" took. `auto` says whether no ``detail`` is "auto" or 1."""
        ndim, cells = len(pixels.spacing), detector == "cells"
        if detector == "auto" and not pixels.layout.is_rgb:
            cells = ndim == 3 or (ndim == 2 and pixels.statistics.is_microscopy)
        scale = read_detail(pixels, detail, auto=auto, specimen=cells)
        if edges is not None:
            return cls(edges, None, scale, cells)
        if callable(detector):
            return cls(None, detector, scale, cells)
        if detector == "auto":
            taken = "cells" if cells else "learned" if ndim == 2 else "gradient"
            report(f'The detector is "{taken}".')
        if cells:
            return cls(None, cell_detector(ndim, pixels.statistics.ranges), scale, cells)
        return cls(None, choose_detector(detector, ndim, pixels.layout.channels), scale, cells)

    def run(
        self,
        job: Job,
        procedure: Callable[[Plane, Maker], Work],
        mask: Array | None,
        margin: int = 1,
        *,
        batches: bool = True,
    ) -> Array:
        """Run ``procedure(plane, edges)``. ``edges()`` gives strengths in 0..1, given or detected.

        The map has the plane's size either way, so an edit gives the same whether it finds the
        edges itself or is handed those of `detect_edges`. Under a mask the procedure needs
        `margin` pixels of the reduced copy around it.
        """
        inside, edges, detector, detail = (
            job.place("mask", mask),
            self.edges,
            self.detector,
            self.detail,
        )
        if isinstance(detector, Detector):

            def detecting(plane: Plane) -> Work:
                return procedure(
                    plane, lambda: detector.edge_map(plane.pixels, detail, plane.planes)
                )

            return job.run(
                detecting, inside, margin=detail.pixels(margin + HALO), grid=STRIDE, batches=batches
            )
        if detector is not None:
            edges = find_edges(job.stored, job.layout, detector, detail, device=job.device)
        edges = as_array("edges", edges)
        placed, ready = job.place("edges", edges), are_strengths(edges)
        full = 1.0 if ready else full_strength("edges", edges)
        assert placed is not None

        def given(plane: Plane, edges: Work) -> Work:
            step = functools.partial(as_strengths, full=full)
            return procedure(plane, lambda: edges if ready else local(step, edges, ndim=plane.ndim))

        return job.run(given, inside, placed, margin=detail.pixels(margin), batches=batches)


def read_detail(
    pixels: Pixels, detail: DetailArgument, *, auto: bool, specimen: bool = False
) -> Detail:
    """Read the argument ``detail``; see `Detail.of`."""
    return Detail.of(
        detail, pixels.layout.solved_shape, pixels.spacing, auto=auto, specimen=specimen
    )


def reduced_copy(plane: Plane, detail: Detail) -> Plane:
    """The plane as `detail` reduces it. Its mask has each pixel that the plane's mask touches."""
    if not detail.reduces:
        return plane
    inside = None if plane.inside is None else detail.reduced(plane.inside) > _ROUNDING
    pixels = detail.reduced(plane.pixels)
    return replace(plane, pixels=pixels, inside=inside, spacing=detail.reduced_spacing)


def corrected(plane: Plane, result: Work, edited_copy: Maker, detail: Detail) -> Work:
    """Give the `result` of editing a plane the broad tones of its `edited_copy`.

    Interpolated gains treat an outline that falls between two of the copy's pixels a little
    differently than the copy does, and along outlines that adds up. So the difference of the two
    results is blurred, enlarged and added. Not under a mask, at whose rim it would not end.
    """
    if plane.inside is not None:
        return result
    difference = replace(plane, pixels=edited_copy()).change_from(detail.reduced(result))
    broad = detail.blurred(difference, _CORRECTION_SIGMA, gaps=False)
    return replace(plane, pixels=result).changed(enlarged(broad, result))


def settled(parameters: Mapping[str, Any], roles: Set[str], ndim: int, rgb: bool) -> dict[str, Any]:
    """Make the defaults of ``detail`` and ``detector`` explicit.

    Layers and previews may find the edges apart, or edit one plane of a volume. Neither must
    change what the defaults mean.
    """
    detail, detector = parameters.get("detail"), parameters.get("detector", "auto")
    if detail is None:
        detail = "auto" if "edges" not in roles and not callable(detector) else 1
    if ndim != 2 and detector in ("auto", "learned_if_plane", "learned_if_colour"):
        detector = "cells" if detector == "auto" and ndim == 3 and not rgb else "gradient"
    return {**parameters, "detail": detail, "detector": detector}


def from_format_1(parameters: Mapping[str, Any], roles: Set[str]) -> dict[str, Any]:
    """Format 1 judged every pixel, and took learned edges only for colour."""
    detector = parameters.get("detector", "auto")
    return {
        **parameters,
        "detail": 1,
        "detector": "learned_if_colour" if detector == "auto" else detector,
    }
