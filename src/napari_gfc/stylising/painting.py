"""The oil painting: brush strokes along the edges, then steps between flat strokes.

The paper paints by keeping the gradient only on the thinned outlines of objects. An eye or a
mouth is no object's outline, and is lost. Here every feature keeps its contrast, and loses only
its photographic texture:

1. **Strokes.** Each pixel is averaged along the curve that follows the edges through it (a line
   integral convolution). Colours far from its own are left out, so that small features survive,
   and the more strictly on the edge map, so that outlines keep their shape. Inside small
   objects, such as a distant face, the strokes are shorter and as strict.
2. **Steps.** With ``m`` the gradient's length and ``⟨·⟩`` a local mean, the gain
   ``w ⟨m⟩ / ⟨w m⟩``, where ``w = (m / ⟨m⟩)ᵖ``, moves each slope onto its crest and keeps its
   height. It is the paper's thinning, made smooth. Faint slopes are dropped, except on the edge
   map. One solve gives the picture, which is then held within its neighbours' range of colours.
3. **Bristles.** If all that was done on a reduced copy, the copy is enlarged, and what the image
   has beyond it is added, drawn out along the strokes. Steps are then made again, at full size.

Lengths are in pixels of the reduced copy, for α = 0.5.

References
----------
Cabral and Leedom, "Imaging vector fields using line integral convolution", SIGGRAPH 1993.

Kyprianidis and Kang, "Image and video abstraction by coherence-enhancing filtering", Computer
Graphics Forum 30(2), 2011.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn import functional

from napari_gfc.arrays.kinds import Work, WorkT, is_lazy
from napari_gfc.chunked.contrast import match_contrast
from napari_gfc.chunked.local import local
from napari_gfc.chunked.resampling import enlarged
from napari_gfc.edges.detail import Detail
from napari_gfc.edges.flow import edge_flow, streamline, tangents
from napari_gfc.pipeline.plane import Plane
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.differences import strength
from napari_gfc.solver.filters import gaussian, gaussian_radius
from napari_gfc.stylising.guidance import reduced_copy

_SLOPE_SIGMA = 0.7
_FLOW_SIGMA = 2.0

_STROKE_SIGMA = 3.0
_STROKE_STEPS = 5  # Each way, to twice the stroke's σ.
_COLOUR_TOLERANCES = (0.2, 0.15)  # Of the range; one for each coat of strokes.
_OUTLINE_CARE = 0.7  # The share of that tolerance which is lost on an outline.

_SMALL_OBJECT = (4, 44)  # A pixel is inside one if an outline lies this far off on every side.
_SMALL_OBJECT_SIGMA = 2.5
_SMALL_OBJECT_RAMP = (0.15, 0.45)  # The strength of the weakest of those outlines.
_FINE_BRUSH = 0.25  # The share of a stroke's length that is left there.

_CREST_POWER = 5
_CREST_SIGMA = 1.5
_FAINT_SLOPE = 0.01  # In ranges a pixel. Half of such a slope is dropped.
_FLAT_SLOPE = 1e-4  # It keeps the gains finite.
_RANGE_RADIUS = 2

_BRISTLE_LENGTH = 1.5
_FINE_CREST_POWERS = (3.5, 1.0)  # With no bristles, and with all: they are sharp already.
_FINE_REACH = 1.0

_SLOPE_HALO = gaussian_radius(_SLOPE_SIGMA) + 1
_FLOW_HALO = _SLOPE_HALO + gaussian_radius(_FLOW_SIGMA)
_CREST_HALO = _SLOPE_HALO + 2 * gaussian_radius(_CREST_SIGMA)

REACH = 8.0
"""The oil painting's own reach. It is short, so that soft shading and colours stay."""

MARGIN = 64
"""How far beyond a mask the image is painted, so that strokes cross its rim undisturbed."""


@dataclass(frozen=True)
class Stroke:
    """A walk along the flow, in a plane with this `spacing`."""

    step: float
    weights: tuple[float, ...]
    """For the sample after each step. The pixel itself has the weight 1."""
    spacing: tuple[float, ...]
    gaps: bool

    @property
    def halo(self) -> int:
        """How many pixels to either side it reads."""
        return math.ceil(self.step * len(self.weights)) + 1


@dataclass(frozen=True)
class Painter:
    """The settings of one painting."""

    amount: float
    """From 0, the photograph, to 2. The constants above are for 1."""
    span: float
    """The width of the range of values."""

    def oil(self, plane: Plane, edges: Work, sizes: Work, reach: float | None) -> Work:
        """Make the strokes and the steps, on a plane with no mask. `sizes` are `brush_sizes`."""
        edges = local(lambda e, sizes: torch.maximum(e, 1 - sizes), edges, sizes, ndim=2)
        strokes = plane
        for tolerance in _COLOUR_TOLERANCES:
            strokes = replace(plane, pixels=self._stroked(strokes, edges, sizes, tolerance))
        return match_contrast(self._stepped(strokes, edges, reach), plane.values, 2)

    def painted(
        self,
        plane: Plane,
        detail: Detail,
        paint: Callable[[Plane], Work],
        bristles: float,
        sizes: Work | None = None,
    ) -> Work:
        """Let `paint` paint the reduced copy, and bring its painting to the plane.

        `bristles` is the share, in 0..1, of the plane's finer structure that shows in it,
        and `sizes` are the `brush_sizes` of the copy.
        """
        whole = replace(plane, inside=None)
        copy = reduced_copy(whole, detail)
        painting = paint(copy)
        if detail.reduces:
            bristled = self._bristled(painting, copy, whole, detail, bristles, sizes)
            painting = self._crisp(bristled, detail, bristles)
            del bristled  # A masked solve needs the room.
        if plane.inside is None:
            return painting
        return plane.edited(lambda _, painting: plane.field(painting), painting)

    def _bristled(
        self,
        painting: Work,
        copy: Plane,
        plane: Plane,
        detail: Detail,
        bristles: float,
        sizes: Work | None,
    ) -> Plane:
        """Enlarge the painting of the `copy`, and add what only the `plane` has."""

        def added(coarse: Tensor, pixels: Tensor) -> Tensor:
            pixels = pixels.to(coarse.dtype)
            both = coarse.add(pixels, alpha=bristles)
            return torch.where(pixels.isfinite(), both, pixels) if plane.gaps else both

        values = enlarged(painting - bristles * copy.values, plane.pixels, cubic=True)
        values = local(added, values, plane.pixels, ndim=plane.ndim)
        if plane.ndim == 2:
            flow = local(
                lambda piece: self._flow(copy, piece, _FLOW_SIGMA / 2),
                painting,
                ndim=2,
                halo=_FLOW_HALO,
                channels=2,
            )
            flow = enlarged(flow, values, on_links=True)
            sizes = None if sizes is None else enlarged(sizes, values)
            values = self._combed(values, flow, sizes, detail, plane.gaps)
        return replace(plane, pixels=values)

    def _flow(self, plane: Plane, values: Tensor, sigma: float) -> Tensor:
        field = gaussian(plane.field(values) / self.span, _SLOPE_SIGMA, plane.spacing)
        return edge_flow(field, sigma, plane.spacing)

    def _stroked(self, plane: Plane, edges: Work, sizes: Work, tolerance: float) -> Work:
        """Average each pixel along the curve that follows the flow."""
        step = 2 * _STROKE_SIGMA * self.amount / _STROKE_STEPS
        bell = [math.exp(-2 * (n / _STROKE_STEPS) ** 2) for n in range(1, _STROKE_STEPS + 1)]
        stroke = Stroke(step, tuple(bell), plane.spacing, plane.gaps)

        def strokes(values: Tensor, edges: Tensor, sizes: Tensor) -> Tensor:
            flow = self._flow(plane, values, _FLOW_SIGMA)
            tolerances = tolerance * self.span * (1 - _OUTLINE_CARE * edges)
            return stroke_means(values, flow, sizes, tolerances, stroke)

        return local(strokes, plane.values, edges, sizes, ndim=2, halo=_FLOW_HALO + stroke.halo)

    def _stepped(self, plane: Plane, edges: Work, reach: float | None) -> Work:
        """Move each slope onto its crest, drop the faint ones, and let nothing overshoot."""
        spacing, power = plane.spacing, _CREST_POWER * min(self.amount, 1)

        def around(values: Tensor) -> Tensor:
            return gaussian(values, _CREST_SIGMA, spacing)

        def rule(field: Tensor, edges: Tensor) -> Tensor:
            slopes = gaussian(strength(field / self.span), _SLOPE_SIGMA, spacing) + _FLAT_SLOPE
            faint = _FAINT_SLOPE * self.amount * (1 - edges) ** 4
            return field * (_crest_gains(slopes, around, power) / (1 + (faint / slopes) ** 2))

        stepped = plane.edited(rule, edges, halo=_CREST_HALO, reach=reach)
        return local(_within_neighbours, stepped, plane.values, ndim=2, halo=_RANGE_RADIUS)

    def _combed(
        self, values: Work, flow: Work, sizes: Work | None, detail: Detail, gaps: bool
    ) -> Work:
        """Average along the flow at full size, on straight lines, as they are short."""
        # Three samples a pass, each pass a third as long, add up to an even average.
        longest = _BRISTLE_LENGTH * detail.factor * min(self.amount, 1)
        lengths = [longest / 3**n for n in range(4) if longest / 3**n > 0.5]
        strokes = [Stroke(length, (1,), detail.spacing, gaps) for length in lengths]

        def comb(values: Tensor, flow: Tensor, sizes: Tensor | None) -> Tensor:
            for stroke in strokes:
                values = stroke_means(
                    values, flow, sizes, _COLOUR_TOLERANCES[0] * self.span, stroke
                )
            return values

        if not is_lazy(values):  # Strips would only add their halos to the work.
            return comb(values, cast(Tensor, flow), cast(Tensor | None, sizes))
        return local(comb, values, flow, sizes, ndim=2, halo=sum(each.halo for each in strokes))

    def _crisp(self, plane: Plane, detail: Detail, bristles: float) -> Work:
        """Move each slope onto its crest again, with local means taken on the reduced grid."""

        def lengths(squares: Tensor) -> Tensor:
            slopes = squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt()
            return gaussian(slopes, _SLOPE_SIGMA, plane.spacing) + _FAINT_SLOPE

        def around(values: Work) -> Work:
            return enlarged(detail.blurred(detail.reduced(values), _SLOPE_SIGMA), values)

        slopes = plane.squared_strength(detail.factor / self.span)
        slopes = local(lengths, slopes, ndim=plane.ndim, halo=gaussian_radius(_SLOPE_SIGMA))
        power = _FINE_CREST_POWERS[0] * (1 - bristles) + _FINE_CREST_POWERS[1] * bristles
        gains = _crest_gains(slopes, around, power * min(self.amount, 1))
        del slopes
        return plane.restored(plane.amplified(gains), _FINE_REACH * detail.factor)


def brush_sizes(edges: Work, spacing: Sequence[float]) -> Work:
    """The length of a stroke at each pixel: 1, and less inside small objects."""
    (near, far), (low, high) = _SMALL_OBJECT, _SMALL_OBJECT_RAMP
    window, gap = far - near + 1, far + near

    def sizes(edges: Tensor) -> Tensor:
        # The strongest edge above, below, to the left and to the right of each pixel.
        rows = functional.max_pool2d(functional.pad(edges, (0, 0, far, far)), (window, 1), 1)
        columns = functional.max_pool2d(functional.pad(edges, (far, far)), (1, window), 1)
        sides = rows[:, :-gap], rows[:, gap:], columns[..., :-gap], columns[..., gap:]
        weakest = gaussian(torch.stack(sides).amin(0), _SMALL_OBJECT_SIGMA, spacing)
        return 1 - (1 - _FINE_BRUSH) * ((weakest - low) / (high - low)).clamp(0, 1)

    return local(sizes, edges, ndim=2, halo=far + gaussian_radius(_SMALL_OBJECT_SIGMA))


def _crest_gains(slopes: WorkT, around: Callable[[Any], Any], power: float) -> WorkT:
    """The gains that gather `slopes` on their crests, and keep their local mean, `around`."""
    ndim, mean = slopes.ndim - 1, around(slopes)
    gathered = local(lambda m, mean: ((m / mean).log() * power).exp() * m, slopes, mean, ndim=ndim)
    arrays = gathered, slopes, mean, around(gathered)
    return local(lambda wm, m, mean, total: wm / m * mean / total, *arrays, ndim=ndim)


def _within_neighbours(values: Tensor, reference: Tensor) -> Tensor:
    """Clamp to the range of `reference` around each pixel, which leaves no halo and no spot."""

    def greatest(planes: Tensor) -> Tensor:
        known = planes.nan_to_num(-math.inf, -math.inf, -math.inf)
        return functional.max_pool2d(known, 2 * _RANGE_RADIUS + 1, 1, _RANGE_RADIUS)

    clamped = values.clamp(-greatest(-reference), greatest(reference))
    return torch.where(reference.isfinite(), clamped, reference)


@compiled_twin
def stroke_means(
    values: Tensor, flow: Tensor, sizes: Tensor | None, tolerance: Tensor | float, stroke: Stroke
) -> Tensor:
    """Average each pixel along the `flow`, both ways, with steps that are scaled by `sizes`.

    Samples count less the more `tolerance`s their colour lies from the pixel's, and not at all if
    they are missing. A missing pixel stays as it is.
    """

    def means(values: Tensor, flow: Tensor, sizes: Tensor | None, limit: Any = tolerance) -> Tensor:
        planes = values
        if stroke.gaps:  # One more channel is 1 on missing pixels.
            missing = ~values.isfinite().all(0, keepdim=True)
            planes = torch.cat([torch.where(missing, 0, values), missing.to(values.dtype)])
        sums, total = values.new_zeros(()), values.new_ones(())
        along, step = tangents(flow), stroke.step * (1 if sizes is None else sizes)
        for heading in (along, -along):
            walk = streamline(planes, flow, heading, len(stroke.weights), step, stroke.spacing)
            for weight, (sample, _) in zip(stroke.weights, walk, strict=False):
                difference = (sample - planes)[: len(values)]
                distance = difference.abs().amax(0, keepdim=True) / limit
                # Beyond 8 tolerances the weight is nothing, and denormal numbers would be slow.
                weights = (distance.clamp_max(8).square() / -2).exp() * weight
                if stroke.gaps:
                    weights = weights * (sample[-1:] + planes[-1:] < 1e-3)
                sums, total = sums.addcmul(weights, difference), total + weights
        return values.addcdiv(sums, total)

    arrays = [tolerance] if isinstance(tolerance, Tensor) else []
    return local(means, values, flow, sizes, *arrays, ndim=2, halo=stroke.halo)
