"""The check of every index, and those of what the compiler assumes."""

import os
import subprocess
import sys

import numpy as np
import pytest

import napari_gfc as gfc
from napari_gfc.solver.cpu.jit import arguments, checks, team
from napari_gfc.solver.cpu.jit.lanes import LANES, lane_numbers
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.cpu.strided import Strided, rows_of

LENGTH = 40


@pytest.fixture(autouse=True)
def checking(monkeypatch):
    monkeypatch.setattr(checks, "ENABLED", True)


def middle():
    return (lane_numbers() >= 2) & (lane_numbers() < 5)


@pytest.mark.parametrize(
    ("access", "first", "last"),
    [
        (lambda array, i: array[i], 0, LENGTH - 1),
        (lambda array, i: array.__setitem__(i, 1), 0, LENGTH - 1),
        (lambda array, i: (array + 3)[i], -3, LENGTH - 4),
        (lambda array, i: array.row(i)[0], 0, LENGTH // 4 - 1),
        (lambda array, i: array.shared_read(i), 0, LENGTH - 1),
        (lambda array, i: array.read(i).sum(), 0, LENGTH - LANES),
        (lambda array, i: array.write(i, 1), 0, LENGTH - LANES),
        (lambda array, i: array.read(i, middle()).sum(), -2, LENGTH - 5),
        (lambda array, i: array.write(i, 1, middle()), -2, LENGTH - 5),
        (lambda _, i: Memory.scratch(7).__setitem__(i, 1), 0, 6),
    ],
)
def test_an_access_raises_from_the_first_index_outside(access, first, last):
    loop, padded = traced(access)(), np.zeros(LENGTH + 2, np.int64)
    array = padded[1:-1].reshape(-1, 4)
    for inside, outside in (first, first - 1), (last, last + 1):
        loop(array, inside)
        with pytest.raises(IndexError, match="outside an array"):
            loop(array, outside)
    assert padded[0] == padded[-1] == 0


def test_lanes_that_are_all_masked_may_lie_anywhere():
    loop = traced(lambda array, i: array.read(i, lane_numbers() < 0, beyond=1).sum())()
    assert loop(np.zeros(3), 1000) == LANES


def test_a_strided_plane_ends_at_its_last_sample():
    pixels = np.arange(5 * 6 * 4, dtype="u1").reshape(5, 6, 4)
    plane = np.moveaxis(pixels[1:4, :5, :3], -1, 0)
    loop = traced(lambda given, i: Strided.of(given, 3, 4).first[i])()
    last = int(plane[-1, -1, -1] - plane[0, 0, 0])
    assert loop(rows_of(plane).describe(plane), last) == plane[-1, -1, -1]
    with pytest.raises(IndexError):
        loop(rows_of(plane).describe(plane), last + 1)


@pytest.mark.parametrize("failing", [0, 1, 3])
def test_an_error_in_any_share_reaches_the_caller(failing, plan_for_threads):
    @traced
    def fill(out, start, stop):
        for i in count(start, stop):
            out[i] = 1
        return -1e308

    plan_for_threads(2)
    calls = [(0, 5 if share == failing else 4) for share in range(4)]
    with pytest.raises(IndexError, match="fill read or wrote"):
        team.Schedule([calls[:2], calls[2:]]).run(fill(), np.zeros(4))


@pytest.mark.parametrize("field", ["_DATA", "_NDIM"])
def test_another_layout_of_arrays_is_noticed(field, monkeypatch):
    monkeypatch.setattr(arguments, field, 0)
    with pytest.raises(ImportError, match="lays out its arrays"):
        arguments.check_array_layout()


EDITS = """[
    gfc.threshold_gradient(image, 0.5, dtype="f4"),
    gfc.blend(image, image[::-1], image[..., 0] > 20, dtype="f4"),
    gfc.merge_edges(image, image[..., 0] / 255, dtype="f4"),
]"""
UNCHECKED = f"""
import sys, numpy as np, napari_gfc as gfc
from napari_gfc.solver.cpu.jit import checks
assert not checks.ENABLED
image = np.load(sys.argv[1])
np.save(sys.argv[1], {EDITS})
"""


@pytest.mark.subprocess
def test_the_unchecked_loops_that_users_run_give_the_same(tmp_path, random):
    image, file = random.integers(0, 256, (400, 501, 3), np.uint8), tmp_path / "image.npy"
    np.save(file, image)
    variables = {name: value for name, value in os.environ.items() if "CHECK_LOOPS" not in name}
    subprocess.run([sys.executable, "-Werror", "-c", UNCHECKED, file], env=variables, check=True)
    np.testing.assert_allclose(np.load(file), eval(EDITS, {"gfc": gfc, "image": image}), atol=0.05)
