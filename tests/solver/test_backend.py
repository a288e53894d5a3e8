"""When a compiled twin runs in place of its definition."""

import itertools

import dask.array as da
import numpy as np
import pytest
import torch

from napari_gfc.arrays.convert import copy_pixels
from napari_gfc.solver import backend, cpu


def test_a_twin_runs_only_on_what_it_can_take(monkeypatch):
    @backend.compiled_twin
    def double(values, *, declines=False):
        return "definition"

    def twin(values, *, declines=False):
        return NotImplemented if declines else "twin"

    monkeypatch.setattr(cpu, "double", twin, raising=False)
    assert double(torch.ones(2)) == double(np.ones(2)) == "twin"
    assert double(torch.ones(2), declines=True) == "definition"
    for values in (torch.ones(2, requires_grad=True), torch.ones(2, device="meta"), da.ones(2)):
        assert double(values) == double(values=values) == "definition"


def test_it_says_why_loops_are_not_compiled(monkeypatch):
    assert backend.why_not_compiled() is None
    monkeypatch.setattr(backend, "_twins", None)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert "switched off" in backend.why_not_compiled()


@pytest.mark.parametrize("shape", [(2, 70, 45), (1, 700, 650)], ids=str)
def test_pixels_are_copied_between_any_orders_in_memory(shape, random):
    values = random.random(shape)
    for order, other in itertools.product(["C", "F"], repeat=2):
        out = np.zeros(shape, "f4", other)
        copy_pixels(values.copy(order), out)
        np.testing.assert_array_equal(out, values.astype("f4"))
