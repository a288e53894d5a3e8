"""The half that all repairs share, tried with a repair whose correction is known."""

import json
from typing import Annotated

import dask
import dask.array as da
import numpy as np
import pytest
import torch

from napari_gfc.catalogue.parameters import Switch
from napari_gfc.messages import listening
from napari_gfc.pipeline import options
from napari_gfc.pipeline.job import Job
from napari_gfc.repairs.correction import Estimate, Rendering
from napari_gfc.repairs.declaring import repair

STACK = np.random.default_rng(0).uniform(10, 200, (3, 40, 50)).astype(np.float32)
GAIN = 1 + np.arange(3)[:, None, None] + np.arange(50) / 64


@repair(repair="ramp", suffix="ramped", ignores_fill=True)
def ramp(
    job: Job, *, same: Annotated[bool, Switch("Same")] = False, mask: options.Mask = None
) -> Estimate:
    """Multiply by a ramp, which is higher in each plane, and add 5.

    Parameters
    ----------
    same : bool
        Give every plane the first one's.
    """

    def work(box, _, level):
        return level + np.arange(box[1].start, box[1].stop) / 64, 5.0

    def rendering(index, plane):
        return Rendering(work, (plane.values,), (1 if same else 1 + sum(index),))

    found = {"summary": "A ramp.", "dark": np.array([np.nan]), "angle": np.float32(0.1)}
    return Estimate(rendering, lambda: found, mask=job.place("mask", mask), shared=same)


@pytest.fixture(params=["numpy", "tensor", "planes", "tiles"])
def kind(request):
    with dask.config.set({"array.chunk-size": "2KiB" if request.param == "tiles" else "128MiB"}):
        kinds = {"numpy": np.asarray, "tensor": torch.tensor}
        yield kinds.get(request.param, lambda values: da.from_array(values, 16))


def test_both_halves_give_the_known_correction(kind):
    found, result = ramp.find(kind(STACK)), np.asarray(ramp(kind(STACK)))
    assert np.allclose(result, GAIN * STACK + 5)
    assert found.gain.dtype == found.offset.dtype == np.float32
    assert np.array_equal(np.asarray(found.gain) * STACK + np.asarray(found.offset), result)


def test_a_correction_has_length_one_where_it_does_not_change():
    found = ramp.find(STACK)
    assert (found.gain.shape, found.offset.shape) == ((3, 1, 50), (1, 1, 1))
    assert ramp.find(STACK.T, axes=(1, 0), channel_axis=None).gain.shape == (50, 1, 3)


def test_a_shared_correction_is_one_plane(kind):
    assert len(ramp.find(kind(STACK), same=True).gain) == 1


def test_nothing_changes_outside_a_mask_that_differs_between_planes(kind):
    mask = np.zeros(STACK.shape, bool)
    mask[0, 5:9, 1:30] = mask[2, 20:30, 25:40] = True
    expected = np.where(mask, GAIN * STACK + 5, STACK)
    found = ramp.find(kind(STACK), mask=mask)
    assert np.allclose(ramp(kind(STACK), mask=mask), expected)
    assert np.allclose(np.asarray(found.gain) * STACK + np.asarray(found.offset), expected)


def test_an_empty_mask_gives_an_idle_correction():
    found = ramp.find(STACK, mask=False)
    assert (found.gain.item(), found.offset.item()) == (1, 0)
    with pytest.warns(UserWarning, match="mask is empty"):
        assert np.array_equal(ramp(STACK, mask=False), STACK)


def test_missing_pixels_stay_but_leave_no_hole_in_the_correction():
    holed = STACK.copy()
    holed[1, :10, :10], holed[2, 3, 3] = 0, np.nan
    expected = np.where(holed > 0, GAIN * STACK + 5, holed)
    assert np.allclose(ramp(holed), expected, equal_nan=True)
    assert np.allclose(ramp.find(holed).gain, GAIN)


def test_alpha_has_a_gain_of_one():
    rgba = np.dstack([*STACK, np.ones((40, 50), np.float32)])
    found = ramp.find(rgba)
    assert np.array_equal(found.gain * rgba + found.offset, ramp(rgba))


def test_what_was_found_is_plain_and_is_reported():
    with listening() as heard:
        found = ramp.find(STACK).found
    assert heard == ["A ramp."]
    assert (
        json.dumps(found)
        == '{"repair": "ramp", "summary": "A ramp.", "dark": [null], "angle": 0.1}'
    )


def test_to_autograd_the_correction_is_a_constant():
    stack = torch.tensor(STACK, requires_grad=True)
    ramp(stack).sum().backward()
    assert np.allclose(stack.grad, GAIN)
