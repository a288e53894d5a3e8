"""Planes that go together give what they give one by one."""

from unittest import mock

import numpy as np
import pytest
import torch
from devices.stand_in import stand_in
from skimage import data

import napari_gfc as gfc
from napari_gfc import messages
from napari_gfc.chunked import batches, planewise

PHOTOS = np.stack(
    [data.astronaut()[r : r + 40, 170:222] // (1 + r % 3) for r in range(60, 130, 10)]
)
STACKS = {
    "grey": (PHOTOS[..., 1] * np.uint16(9), {}),
    "colour": (PHOTOS, {}),
    "channels": (np.moveaxis(PHOTOS[..., :2], -1, 0).astype("f4"), {"channel_axis": 0}),
}
EDGES, MASK = np.float32(PHOTOS[..., 0] / 255), np.pad(np.ones((20, 30), bool), [(9, 11), (8, 14)])
EDITS = {
    "threshold": lambda v, **o: gfc.threshold_gradient(v, 0.05, **o),
    "coarse threshold": lambda v, **o: gfc.threshold_gradient(v, 0.05, detail=2.5, **o),
    "adaptive threshold": lambda v, **o: gfc.threshold_gradient(v, method="adaptive", **o),
    "published threshold": lambda v, **o: gfc.threshold_gradient(v, method="published", **o),
    "merge": lambda v, **o: gfc.merge_edges(v, EDGES, **o),
    "one edge map": lambda v, **o: gfc.merge_edges(v, EDGES[0], detail=2, **o),
    "published merge": lambda v, **o: gfc.merge_edges(v, EDGES, method="published", detail=2, **o),
    "adaptive merge": lambda v, **o: gfc.merge_edges(v, method="adaptive", **o),
    "cells": lambda v, **o: gfc.merge_edges(v, method="adaptive", detector="cells", detail=2, **o),
    "sharpen": lambda v, **o: gfc.sharpen_edges(v, detector="gradient", **o),
    "compress": gfc.compress_gradient,
    "sparsify": gfc.sparsify_gradient,
    "scale": lambda v, **o: gfc.scale_gradient(v, 2.5, **o),
    "blend": lambda v, **o: gfc.blend(v, v // 2, MASK, offset=(2, -3), extent="image", **o),
    "thin edges": lambda v, **o: gfc.detect_edges(v, detector="learned", thin=True, **o),
}


@pytest.fixture
def sizes(monkeypatch):
    """Batches of up to three planes, and the number of planes in each call of a procedure."""
    seen, run = [], planewise.Planewise._run

    def counted(self, values, *arguments):
        seen.append(len(values) if values.ndim > self.ndim + 1 else 1)
        return run(self, values, *arguments)

    monkeypatch.setattr(planewise.Planewise, "_run", counted)
    monkeypatch.setattr(planewise, "batch_size", lambda *_: 3)
    return seen


@pytest.mark.parametrize("kind", STACKS)
@pytest.mark.parametrize("name", EDITS)
def test_results_do_not_depend_on_the_batch(name, kind, sizes, monkeypatch):
    stack, options = STACKS[kind]
    with messages.listening() as said:
        together = EDITS[name](stack, **options)
    assert sizes == [3, 3, 1]
    monkeypatch.setattr(planewise, "batch_size", lambda *_: 1)
    with messages.listening() as said_singly:
        singly = EDITS[name](stack, **options)
    np.testing.assert_allclose(together, singly, rtol=0, atol=1e-4)
    assert said == said_singly


@pytest.mark.parametrize("name", EDITS)
def test_the_definitions_in_torch_take_batches_too(name, sizes):
    stack = PHOTOS.astype("f4")
    tracked = EDITS[name](torch.tensor(stack, requires_grad=True))
    assert sizes == [3, 3, 1]
    assert (abs(tracked.detach().numpy() - EDITS[name](stack)) < 0.1).mean() > 0.99


MASKED = {
    "masked threshold": lambda v, **o: gfc.threshold_gradient(v, 0.05, mask=MASK, **o),
    "masked blend": lambda v, **o: gfc.blend(v, v[:, ::-1] // 2, MASK, **o),
    "heal": lambda v, **o: gfc.heal(v, MASK, fill="smooth", **o),
}


@pytest.mark.parametrize("name", [name for name in EDITS | MASKED if name != "sharpen"])
def test_a_device_gets_a_stack_in_as_few_operations_as_a_plane(name):
    edit, same = (EDITS | MASKED)[name], PHOTOS[:1].repeat(len(PHOTOS), 0)
    with stand_in() as gpu:
        result = edit(PHOTOS, device=gpu.device)
        gpu.launches.clear()
        edit(same, device=gpu.device)
        together = gpu.launches.total()
        gpu.launches.clear()
        with mock.patch.object(planewise, "batch_size", return_value=1):
            edit(same, device=gpu.device)
    assert 0 < together < 1.5 * gpu.launches.total() / len(PHOTOS)
    assert (
        abs(result - edit(PHOTOS) * 1.0) <= (1 if result.dtype == "u1" else 1e-3)
    ).mean() > 0.995


def test_planes_with_missing_data_or_masks_of_their_own_go_singly(sizes):
    stack = PHOTOS[..., 0].astype("f4")
    stack[4, 5, 6] = np.nan
    gfc.scale_gradient(stack, 2)
    assert sizes == [3, 1, 1, 1, 1]
    sizes.clear()
    gfc.blend(stack[:3], stack[3], EDGES[:3] > 0.2, extent="image")
    assert sizes == [1, 1, 1]


def test_batches_run_along_the_longest_axis_and_cover_every_plane(sizes):
    stack = np.stack([PHOTOS[..., 0], PHOTOS[..., 1]], 1)
    result = gfc.scale_gradient(stack, 0.5, dtype="f4")
    assert sizes == [3, 3, 1] * 2
    means = stack.mean((-2, -1), keepdims=True)
    np.testing.assert_allclose(result, (stack + means) / 2, atol=1e-3)


def test_a_result_that_is_stored_late_is_stored_all_the_same(sizes, monkeypatch):
    expected = gfc.scale_gradient(PHOTOS, 0.5)
    monkeypatch.setattr(planewise, "is_asynchronous", lambda _: True)
    np.testing.assert_array_equal(gfc.scale_gradient(PHOTOS, 0.5), expected)


def test_the_default_device_is_chosen_by_the_whole_stack(monkeypatch):
    asked = []
    monkeypatch.setattr(planewise, "choose_device", lambda *a: asked.append(a[-1]) or planewise.CPU)
    gfc.scale_gradient(PHOTOS, 0.5)
    assert asked == [PHOTOS.size]


def test_a_batch_fits_the_memory_that_a_card_has_free(monkeypatch):
    for name, answer in {
        "mem_get_info": (2**30, 0),
        "memory_reserved": 0,
        "memory_allocated": 0,
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, answer=answer: answer)
    assert 4 <= batches.batch_size((1, 1024, 1024), torch.device("cuda")) <= 8
    assert batches.batch_size((3, 4000, 3000), torch.device("cuda")) == 1
