"""The rules of every edit, for those that need larger planes: seams, stripes and flicker."""

from dataclasses import dataclass, replace

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from edits.test_rules import DTYPES, LAYOUTS, assert_alike, per_edit
from hypothesis import given
from hypothesis import strategies as st

import napari_gfc as gfc

pytestmark = pytest.mark.filterwarnings("ignore:axis . has a single plane")
each_edit = pytest.mark.parametrize("name", ["seams", "stripes", "deflicker"])


@dataclass(frozen=True)
class Case:
    """An image ``(planes, channels, rows, columns)``, handed over with its axes in `order`."""

    image: np.ndarray
    tiles: np.ndarray
    order: tuple
    options: dict

    def __call__(self, name, kind=lambda array: array, **more):
        time, channel, *axes = np.argsort(self.order).tolist()
        image = kind(self.image.transpose(self.order))
        options = {"axes": axes, "channel_axis": channel, **self.options, **more}
        if name == "deflicker":
            result = gfc.deflicker(image, axis=time, smoothing=1, **options)
        elif name == "stripes":
            result = gfc.remove_stripes(image, angle=18 * len(self.tiles) % 180, **options)
        else:
            tiles = self.tiles[None, None].transpose(self.order).squeeze(channel)
            result = gfc.remove_seams(image, kind(tiles), **options)
        assert (type(result), result.dtype) == (type(image), image.dtype)
        result = result.detach() if isinstance(result, torch.Tensor) else result
        return np.asarray(result).transpose(time, channel, *axes)


@st.composite
def cases(draw, dtypes=DTYPES, pitches=(1, 4, 13, 20)):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    plane = [draw(st.sampled_from([1, 2, 5, 17, 40, 53])) for _ in range(2)]
    shape = draw(st.integers(1, 3)), draw(st.integers(1, 2)), *plane
    (row, y), (column, x) = map(np.divmod, np.indices(plane), random.choice(pitches, 2))
    tiles = (row * 100 + column + 1) % draw(st.sampled_from([3, 7, 10**4]))
    light = 60 * random.uniform(0.7, 1.3, (*shape[:2], 10**4))[..., tiles] - (y + x) / 2
    light += random.normal(0, draw(st.sampled_from([0, 1, 8])), shape)
    light *= random.random(shape) < draw(st.sampled_from([1, 1, 0.9, 0.2, 0]))
    options = {
        "model": draw(st.sampled_from(["gain", "offset"])),
        "dark": draw(st.sampled_from([0, 0, 20.5, 50.5])),
        "reach": draw(st.sampled_from([None, None, 3, np.inf])),
        "spacing": draw(st.sampled_from([None, (1, 2)])),
    }
    image = light.clip(0, 120).astype(draw(st.sampled_from(dtypes)))
    return Case(image, tiles, tuple(draw(st.permutations(range(4)))), options)


@each_edit
@per_edit
@given(case=cases(), layout=st.sampled_from(list(LAYOUTS)))
def test_memory_layout_does_not_matter_and_inputs_are_not_changed(name, case, layout):
    handed = []

    def odd(array):
        handed.append((LAYOUTS[layout](array.copy()), array))
        return handed[-1][0]

    assert_alike(case(name, odd), case(name))
    for after, before in handed:
        np.testing.assert_array_equal(after, before)


@pytest.mark.parametrize("name", ["seams", "deflicker"])
@per_edit
@given(case=cases(), extreme=st.booleans())
def test_an_idle_edit_returns_every_bit(name, case, extreme):
    plane = case.image[:1]
    if extreme and plane.dtype.kind in "iu":
        plane = np.iinfo(plane.dtype).max - plane
    elif extreme and plane.dtype.kind == "f":
        plane.flat[::3] = np.resize([-0.0, np.nan, np.inf, -7], plane.flat[::3].size)
    case = replace(case, image=plane.repeat(len(case.image), 0), tiles=case.tiles > 0)
    assert case(name).tobytes() == case.image.tobytes()


@per_edit
@given(case=cases())
def test_the_background_comes_back_bit_for_bit(case):
    empty = case.tiles == 0
    assert case("seams")[..., empty].tobytes() == case.image[..., empty].tobytes()


@each_edit
@per_edit
@given(
    case=cases(["f2", "f4", "f8"]),
    bad=st.sampled_from([np.nan, np.inf, -np.inf]),
    every=st.sampled_from([1, 2, 7, 10**4]),
)
def test_missing_values_stay_and_do_not_spread(name, case, bad, every):
    case.image.flat[::every] = bad
    result, missing = case(name), ~np.isfinite(case.image)
    np.testing.assert_array_equal(result[missing], case.image[missing])
    assert np.isfinite(result[~missing]).all()


@each_edit
@per_edit
@given(case=cases(["f8"]), unit=st.sampled_from([2.0**-30, 2.0**30]))
def test_the_unit_of_intensity_does_not_matter(name, case, unit):
    scaled = replace(case, image=case.image * unit)
    assert_alike(scaled(name, dark=case.options["dark"] * unit) / unit, case(name))


@each_edit
@per_edit
@given(case=cases(["f4"], pitches=(4, 13, 20)))
def test_no_layout_of_tiles_or_zeros_makes_the_result_run_away(name, case):
    assert np.abs(case(name, dark=0)).max() < 4 * 120


@each_edit
@per_edit
@given(case=cases(["u1", "i1"]))
def test_integers_are_rounded_and_saturated(name, case):
    top = np.iinfo(case.image.dtype)
    case = replace(case, image=(case.image * (top.max / 70)).clip(0, top.max).astype(top.dtype))
    exact = replace(case, image=case.image.astype("f4"))(name)
    assert np.abs(case(name) - exact.clip(top.min, top.max)).max() < 0.501


@each_edit
@per_edit
@given(case=cases())
def test_a_batch_equals_its_parts(name, case):
    last = np.s_[-1:, -1:] if name != "deflicker" else np.s_[:, -1:]
    if name != "deflicker":
        case = replace(case, options=case.options | {"shared": False})
    np.testing.assert_array_equal(case(name)[last], replace(case, image=case.image[last])(name))


@each_edit
@per_edit
@given(case=cases(), tracked=st.booleans())
def test_tensors_agree_with_arrays(name, case, tracked):
    def tensor(array):
        return torch.tensor(array.copy(), requires_grad=tracked and array.dtype.kind == "f")

    assert_alike(case(name, tensor), case(name))


@each_edit
@per_edit
@given(case=cases(), chunk=st.sampled_from([19, 30]), limit=st.sampled_from(["128MiB", "12KiB"]))
def test_dask_agrees_with_arrays(name, case, chunk, limit):
    with dask.config.set({"array.chunk-size": limit, "scheduler": "synchronous"}):
        lazy = case(name, lambda array: da.from_array(array, chunk))
    assert_alike(lazy, case(name))
