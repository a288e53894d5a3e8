"""Gradient domain merging (GDM, eq. 26): the gradient's length meets an edge map's strength.

For the gradient ``E``, in ranges a pixel, and the edge map ``C``, the merged field has the length
``|E|^(1−α) C^α`` and the direction of ``E``. That is ``g E`` with the gain ``g = (C / |E|)^α``.
The stable method then scales it back to the energy that ``E`` had.

With a ``detail`` above 1 the gain is found on the reduced copy, and interpolated. Fine texture
averages out there, and a gain for so small an ``|E|`` would blow the texture up at full size. So
``|E|²`` also counts the mean square of the full-size gradient under each pixel of the copy.
Beside an outline ``C`` is still high while ``E`` is only noise, which would become a grainy halo.
So a gain above 1 applies only to the share of the full-size gradient that the copy has too.

The flat painting (section 3.2.4.2) thins ``C``, and blurs ``E`` so that the two still meet. The oil
painting is in `pipeline.painting`.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array, Work, WorkT, total
from napari_gfc.catalogue.parameters import Choice, Number, Switch
from napari_gfc.chunked.local import local
from napari_gfc.chunked.resampling import enlarged
from napari_gfc.edges import thinning
from napari_gfc.edges.detail import Detail
from napari_gfc.pipeline import guidance, options, painting
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.methods import Method
from napari_gfc.pipeline.plane import Maker, Plane
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.differences import squared_strength, touching
from napari_gfc.solver.filters import gaussian, gaussian_radius

_FLAT_SIGMA = 1.0  # Section 3.2.4.2.
_OIL_BRISTLES = 0.8
_LEAST_SQUARE = 1e-7  # A twelfth of an 8-bit level, squared. It bounds the gains of flat areas.

BRUSH = Choice(
    "Brush",
    "Oil lays strokes along the shapes, and keeps small features. Flat keeps only outlines.",
    choices={"auto": "Automatic", "oil": "Oil", "flat": "Flat"},
    rare=True,
)


def _usual_brush(method: str, ndim: int, edges_given: bool, detail: object) -> str:
    oil = method == "stable" and ndim == 2 and not (edges_given and detail is None)
    return "oil" if oil else "flat"


def settled(parameters: Mapping[str, Any], roles: Set[str], ndim: int) -> dict[str, Any]:
    """Make explicit what depends on the whole image, or on whether edges were given."""
    explicit = guidance.settled(parameters, roles, ndim)
    if explicit.get("brush", "auto") == "auto":
        given = "edges" in roles or callable(parameters.get("detector"))
        method, detail = parameters.get("method", "stable"), parameters.get("detail")
        explicit["brush"] = _usual_brush(method, ndim, given, detail)
    return explicit


def from_format_1(parameters: Mapping[str, Any], roles: Set[str]) -> dict[str, Any]:
    """Format 1 knew only the flat painting."""
    return {**guidance.from_format_1(parameters, roles), "brush": "flat"}


@edit(
    title="Merge edges (GDM)",
    command="merge",
    suffix="merged",
    migrate=from_format_1,
    settle=settled,
)
def merge_edges(
    job: Job,
    edges: options.Edges = None,
    alpha: Annotated[float, Number("Edge weight α", low=0, high=1, slider=(0, 1))] = 0.5,
    *,
    paint: Annotated[bool, Switch("Painting effect")] = False,
    brush: Annotated[str, BRUSH] = "auto",
    detail: options.DetailSize = None,
    detector: options.Detector = "auto",
    mask: options.Mask = None,
    value_range: options.ValueRange = None,
    method: options.MethodName = "stable",
    reach: options.Reach = None,
) -> Array:
    """Raise the contrast between objects and lower the texture within them.

    The gradient's length is replaced by a geometric mean of itself and an edge map. Both are
    judged on a copy reduced by `detail`, and the solve is at full size.

    Parameters
    ----------
    alpha : float
        The weight of the edges against the gradient, from 0 (the input) to 1. In an oil
        painting, the length of the strokes.
    paint : bool
        Give the look of a painting.
    brush : {"auto", "oil", "flat"}
        The kind of painting. "oil" lays strokes along the shapes of a plane, and keeps small
        features such as eyes; its default `reach` is 8 times `detail`. "flat" is the paper's:
        patches of colour between thinned edges. "auto" is "oil", except in volumes, for
        ``method="published"``, and if `edges` is given without a `detail`.

    Returns
    -------
    array
        The edited image.

    References
    ----------
    .. [1] D. Beaini et al., "Fast and Optimal Laplacian Solver for Gradient-Domain Image Editing
       using Green Function Convolution", section 3.2.4.

    Examples
    --------
    >>> merge_edges(np.uint8([10, 30, 10, 90, 70, 90]), [0, 0, 1, 0, 0, 0], reach=np.inf)
    array([15, 15, 15, 85, 85, 85], dtype=uint8)
    >>> from skimage import data
    >>> merge_edges(data.chelsea(), paint=True).shape
    (300, 451, 3)
    """
    solver, ndim = Method.of(job, method, reach), len(job.spacing)
    given = edges is not None or callable(detector)
    scale = guidance.read_detail(job, detail, auto=solver.stable and not given)
    merger = _Merger(alpha, job.span(value_range), solver, scale)
    if brush == "auto":
        brush = _usual_brush(method, ndim, given, detail)
    if not paint:
        procedure, margin = merger.merged, 1
    elif brush == "flat":
        procedure, margin = merger.flat_painting, thinning.HALO + 2
    elif ndim == 2:
        if reach is None:
            merger = replace(merger, method=replace(solver, reach=painting.REACH * scale.factor))
        procedure, margin = merger.oil_painting, painting.MARGIN
    else:
        raise ValueError(f"brush is 'oil', which takes 2 axes, not {ndim}; use 'flat'")
    if alpha == 0:
        procedure = _unchanged
    return guidance.run_with_edges(job, procedure, edges, detector, mask, scale, margin)


def _unchanged(plane: Plane, edges: Maker) -> Work:
    return plane.values


@dataclass(frozen=True)
class _Merger:
    """The procedures that edit one plane, given its edge map."""

    alpha: float
    span: float
    method: Method
    detail: Detail

    def merged(self, plane: Plane, edges: Maker) -> Work:
        method, detail = self.method, self.detail
        if not detail.reduces:
            return method.restore(plane, self._merged_laplacian, edges)
        copy, outlines = guidance.reduced_copy(plane, detail), detail.reduced(edges())

        def edited_copy() -> Work:
            return method.reduced(detail).restore(copy, self._merged_laplacian, lambda: outlines)

        result = method.restore(
            plane, Plane.amplified, lambda: self._full_size_gains(plane, copy, outlines)
        )
        return guidance.corrected(plane, result, edited_copy, detail)

    def flat_painting(self, plane: Plane, edges: Maker) -> Work:
        def paint(copy: Plane) -> Work:
            def crests() -> Work:
                return thinning.thinned(self.detail.reduced(edges()), copy.spacing)

            return self.method.reduced(self.detail).restore(copy, self._flat_laplacian, crests)

        if not self.detail.reduces:
            return paint(plane)
        return painting.Painter(1, self.span).painted(plane, self.detail, paint, bristles=0)

    def oil_painting(self, plane: Plane, edges: Maker) -> Work:
        painter = painting.Painter(2 * self.alpha, self.span)

        def paint(copy: Plane) -> Work:
            outlines = self.detail.reduced(edges())
            return painter.oil(copy, outlines, self.method.reduced(self.detail).reach)

        return painter.painted(plane, self.detail, paint, _OIL_BRISTLES**painter.amount)

    def _squares(self, plane: Plane) -> Work:
        return plane.squared_strength(1 / self.span, together=self.method.stable)

    def _scale(self, plane: Plane, gains: Work) -> Work:
        return _energy_scale(plane.energy(1 / self.span), plane.energy(1 / self.span, gains))

    def _merged_laplacian(self, plane: Plane, edges: Work) -> Work:
        gains = merge_gains(self._squares(plane), edges, self.alpha, plane.ndim)
        return plane.amplified(gains, self._scale(plane, gains) if self.method.stable else 1.0)

    def _full_size_gains(self, plane: Plane, copy: Plane, edges: Work) -> Work:
        coarse = self._squares(copy)
        fine = self.detail.reduced(self._squares(plane), on_links=True) + _LEAST_SQUARE
        gains = merge_gains(coarse + fine, edges, self.alpha, plane.ndim)

        def limited(gains: Tensor, coarse: Tensor, fine: Tensor, scale: Tensor) -> Tensor:
            # A clean step of height h has coarse = h² and fine = h² / factor; noise has far less.
            shared = (coarse / (self.detail.factor * fine)).clamp_max(1)
            excess = (gains - 1 / scale.clamp_min(_LEAST_SQUARE)).relu()
            gains = gains - excess * (1 - shared)
            return (gains * scale if self.method.stable else gains).to(coarse.dtype)

        gains = local(limited, gains, coarse, fine, self._scale(copy, gains), ndim=plane.ndim)
        return enlarged(gains, plane.pixels, on_links=True)

    def _flat_laplacian(self, plane: Plane, crests: Work) -> Work:
        ndim, stable, halo = plane.ndim, self.method.stable, gaussian_radius(_FLAT_SIGMA)

        def merged(field: Tensor, crests: Tensor) -> Tensor:
            field = gaussian(field, _FLAT_SIGMA, plane.spacing)
            squares = squared_strength(field / self.span, together=stable)
            return field * merge_gains(squares, crests, self.alpha, ndim)

        def energies(values: Tensor, crests: Tensor, inside: Tensor | None) -> Tensor:
            field = plane.field(values)
            counted = 1 / self.span if inside is None else touching(inside, ndim) / self.span
            fields = (each * counted for each in (field, merged(field, crests)))
            return torch.stack([squared_strength(each, together=False).sum(0) for each in fields])

        if not stable:
            return plane.laplacian(merged, crests, halo=halo)
        arrays = plane.values, crests, plane.inside
        sums = total(local(energies, *arrays, ndim=ndim, halo=halo + 1, channels=2), ndim)
        scale = _energy_scale(sums[:1], sums[1:])
        return plane.laplacian(lambda f, c, scale: merged(f, c) * scale, crests, scale, halo=halo)


@compiled_twin
def merge_gains(squares: WorkT, edges: Work, alpha: float, ndim: int) -> WorkT:
    """``(C / |E|)^α`` from ``|E|²`` and ``C``, by logarithms, so that neither 0 gives NaN."""

    def step(squares: Tensor, edges: Tensor) -> Tensor:
        tiny = torch.finfo(squares.dtype).tiny
        logs = edges.clamp_min(tiny).log() - squares.clamp_min(tiny).log() / 2
        return (logs * alpha).exp() * (edges > 0)

    return local(step, squares, edges, ndim=ndim)


def _energy_scale(before: Work, after: Work) -> Work:
    """The factor that gives a field of the energy `after` the energy `before`."""
    return (before / (after + (after == 0))) ** 0.5
