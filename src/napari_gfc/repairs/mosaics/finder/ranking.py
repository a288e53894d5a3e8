"""One score for the candidates of all detectors, and the choice among them.

The score is in nats: roughly the log of the odds of a candidate against there being no mosaic.
Each axis that its seams cross adds what the shading and the steps show there, and pays for what
was fitted. An axis that does not pay its way voids the candidate, so tiles beat strips only if
their second axis shows too. Sharp seams beat blended ones only if their steps show.
"""

import math
from collections.abc import Iterator

import numpy as np

from napari_gfc.repairs.mosaics.finder.detectors import DETECTORS, Candidate, Scene

# Costs, in nats.
_COMB_COST = 10.0  # The best comb of a picture that is no mosaic often scores this much.
_UNSHADED_COST = 1.0  # The most that a lack of shading counts against a pitch.
_UNSHADED_DOUBT = 4.0  # What an axis without shading must add. Straight edges give a few nats.
_STEPS_COST = 2.0  # For the phase and the shear, which sharp seams must hit to the pixel.
_SHARP_COST = 4.0  # For sharp seams, so that they lose to blended ones if no steps show.
_PITCH_COST = 2.0  # For a pitch that was not given.
_FRAME_CREDIT = 1.3  # Given back for tiles of a usual frame's shape: one pitch hints at the other.
_GIVEN_COST = 1.0  # For one that was given: it may still be wrong.
_FEW_COST = 7.0  # For only two seams across many strips: they may be outlines of the specimen.
_ASPECT_COST = 10.0  # For each factor of e by which tiles are longer than a camera's frame.
_MOSAIC_COST = 7.0  # For calling a picture a mosaic without being given its pitch.

_STEPS_SCALE = 12.0  # In nats. Sides err together, so more than this counts ever less.
_TIE = 1.5  # In nats. Within this, the earlier detector wins: it places seams more exactly.
_FEW = 3.5  # Tiles along a side. With fewer there are only two seams.
_USUAL_CAMERA, _WIDEST_CAMERA = 1.4, 1.8  # A frame's long side over its short one: 4:3 and 16:9.
_COMB_TOLERANCE = 0.06  # The share by which the period of the shading may differ from a pitch.
# In nats, on each axis and on both. Steps near such shading have been sought already.
_CLEAR_COMB, _DECISIVE_COMBS = 15.0, 70.0
_DECISIVE_SCORE, _DECISIVE_SHARE = 30.0, 0.75  # Nats, and clear sides, on each axis.


def best_candidate(scene: Scene) -> Candidate | None:
    """The candidate with the highest score, if that is above 0. Of near equals, the first."""
    candidates: list[Candidate] = []
    for candidate in _proposed(scene):
        rivals = [each for each in candidates if _shows_steps(each)]
        candidates.append(candidate)
        if not _has_decisive_steps(candidate):
            continue
        if rivals:
            break
        # Long tiles on a lattice may be pairs of staggered ones, which the next detector finds.
        if candidate.may_stagger or max(candidate.pitch) <= _USUAL_CAMERA * min(candidate.pitch):
            return candidate
    scores = np.array([score(each, scene) for each in candidates])
    best = (scores > 0) & (scores >= scores.max(initial=0) - _TIE)
    return candidates[best.argmax()] if best.any() else None


def score(candidate: Candidate, scene: Scene) -> float:
    """In nats, how much likelier the scene is with these tiles than without any."""
    axes = np.flatnonzero(candidate.pitch < scene.shape).tolist()
    if not axes:
        return -math.inf
    shares, doubts = np.array([_axis_score(candidate, scene, axis, len(axes)) for axis in axes]).T
    aspect = max(candidate.pitch[axes]) / min(candidate.pitch[axes])
    framed = len(axes) == 2 and aspect <= _USUAL_CAMERA and not scene.pitch
    credit = _FRAME_CREDIT if framed else 0
    if min(shares - doubts) + credit <= 0:
        return -math.inf
    total = float(shares.sum()) + credit - (_SHARP_COST if candidate.steps else 0)
    if scene.pitch:
        return total
    return total - _MOSAIC_COST - _ASPECT_COST * max(math.log(aspect / _WIDEST_CAMERA), 0)


def _axis_score(candidate: Candidate, scene: Scene, axis: int, axes: int) -> tuple[float, float]:
    """What one of so many `axes` adds; and how much it must add, given its lack of shading."""
    pitch = candidate.pitch[axis]
    comb = scene.comb_score(axis, pitch, _COMB_TOLERANCE, in_lines=candidate.may_stagger)
    comb -= _COMB_COST
    steps = max(candidate.steps[axis].score - _STEPS_COST, 0) if candidate.steps else 0
    if steps > _STEPS_SCALE:
        steps = _STEPS_SCALE * (1 + math.log(steps / _STEPS_SCALE))
    if scene.pitch:
        return max(comb, 0) + steps - _GIVEN_COST, 0.0
    few = scene.shape < _FEW * candidate.pitch
    across_strips = axes == 2 and few[axis] and not few[1 - axis]
    cost = _PITCH_COST + (_FEW_COST if across_strips else 0)
    doubt = min(max(-comb - _UNSHADED_COST, 0), _UNSHADED_DOUBT)
    return max(comb, -_UNSHADED_COST) + steps - cost, doubt


def _proposed(scene: Scene) -> Iterator[Candidate]:
    """The candidates of each detector in turn, until one has found decisive shading."""
    for detector in DETECTORS:
        decided = False
        for candidate in detector(scene):
            yield candidate
            decided = decided or _has_decisive_shading(candidate, scene)
        if decided:
            return


def _shows_steps(candidate: Candidate) -> bool:
    return any(each.score > _STEPS_COST for each in candidate.steps or ())


def _has_decisive_steps(candidate: Candidate) -> bool:
    """Whether sharp tiles show so clearly on both axes that no further candidate is needed."""
    return candidate.steps is not None and all(
        each.score > _DECISIVE_SCORE and each.clear > _DECISIVE_SHARE for each in candidate.steps
    )


def _has_decisive_shading(candidate: Candidate, scene: Scene) -> bool:
    """Whether blended tiles show so clearly that the later detectors need not run."""
    if candidate.steps:
        return False
    pitches = enumerate(candidate.pitch)
    combs = [scene.comb_score(a, pitch, _COMB_TOLERANCE, in_lines=True) for a, pitch in pitches]
    return min(combs) > _CLEAR_COMB and sum(combs) > _DECISIVE_COMBS
