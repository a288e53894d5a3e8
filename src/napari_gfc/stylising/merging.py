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
painting is in `stylising.painting`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work, WorkT, total
from napari_gfc.chunked.local import local
from napari_gfc.chunked.resampling import enlarged
from napari_gfc.edges import thinning
from napari_gfc.edges.detail import Detail
from napari_gfc.pipeline.plane import Maker, Plane
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.differences import squared_strength, touching
from napari_gfc.solver.filters import gaussian, gaussian_radius
from napari_gfc.stylising import guidance, painting
from napari_gfc.stylising.methods import Method

_FLAT_SIGMA = 1.0  # Section 3.2.4.2.
_OIL_BRISTLES = 0.8
_LEAST_SQUARE = 1e-7  # A twelfth of an 8-bit level, squared. It bounds the gains of flat areas.


@dataclass(frozen=True)
class Merger:
    """The procedures that edit one plane, given its edge map."""

    alpha: float
    span: float
    method: Method
    detail: Detail

    def merged(self, plane: Plane, edges: Maker) -> Work:
        """Eq. 26."""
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
        """Eq. 26 with thinned edges."""

        def paint(copy: Plane) -> Work:
            def crests() -> Work:
                return thinning.thinned(self.detail.reduced(edges()), copy.spacing)

            return self.method.reduced(self.detail).restore(copy, self._flat_laplacian, crests)

        if not self.detail.reduces:
            return paint(plane)
        return painting.Painter(1, self.span).painted(plane, self.detail, paint, bristles=0)

    def oil_painting(self, plane: Plane, edges: Maker) -> Work:
        """Strokes whose length grows with α, and which keep off the edges."""
        painter = painting.Painter(2 * self.alpha, self.span)
        outlines = self.detail.reduced(edges())
        sizes = painting.brush_sizes(outlines, self.detail.reduced_spacing)

        def paint(copy: Plane) -> Work:
            return painter.oil(copy, outlines, sizes, self.method.reduced(self.detail).reach)

        return painter.painted(plane, self.detail, paint, _OIL_BRISTLES**painter.amount, sizes)

    def _squares(self, plane: Plane) -> Work:
        return plane.squared_strength(1 / self.span, together=self.method.stable)

    def _scale(self, plane: Plane, gains: Work) -> Work:
        return _energy_scale(plane.energy(1 / self.span), plane.energy(1 / self.span, gains))

    def _merged_laplacian(self, plane: Plane, edges: Work) -> Work:
        edges = edges if self.method.stable else plane.on_channels(edges)
        gains = merge_gains(self._squares(plane), edges, self.alpha, plane.ndim)
        return plane.amplified(gains, self._scale(plane, gains) if self.method.stable else 1.0)

    def _full_size_gains(self, plane: Plane, copy: Plane, edges: Work) -> Work:
        coarse = self._squares(copy)
        fine = self.detail.reduced(self._squares(plane), on_links=True) + _LEAST_SQUARE
        like_squares = copy.with_pixels(coarse).on_channels
        gains = merge_gains(coarse + fine, like_squares(edges), self.alpha, plane.ndim)

        def limited(gains: Tensor, coarse: Tensor, fine: Tensor, scale: Tensor) -> Tensor:
            # A clean step of height h has coarse = h² and fine = h² / factor; noise has far less.
            shared = (coarse / (self.detail.factor * fine)).clamp_max(1)
            excess = (gains - 1 / scale.clamp_min(_LEAST_SQUARE)).relu()
            gains = gains - excess * (1 - shared)
            return (gains * scale if self.method.stable else gains).to(coarse.dtype)

        scale = like_squares(self._scale(copy, gains))
        gains = local(limited, gains, coarse, fine, scale, ndim=plane.ndim)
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
