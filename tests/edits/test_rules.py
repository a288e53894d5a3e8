"""The rules that hold for every edit, over shapes, axes, dtypes, layouts, masks and offsets."""

from dataclasses import dataclass, replace

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad

import napari_gfc as gfc

DTYPES = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
LAYOUTS = {
    "fortran": np.asfortranarray,
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "reversed": lambda a: np.flip(np.flip(a).copy()),
    "strided": lambda a: np.repeat(a, 2, -1)[..., ::2],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
}


@dataclass(frozen=True)
class Case:
    image: np.ndarray
    other: np.ndarray
    mask: np.ndarray | None
    axes: tuple
    channel_axis: int | None
    spacing: tuple
    offset: tuple

    def __call__(self, edit, **more):
        options = {"axes": self.axes, "channel_axis": self.channel_axis, "spacing": self.spacing}
        return edit(self, options | more)

    def everywhere(self, mask):
        mask = mask if self.channel_axis is None else np.expand_dims(mask, self.channel_axis)
        return np.broadcast_to(mask, self.image.shape)


@st.composite
def cases(draw, dtypes=DTYPES, masked=None):
    shape = draw(st.lists(st.integers(1, 7), min_size=1, max_size=4))
    order = draw(st.permutations(range(len(shape))))
    axes = tuple(order[: draw(st.integers(1, len(shape)))])
    channel = order[-1] if len(axes) < len(shape) and draw(st.booleans()) else None
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    dtype = np.dtype(draw(st.sampled_from(dtypes)))
    image, other = (
        random.uniform(2, 120, (2, *shape))
        * (random.random((2, *shape)) < 0.5 if dtype.kind == "b" else 1)
    ).astype(dtype)
    mask = None
    if draw(st.booleans()) if masked is None else masked:
        sides = [
            n if a in axes or draw(st.booleans()) else 1
            for a, n in enumerate(shape)
            if a != channel
        ]
        mask = random.random(sides) < draw(st.sampled_from([0, 0.2, 0.6, 1]))
    spacing = tuple(draw(st.sampled_from([1, 2, 0.5])) for _ in axes)
    offset = tuple(draw(st.integers(1 - shape[a], shape[a] - 1)) for a in axes)
    return Case(image, other, mask, axes, channel, spacing, offset)


def heal(case, options):
    shape = [
        n if a in case.axes else 1 for a, n in enumerate(case.image.shape) if a != case.channel_axis
    ]
    first_stays = np.arange(np.prod(shape)).reshape(shape) > 0
    return gfc.heal(
        case.image, first_stays if case.mask is None else first_stays & case.mask, **options
    )


def coarse(case):
    """A detail of 1.5, if the image is large enough."""
    return min(1.5, np.take(case.image.shape, case.axes or (0, 1), mode="clip").max())


EXACT_EDGES = {"detector": "gradient"}  # The network works in float32, too coarse for gradcheck.
RANGE = {"value_range": (0, 128)}
STABLE = {"method": "stable", **EXACT_EDGES, **RANGE}
EDITS = {
    "blend": lambda c, o: gfc.blend(c.image, c.other, c.mask, offset=c.offset, mode="average", **o),
    "wide blend": lambda c, o: gfc.blend(
        c.image, c.other, c.mask, offset=c.offset, extent="image", **o
    ),
    "threshold": lambda c, o: gfc.threshold_gradient(c.image, 0.3, mask=c.mask, **RANGE, **o),
    "published": lambda c, o: gfc.threshold_gradient(
        c.image, 0.3, mask=c.mask, method="published", **RANGE, **o
    ),
    "merge": lambda c, o: gfc.merge_edges(c.image, mask=c.mask, **STABLE, **o),
    "adaptive threshold": lambda c, o: gfc.threshold_gradient(
        c.image, mask=c.mask, method="adaptive", **o
    ),
    "adaptive merge": lambda c, o: gfc.merge_edges(
        c.image, mask=c.mask, method="adaptive", detail=coarse(c), **o
    ),
    "coarse merge": lambda c, o: gfc.merge_edges(
        c.image, mask=c.mask, detail=coarse(c), **STABLE, **o
    ),
    "sparsify": lambda c, o: gfc.sparsify_gradient(c.image, mask=c.mask, **RANGE, **o),
    "heal": heal,
    "curved heal": lambda c, o: heal(c, o | {"fill": "curved"}),
    "sharpen": lambda c, o: gfc.sharpen_edges(c.image, mask=c.mask, **EXACT_EDGES, **o),
    "scale": lambda c, o: gfc.scale_gradient(c.image, 1.5, mask=c.mask, **o),
    "compress": lambda c, o: gfc.compress_gradient(c.image, mask=c.mask, **o),
    "custom": lambda c, o: gfc.edit_gradient(c.image, lambda f: f.clamp(-20, 20), mask=c.mask, **o),
}
LAZY = [
    "sparsify",
    "blend",
    "wide blend",
    "threshold",
    "published",
    "merge",
    "coarse merge",
    "adaptive threshold",
    "adaptive merge",
    "sharpen",
    "heal",
    "curved heal",
]
IDLE = {
    "blend": lambda c, o: gfc.blend(c.image, c.image, c.mask, **o),
    "wide blend": lambda c, o: gfc.blend(c.image, c.image, c.mask, extent="image", **o),
    "threshold": lambda c, o: gfc.threshold_gradient(c.image, 0, mask=c.mask, **o),
    "published": lambda c, o: gfc.threshold_gradient(
        c.image, 0, mask=c.mask, method="published", **o
    ),
    "adaptive": lambda c, o: gfc.threshold_gradient(
        c.image, 0, mask=c.mask, method="adaptive", **o
    ),
    "merge": lambda c, o: gfc.merge_edges(c.image, alpha=0, mask=c.mask, **o),
    "sparsify": lambda c, o: gfc.sparsify_gradient(c.image, 0, mask=c.mask, **o),
    "heal": lambda c, o: gfc.heal(c.image, False, **o),
    "sharpen": lambda c, o: gfc.sharpen_edges(c.image, gain=0, mask=c.mask, **o),
    "scale": lambda c, o: gfc.scale_gradient(c.image, 1, mask=c.mask, **o),
    "compress": lambda c, o: gfc.compress_gradient(c.image, 0, mask=c.mask, **o),
    "custom": lambda c, o: gfc.edit_gradient(c.image, lambda f: f, mask=c.mask, **o),
}
each_edit = pytest.mark.parametrize("name", EDITS)
# The adaptive method measures the whole stack, and takes what it measured for a constant.
each_formula = pytest.mark.parametrize("name", [name for name in EDITS if "adaptive" not in name])
pytestmark = pytest.mark.filterwarnings("ignore:nearly every gradient")  # The images are noise.
per_edit = settings(max_examples=settings.default.max_examples * 2 // 5)


def assert_alike(result, expected):
    """To a count, or to the dtype's rounding."""
    assert (result.shape, result.dtype.name) == (expected.shape, expected.dtype.name)
    tolerance = {"float16": 0.26, "float32": 0.02, "float64": 1e-3}.get(expected.dtype.name, 1)
    np.testing.assert_allclose(
        result.astype(float),
        expected.astype(float),
        atol=tolerance,
        rtol=2e-3 * (result.dtype == "f2"),
    )


@each_edit
@per_edit
@given(case=cases(), layout=st.sampled_from(list(LAYOUTS)))
def test_memory_layout_does_not_matter_and_inputs_are_not_changed(name, case, layout):
    arrays = {key: value for key, value in vars(case).items() if isinstance(value, np.ndarray)}
    odd = replace(case, **{key: LAYOUTS[layout](value.copy()) for key, value in arrays.items()})
    result = odd(EDITS[name])
    assert result.dtype == odd.image.dtype
    assert not np.shares_memory(result, odd.image)
    for key, value in arrays.items():
        np.testing.assert_array_equal(getattr(odd, key), value)
    assert_alike(result, case(EDITS[name]))


@pytest.mark.parametrize("name", IDLE)
@per_edit
@given(case=cases(), extreme=st.booleans())
def test_an_idle_edit_returns_every_bit(name, case, extreme):
    if extreme and case.image.dtype.kind in "iu":
        case = replace(case, image=np.iinfo(case.image.dtype).max - case.image)
    elif extreme and case.image.dtype.kind == "f":
        case.image.flat[::3] = np.resize([-0.0, np.nan, np.inf, -7], case.image.flat[::3].size)
    assert case(IDLE[name]).tobytes() == case.image.tobytes()


@pytest.mark.parametrize("name", [name for name in EDITS if name != "wide blend"])
@per_edit
@given(case=cases(masked=True))
def test_pixels_outside_the_mask_come_back_bit_for_bit(name, case):
    case = replace(case, offset=(0,) * len(case.axes))
    outside = ~case.everywhere(case.mask)
    assert case(EDITS[name])[outside].tobytes() == case.image[outside].tobytes()


@each_edit
@per_edit
@given(
    case=cases(["f2", "f4", "f8"]),
    bad=st.sampled_from([np.nan, np.inf, -np.inf]),
    where=st.integers(0, 10**4),
)
def test_missing_values_stay_and_do_not_spread(name, case, bad, where):
    if "heal" in name or "blend" in name:  # They fill what is missing under their mask.
        case = replace(case, mask=np.zeros((), bool))
    case.image.flat[where % case.image.size] = bad
    result, missing = case(EDITS[name]), ~np.isfinite(case.image)
    np.testing.assert_array_equal(result[missing], case.image[missing])
    assert np.isfinite(result[~missing]).all()


@each_edit
@per_edit
@given(case=cases(["u1", "i1", "u2", "i4"]))
def test_integers_are_rounded_and_saturated(name, case):
    top = np.iinfo(case.image.dtype)
    case = replace(
        case, image=(case.image // 60 * min(top.max // 2, 20000)).astype(case.image.dtype)
    )
    exact = case(EDITS[name], dtype=np.result_type(case.image.dtype, "f4")).clip(top.min, top.max)
    assert abs(case(EDITS[name]) - exact).max() < 0.6


@each_formula
@per_edit
@given(case=cases())
def test_a_batch_equals_its_planes(name, case):
    batch = [a for a in range(case.image.ndim) if a not in (*case.axes, case.channel_axis)]
    whole = case(EDITS[name])
    for axis in batch[:1]:
        for index in range(case.image.shape[axis]):
            own = axis - (case.channel_axis is not None and case.channel_axis < axis)
            mask = None if case.mask is None else case.mask.take([index], own, mode="clip")
            part = replace(
                case,
                image=case.image.take([index], axis),
                other=case.other.take([index], axis),
                mask=mask,
            )
            np.testing.assert_array_equal(whole.take([index], axis), part(EDITS[name]))


@each_edit
@per_edit
@given(case=cases(), tracked=st.booleans())
def test_tensors_agree_with_arrays(name, case, tracked):
    tensor = torch.tensor(case.image, requires_grad=tracked and case.image.dtype.kind == "f")
    mask = case.mask if case.mask is None or "heal" in name else torch.tensor(case.mask)
    result = replace(case, image=tensor, mask=mask)(EDITS[name])
    assert_alike(result.detach().numpy(), case(EDITS[name]))
    if tensor.requires_grad:
        result.float().square().mean().backward()
        assert tensor.grad.isfinite().all()


@pytest.mark.parametrize("name", LAZY)
@per_edit
@given(case=cases(), chunk=st.integers(3, 7), limit=st.sampled_from(["128MiB", "1KiB"]))
def test_dask_agrees_with_arrays(name, case, chunk, limit):
    with dask.config.set({"array.chunk-size": limit, "scheduler": "synchronous"}):
        result = replace(case, image=da.from_array(case.image, chunk))(EDITS[name])
        assert isinstance(result, da.Array)
        assert result.dtype == case.image.dtype
        assert_alike(result.compute(), case(EDITS[name]))


@given(
    case=cases(["f8"], masked=True),
    mode=st.sampled_from(["replace", "mixed"]),
    extent=st.sampled_from(["mask", "image"]),
)
def test_flipping_or_transposing_the_input_does_so_to_a_blend(case, mode, extent):
    def blend(c, options):
        return gfc.blend(
            c.image, c.other, c.mask, offset=c.offset, mode=mode, extent=extent, **options
        )

    flipped = replace(
        case,
        image=np.flip(case.image),
        other=np.flip(case.other),
        mask=np.flip(case.mask),
        offset=tuple(-o for o in case.offset),
    )
    np.testing.assert_allclose(np.flip(flipped(blend)), case(blend), atol=1e-8)
    last = case.image.ndim - 1
    channel = None if case.channel_axis is None else last - case.channel_axis
    turned = replace(
        case,
        image=case.image.T,
        other=case.other.T,
        mask=case.mask.T,
        axes=tuple(last - a for a in case.axes),
        channel_axis=channel,
    )
    np.testing.assert_allclose(turned(blend).T, case(blend), atol=1e-8)


@given(case=cases(["f8"]))
def test_the_residual_is_orthogonal_to_every_gradient(case):
    """Section 2.2: so no image has a gradient nearer to the field."""
    options = {"axes": case.axes, "spacing": case.spacing}
    field = np.random.default_rng(0).normal(size=(len(case.axes), *case.image.shape))
    residual = field - gfc.gradient(gfc.solve_gradient(field, **options), **options)
    assert abs((residual * gfc.gradient(case.image, **options)).sum()) < 1e-7


def plain_case(image, **more):
    return replace(Case(image, image[::-1].copy(), None, None, "auto", None, None), **more)


@each_edit
def test_alpha_is_kept_and_colours_are_edited_as_without_it(name, random):
    image = random.integers(0, 256, (9, 10, 4), np.uint8)
    image[..., 3] |= 1
    edit = (lambda c, o: gfc.heal(c.image, np.eye(9, 10), **o)) if "heal" in name else EDITS[name]
    result = plain_case(image)(edit)
    np.testing.assert_array_equal(result[..., 3], image[..., 3])
    np.testing.assert_array_equal(result[..., :3], plain_case(image[..., :3])(edit))


@each_edit
def test_progress_counts_planes_and_an_exception_in_it_cancels(name, random):
    case, seen = plain_case(random.uniform(2, 99, (3, 6, 7)), axes=(1, 2), channel_axis=None), []
    case(EDITS[name], progress=lambda *step: seen.append(step))
    assert seen == [(0, 3), (1, 3), (2, 3), (3, 3)]
    with pytest.raises(ZeroDivisionError):
        case(EDITS[name], progress=lambda done, total: 1 / (1 - done))


@each_formula
@pytest.mark.parametrize("masked", [False, True])
def test_derivatives_are_right(name, masked, random):
    image = random.uniform(2, 120, (4, 5))
    case = plain_case(image, axes=(0, 1), mask=np.eye(4, 5, 1, bool) if masked else None)
    assert torch.autograd.gradcheck(
        lambda v: replace(case, image=v)(EDITS[name]),
        torch.tensor(image, requires_grad=True),
        fast_mode=True,
        check_forward_ad=True,
    )


@pytest.mark.parametrize(
    "function",
    [
        gfc.deflicker,
        gfc.merge_edges,
        lambda v: gfc.remove_seams(v, np.arange(48)[None].repeat(40, 0) // 24),
    ],
)
def test_forward_derivatives_agree_with_backward_ones(function, random):
    image, step, weights = torch.tensor(random.uniform(0.5, 1, (3, 5, 40, 48)), dtype=torch.float32)
    with forward_ad.dual_level():
        change = forward_ad.unpack_dual(function(forward_ad.make_dual(image, step))).tangent
    (slope,) = torch.autograd.grad(function(image.requires_grad_()), image, weights)
    assert float((change * weights).sum()) == pytest.approx(float((slope * step).sum()), rel=1e-3)


@each_edit
@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"image": np.zeros((3, 4), complex)}, "dtype complex128; it must be an array of real"),
        ({"image": np.zeros((0, 4))}, r"shape \(0, 4\)"),
        ({"axes": (0, 5)}, "axes is 5"),
        ({"channel_axis": 1}, "holds channels"),
        ({"spacing": (1, -1)}, "spacing is -1"),
        ({"spacing": (1, 1e-9)}, r"within 10000 times each other"),
        ({"spacing": (1, 10**400)}, r"within ±1e\+100"),
    ],
)
def test_bad_input_is_named(name, bad, words):
    with pytest.raises((TypeError, ValueError), match=words):
        replace(plain_case(np.ones((3, 4)), axes=(0, 1)), **bad)(EDITS[name])


@each_edit
@pytest.mark.parametrize("spacing", [(1, 8), (1, 16), (1, 1e4), (1e-12, 1e-15)], ids=str)
@pytest.mark.parametrize("masked", [False, True])
def test_unequal_spacing_does_not_magnify_rounding(name, spacing, masked, random):
    image, mask = random.integers(0, 99, (30, 40)).astype("f4"), random.random((30, 40)) < 0.7
    case = plain_case(image, axes=(0, 1), mask=mask if masked else None, spacing=spacing)
    assert_alike(case(EDITS[name]), case(EDITS[name], dtype="f8").astype("f4"))
