"""A call for every edit, and for each of its methods that takes another route through the code."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from devices.pictures import PICTURES, SHAPE, bounds, lit, oval, volume

import napari_gfc as gfc
from napari_gfc.catalogue.table import OPERATIONS

NETWORKS, FILTERS = ("learned", "cells"), ("forest", "saliency", "gradient")
METHODS = "adaptive", "stable", "published"
FILLS = "auto", "smooth", "curved", "texture"
REPAIRS = [each.repair for each in OPERATIONS.values() if each.repair]

# CUDA rounds a network's convolutions to TF32 by default, which moves its edges by about 1e-3.
_NETWORK_LEVELS, _NETWORK_TIES = 2.0, 1e-3

_WITH_AND_WITHOUT = "float64", "missing data"  # A device with float64, and one without.
_LOOSE, _WIDE, _HOLE = oval(0.9), oval(0.6), oval(0.2)
_ROWS, _COLUMNS = np.indices(SHAPE)
_TILES = 1 + _ROWS // 31 * 3 + _COLUMNS // 28
_VOLUME = {"axes": (0, 1, 2), "spacing": (2, 1, 1)}
_BALL = np.pad(np.stack([oval(0.7, (32, 36))] * 5), [(2, 2), (0, 0), (0, 0)])


@dataclass(frozen=True)
class Case:
    """``edit(*inputs(picture), **options)``. An option may be a function of the picture."""

    edit: Callable
    inputs: Callable
    options: dict
    levels: float = 0.25
    """How far any pixel may be from the CPU's, in 255ths of the picture's range."""
    ties: float = 0.0
    """The share of pixels that may be further off, as a cut-off lies within rounding of them."""
    pictures: Collection = field(default_factory=lambda: PICTURES)

    @property
    def operation(self):
        return self.edit.operation

    def __call__(self, picture, move=lambda array: array, **more):
        """Run it. `move` makes another kind of array of the main input."""
        main, *others = self.inputs(picture)
        options = {k: v(picture) if v is bounds else v for k, v in self.options.items()}
        return self.edit(move(main), *others, **options, **more)


def _case(edit, *arguments, of=lambda image: (image,), **options):
    return Case(edit, lambda image: (*of(image), *arguments), options)


def _in_volume(edit, *arguments, **options):
    return _case(edit, *arguments, of=lambda image: (volume(image),), **_VOLUME, **options)


def _in_stack(edit, *arguments, **options):
    return _case(edit, *arguments, of=lambda image: (volume(image, planes=3),), **options)


def _by_network(case):
    return replace(case, levels=_NETWORK_LEVELS, ties=_NETWORK_TIES)


def _with_edges(image):
    return image, gfc.detect_edges(image, detector="gradient", device="cpu")


def _with_source(image):
    return image, image[::-1, ::-1]


def _slopes(image):
    grey = (image[..., 0] if image.ndim == 3 else image).astype(np.result_type(image, np.float32))
    return np.gradient(grey)


def _mosaic(image):
    return (lit(image, 0.7 + 0.04 * (_TILES * 5 % 7)),)


def _plain_mosaic(image):
    return (
        np.kron(np.random.default_rng(0).uniform(1, 2, (3, 4)), np.ones((40, 40))).astype("f4"),
    )


def _striped(image):
    return (lit(image, np.random.default_rng(0).uniform(0.8, 1, (SHAPE[0], 1))),)


def _flickering(image):
    return (lit(image, np.array([0.9, 0.8, 1, 0.9, 0.7, 0.9, 1, 0.8])[:, None, None]),)


def _curves(image):
    low, high = bounds(image)
    return SHAPE, [([(5, 5), (50, 40), (20, 80)], low, high), ([(55, 3), (58, 70)], high, low)]


_threshold = partial(_case, gfc.threshold_gradient, 0.1, value_range=bounds)
_merge = partial(_case, gfc.merge_edges, value_range=bounds)
_blend = partial(_case, gfc.blend, of=_with_source)
_integrate = partial(_case, gfc.integrate_slopes, of=_slopes)

CASES = {
    **{f"threshold, {m}": _threshold(method=m) for m in METHODS},
    **{f"threshold, {m}, reduced": _threshold(method=m, detail=2.5) for m in METHODS},
    "threshold, chosen": _case(gfc.threshold_gradient, method="adaptive"),
    "threshold, masked": _threshold(mask=_WIDE, detail=2),
    "threshold, stack": _in_stack(gfc.threshold_gradient, 0.1, value_range=bounds),
    "threshold, volume": _in_volume(gfc.threshold_gradient, method="adaptive"),
    **{f"merge, {m}": _merge(of=_with_edges, method=m) for m in METHODS},
    **{f"merge, {m}, reduced": _merge(method=m, detail=3, detector="gradient") for m in METHODS},
    "merge, default": _by_network(_case(gfc.merge_edges)),
    "merge, masked": _by_network(_merge(mask=_WIDE, detail=2, detector="cells")),
    "merge, stack": _by_network(_in_stack(gfc.merge_edges, detector="learned")),
    "merge, volume": _in_volume(gfc.merge_edges, detector="gradient"),
    "flat painting": _merge(of=_with_edges, paint=True, brush="flat", method="stable"),
    "flat painting, reduced": _merge(of=_with_edges, paint=True, brush="flat", detail=2),
    "oil painting": _merge(of=_with_edges, paint=True, brush="oil", detail=1.5),
    **{f"detect, {d}": _case(gfc.detect_edges, detector=d) for d in FILTERS},
    **{f"detect, {d}": _by_network(_case(gfc.detect_edges, detector=d)) for d in NETWORKS},
    "detect, thin": _case(gfc.detect_edges, detector="gradient", thin=True, detail=1.5),
    "detect, volume": _by_network(_in_volume(gfc.detect_edges, detector="cells")),
    "sharpen": _case(gfc.sharpen_edges, detector="gradient", detail=2),
    "blend": _blend(_WIDE, offset=(3, -5)),
    "blend, mixed": _blend(_LOOSE, mode="mixed", keep_colour=0.5),
    "blend, whole image": _blend(_WIDE, mode="average", extent="image"),
    "blend, soft mask": _blend((_WIDE * 0.5 + _HOLE * 0.5).astype("f4"), mode="monochrome"),
    "blend, stack": _blend(_BALL[4], of=lambda image: _with_source(volume(image, planes=3))),
    "blend, volume": _blend(_BALL, of=lambda image: _with_source(volume(image)), **_VOLUME),
    **{f"heal, {f}": _case(gfc.heal, _HOLE, fill=f) for f in FILLS},
    "cut out": _case(gfc.cut_out, _LOOSE),
    "cut out, with strokes": _case(gfc.cut_out, _LOOSE, keep=_HOLE, drop=_ROWS < 9, output="rgba"),
    "blend, in the target's light": _blend(
        (_WIDE * 0.5 + _HOLE * 0.5).astype("f4"), keep_colour=1, match_light=0.5
    ),
    "scale": _case(gfc.scale_gradient, 0.5, mask=_WIDE),
    "tone": _case(gfc.adjust_tone, shadows=0.6, exposure=0.3),
    "compress": _case(gfc.compress_gradient),
    "sparsify": _case(gfc.sparsify_gradient, value_range=bounds),
    "custom": _case(gfc.edit_gradient, lambda field: field.relu() / 2, reach=8),
    "curves": _case(gfc.diffuse_curves, of=_curves),
    "integrate": _integrate(),
    "integrate, masked": _integrate(mask=_WIDE),
    "integrate, surface": replace(_integrate(mask=_WIDE, surface=True), pictures=_WITH_AND_WITHOUT),
    "integrate, steps": replace(  # It takes a hundred solves.
        _integrate(mask=_HOLE, steps=True), pictures=_WITH_AND_WITHOUT
    ),
    "seams": _case(gfc.remove_seams, tiles=_TILES, of=_mosaic),
    "stripes": _case(gfc.remove_stripes, of=_striped, angle=0),
    "flicker": _case(gfc.deflicker, of=_flickering),
    "correct": _case(gfc.apply_correction, flat=1 + _ROWS / 100, dark=0),
    "tiles": _case(gfc.find_tiles, of=_plain_mosaic),
    "label edges": _case(gfc.label_edges, of=lambda image: (_TILES,)),
}
