"""The door to the compiled back end, and life without numba."""

import itertools
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import torch

import napari_gfc as gfc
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


@pytest.mark.parametrize(
    ("attribute", "value", "reason"),
    [("__version__", "1.0.0", "newer than"), ("config.DISABLE_JIT", 1, "switched off")],
)
def test_it_says_why_loops_are_not_compiled(attribute, value, reason, monkeypatch):
    assert backend.why_not_compiled() is None
    monkeypatch.setattr(backend, "_load", backend._load.__wrapped__)
    monkeypatch.setattr(f"numba.{attribute}", value)
    assert reason in backend.why_not_compiled()


WITHOUT_NUMBA = """
import sys
sys.modules["numba"] = sys.modules["llvmlite"] = None
import numpy as np, napari_gfc as gfc
from napari_gfc.solver.backend import why_not_compiled
image = np.load(sys.argv[1])
np.save(sys.argv[1], [gfc.threshold_gradient(image, 0.5), gfc.blend(image, image[9:30, 5:40])])
print(why_not_compiled())
"""


@pytest.mark.subprocess
def test_edits_give_the_same_without_numba(tmp_path, random):
    image, file = random.integers(0, 256, (40, 51, 3), np.uint8), tmp_path / "image.npy"
    np.save(file, image)
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_NUMBA, file], text=True)
    assert "numba could not be loaded" in printed
    expected = gfc.threshold_gradient(image, 0.5), gfc.blend(image, image[9:30, 5:40])
    np.testing.assert_allclose(np.load(file), np.int16(expected), atol=1)


@pytest.mark.parametrize("shape", [(2, 70, 45), (1, 700, 650)], ids=str)
def test_pixels_are_copied_between_any_orders_in_memory(shape, random):
    values = random.random(shape)
    for order, other in itertools.product(["C", "F"], repeat=2):
        out = np.zeros(shape, "f4", other)
        copy_pixels(values.copy(order), out)
        np.testing.assert_array_equal(out, values.astype("f4"))
