"""Long straight edges, such as a horizon, that enter a hole on one side and leave on another.

Patches are copied whole pixels at a time, and each sees only its neighbours. So a line that they
carry across a wide hole drifts, and its two ends meet in a step. Knowing the line beforehand, a
patch can be asked to come from the same distance to it (Sun et al., 2005; Huang et al., 2014).

Each strong edge at the hole's rim is followed outwards, as a *ray*. Two rays that point at each
other, with the same colours on the same sides, make a line. So does one that points at the border
of the image. Points are ``(row, column)``, and a pixel's centre lies half a pixel from its index.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_gfc.retouching.fills import Marks
from napari_gfc.retouching.patch_sums import Singles
from napari_gfc.solver.relaxation import Floats

# Lengths are in pixels of the image that is searched.
_BLUR, _BLUR_RADIUS = 1.0, 2
_MAX_RAYS = 128
_TRACK_LENGTHS = 8, 24, 72, 144  # A ray is followed this far, and then aimed again.
_TRACK_RADIUS = 3  # How far to each side of a ray its edge is looked for.
_MIN_STRENGTH = 0.45  # Of an edge along a ray, as a share of that at the rim.
_MIN_SUPPORT = 0.6  # A ray goes on as long as this share of it has such an edge.
_MIN_POINTS = 3  # Of any ray.
_MIN_LENGTH = (
    10  # Of a line's longer ray. If the other has less, all the gap's length must be seen.
)
_MAX_ROUGHNESS = 0.9  # The RMS distance of an edge from its ray.
_KNOT_SPACING = 8
_MAX_ANGLE = math.radians(2.5)  # A ray may miss its partner by this,
_MAX_MISS = 1.0  # and by so many pixels over its own length.
_MAX_ARC = math.radians(4)  # Two long rays may also turn by this much to the same side.
_MAX_BEND = math.radians(25)  # Not even the shortest rays may differ by more.
_MIN_LIKENESS = 0.7  # Of two edges: twice their colour steps' product, over their summed squares.
_MIN_SEEN_SHARE, _LONG_ENOUGH = 0.5, 64  # Two rays' length must be this share of the gap, or this.
_MAX_KNOWN_PIXELS, _MAX_KNOWN_SHARE = 12, 0.25  # A gap may cross both of these outside the hole.
_MIN_CROSSING_ANGLE = math.radians(20)  # Of two lines that cross at less, one is a wrong pair.
_STEP_PER_SLOPE = 3.0  # The height of a sharp edge, over its slope after the blur.


@dataclass(frozen=True)
class Line:
    """A line through `knots`, which are in order. It is straight between the two at the `gap`."""

    knots: Floats
    gap: Floats
    contrast: float
    """The squared step across it, summed over the channels."""
    roughness: float
    """How far the edge usually strays from it."""

    def scaled(self, factors: Floats) -> "Line":
        """The line in an image that is larger by a factor on each axis."""
        roughness = self.roughness * float(np.linalg.norm(self.normal * factors))
        return replace(
            self, knots=self.knots * factors, gap=self.gap * factors, roughness=roughness
        )

    @property
    def direction(self) -> Floats:
        return _unit(self.gap[1] - self.gap[0])

    @property
    def normal(self) -> Floats:
        return _turned(self.direction)

    def locate(self, points: Floats) -> tuple[Floats, Floats]:
        """Each point's signed distance from the line, and how far it lies beyond its ends."""
        direction, normal = self.direction, self.normal
        along, knots = points @ direction, self.knots @ direction
        across = points @ normal - np.interp(along, knots, self.knots @ normal)
        return across, abs(along - along.clip(knots[0], knots[-1]))


@dataclass(frozen=True)
class _Ray:
    """An edge that runs away from the hole."""

    knots: Floats
    direction: Floats
    slope: Floats
    """That of each channel, along the direction turned by a right angle."""
    colour: Floats
    """Each channel's mean along the ray's start."""
    length: int
    roughness: float


def find_lines(colours: Singles, known: Marks, hole: Marks) -> list[Line]:
    """The lines that cross the hole of ``(channels, rows, columns)``, the clearest first."""
    width = 2 * (_BLUR_RADIUS + 1) + 1
    measured = ndimage.minimum_filter(known, width)
    blurred = ndimage.gaussian_filter(colours, _BLUR, radius=_BLUR_RADIUS, axes=(1, 2))
    slopes = np.stack(np.gradient(blurred, axis=(1, 2))) * measured
    points, directions = _entries(slopes, measured & ndimage.maximum_filter(hole, width + 2))
    reach = np.arange(1, 2 * width)[:, None, None] * directions
    ahead, behind = (_nearest(measured, points + sense * reach).sum(0) for sense in (1, -1))
    directions[behind > ahead] *= -1
    return _joined(_followed(blurred, slopes, points, directions), known)


def _entries(slopes: Singles, rim: Marks) -> tuple[Floats, Floats]:
    """The points of the rim with the clearest edges, and the direction of each, in either sense."""
    places = np.argwhere(rim)
    down, across = _nearest(slopes, _window(places, _BLUR_RADIUS))
    # Twice the slope's angle, as a complex number, is the same for both senses of a direction.
    orientation = ((down + 1j * across) ** 2).sum((0, 1))
    strength = np.zeros(rim.shape, np.float32)
    strength[rim] = (slopes[:, :, rim] ** 2).sum((0, 1))
    is_peak = strength[rim] >= _nearest(strength, _window(places, 1)).max(0)
    clarity = abs(orientation) * is_peak
    best = np.argsort(-clarity, kind="stable")[: min(_MAX_RAYS, np.count_nonzero(clarity))]
    angles = np.angle(orientation[best]) / 2
    return places[best].astype(float) + 0.5, _turned(np.stack([np.cos(angles), np.sin(angles)], 1))


def _window(places: NDArray[Any], radius: int) -> NDArray[Any]:
    """The square of pixels around each place, along a new first axis."""
    return places + np.argwhere(np.ones((2 * radius + 1,) * 2))[:, None] - radius


def _followed(colours: Singles, slopes: Singles, points: Floats, directions: Floats) -> list[_Ray]:
    """Follow the edge from each point, as far as it is straight."""
    slope = np.einsum("acn,na->nc", _nearest(slopes, points), _turned(directions))
    numbers, traces = np.arange(len(points)), {}
    for limit in _TRACK_LENGTHS:
        offsets, found = _track(slopes, points, directions, slope[numbers], limit)
        steps, normals = np.arange(limit), _turned(directions)
        lengths = np.cumsum(found - _MIN_SUPPORT, 1).argmax(1) + 1
        found &= steps < lengths[:, None]
        edge = points[:, None] + steps[:, None] * directions[:, None]
        edge += offsets[..., None] * normals[:, None]
        start, tilt = _fitted(offsets, found)
        points = points + start[:, None] * normals
        directions = _unit(directions + tilt[:, None] * normals)
        misses = (offsets - start[:, None] - tilt[:, None] * steps) * found
        roughness = np.sqrt((misses**2).sum(1) / found.sum(1).clip(1))
        is_straight = (found.sum(1) >= _MIN_POINTS) & (roughness <= _MAX_ROUGHNESS)
        for index in np.flatnonzero(is_straight):
            traces[numbers[index]] = edge[index, found[index]], directions[index], roughness[index]
        going = is_straight & (lengths > limit / 2)
        points, directions, numbers = points[going], directions[going], numbers[going]
    rays = []
    for number, (seen, direction, rough) in traces.items():
        parts = np.array_split(seen, max(len(seen) // _KNOT_SPACING, 1))
        knots = np.array([*(part.mean(0) for part in parts), seen[-1]])
        colour = _nearest(colours, parts[0]).mean(1)
        rays.append(_Ray(knots, direction, slope[number], colour, len(seen), rough))
    return rays


def _track(
    slopes: Singles, points: Floats, directions: Floats, slope: Floats, length: int
) -> tuple[Floats, Marks]:
    """At each step along each ray: how far to the side the edge is, and whether there is one."""
    normals, sideways = _turned(directions), np.arange(-_TRACK_RADIUS, _TRACK_RADIUS + 1)
    places = points[:, None, None] + np.arange(length)[:, None, None] * directions[:, None, None]
    places = places + sideways[:, None] * normals[:, None, None]
    # The slope across the ray, as a share of that at its start.
    wanted = normals[:, :, None] * (slope / (slope**2).sum(1, keepdims=True).clip(1e-30))[:, None]
    profiles = np.einsum("acnts,nac->nts", _nearest(slopes, places), wanted.astype(slopes.dtype))
    peaks = profiles.argmax(2)[..., None]
    around = (peaks + np.arange(-1, 2)).clip(0, 2 * _TRACK_RADIUS)
    # The edge lies at the centroid of the three pixels around the peak.
    weights = np.take_along_axis(profiles, around, 2).clip(1e-9) ** 2
    sides = np.einsum("ntsa,na->nts", np.floor(places) + 0.5 - points[:, None, None], normals)
    offsets = (np.take_along_axis(sides, around, 2) * weights).sum(2) / weights.sum(2)
    inner = abs(peaks[..., 0] - _TRACK_RADIUS) < _TRACK_RADIUS
    return offsets, inner & (profiles.max(2) >= _MIN_STRENGTH)


def _fitted(offsets: Floats, found: Marks) -> tuple[Floats, Floats]:
    """The start and the slope of the least-squares line through each row's found offsets."""
    steps, shares = np.arange(offsets.shape[1]), found / found.sum(1, keepdims=True).clip(1)
    middle, mean = shares @ steps, (shares * offsets).sum(1)
    centred = steps - middle[:, None]
    tilt = (shares * centred * offsets).sum(1) / (shares * centred**2).sum(1).clip(1)
    return mean - tilt * middle, tilt


def _joined(rays: list[_Ray], known: Marks) -> list[Line]:
    """Make lines of the rays. Good pairs come first, and lone rays last."""
    directions = np.reshape([ray.direction for ray in rays], (-1, 2))
    is_long = np.array([ray.length >= _MIN_LENGTH for ray in rays], bool)
    opposed = (directions @ directions.T < -math.cos(_MAX_BEND)) & (is_long | is_long[:, None])
    pairs = [
        (_merit(rays[a], rays[b]), (rays[a], rays[b])) for a, b in np.argwhere(np.triu(opposed))
    ]
    ranked = [pair for merit, pair in sorted(pairs, key=lambda each: -each[0]) if merit]
    ranked += [(ray, _at_border(ray, known.shape)) for ray in itertools.compress(rays, is_long)]
    lines: list[Line] = []
    for first, second in ranked:
        gap = np.array([first.knots[0], second.knots[0]])
        width = math.dist(*gap)
        shorter, longer = sorted([first.length, second.length])
        needed = min(width * (_MIN_SEEN_SHARE if shorter >= _MIN_LENGTH else 1), _LONG_ENOUGH)
        if shorter + longer < needed:
            continue
        crossed = _nearest(known, np.linspace(gap[0], gap[1], int(width)))
        if crossed.all() or crossed.sum() > _MAX_KNOWN_PIXELS + _MAX_KNOWN_SHARE * width:
            continue
        contrast = float(_STEP_PER_SLOPE**2 * -(first.slope @ second.slope))
        knots = np.concatenate([first.knots[::-1], second.knots])
        line = Line(knots, gap, contrast, max(first.roughness, second.roughness))
        if not any(_conflict(line, other) for other in lines):
            lines.append(line)
    return lines


def _merit(first: _Ray, second: _Ray) -> float:
    """How well two rays make one line; 0 if they do not."""
    chord = _unit(first.knots[0] - second.knots[0])
    if chord @ first.direction <= 0:
        return 0
    lengths = np.array([first.length, second.length])
    angles = np.array([first.direction, second.direction]) @ _turned(chord)
    if lengths.min() >= _MIN_LENGTH:
        angles -= angles.mean().clip(-_MAX_ARC, _MAX_ARC)
    misfit = (abs(angles) / (_MAX_ANGLE + _MAX_MISS / lengths)).max()
    product = -(first.slope @ second.slope)
    likeness = 2 * product / (first.slope @ first.slope + second.slope @ second.slope)
    drift = math.dist(first.colour, second.colour) / _STEP_PER_SLOPE
    if misfit > 1 or likeness < _MIN_LIKENESS or drift**2 > product:
        return 0
    return math.sqrt(product * first.length * second.length) * (1 - misfit) ** 2


def _at_border(ray: _Ray, shape: tuple[int, ...]) -> _Ray:
    """A partner of no length, where the ray's line leaves the image behind it."""
    start, back = ray.knots[0], -ray.direction
    room = np.where(back > 0, shape - start, start) / abs(back).clip(1e-9)
    end = start + max(room.min(), 1) * back
    return replace(ray, knots=end[None], direction=back, slope=-ray.slope, length=0)


def _conflict(line: Line, other: Line) -> bool:
    """Whether two nearly parallel lines touch or cross in their gaps."""
    if abs(line.normal @ other.direction) > math.sin(_MIN_CROSSING_ANGLE):
        return False
    across, beyond = other.locate(line.gap)
    return bool(beyond.min() == 0 and (abs(across).min() < _BLUR_RADIUS or across.prod() < 0))


def _nearest(image: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
    """The image's last two axes at these points, and 0 beyond its border."""
    rows, columns = np.moveaxis(np.floor(points).astype(np.intp), -1, 0)
    height, width = image.shape[-2:]
    within = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    flat = image.reshape(*image.shape[:-2], -1)
    return flat.take((rows * width + columns) * within, -1) * within


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-30)


def _turned(vectors: Floats) -> Floats:
    return vectors[..., ::-1] * (-1, 1)
