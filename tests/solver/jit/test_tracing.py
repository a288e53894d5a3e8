"""The loop tracer against NumPy, and what it must refuse instead of getting it wrong."""

import ctypes
import mmap
import sys

import numpy as np
import pytest

from napari_gfc.solver.cpu.jit import checks
from napari_gfc.solver.cpu.jit.compiling import CompileError
from napari_gfc.solver.cpu.jit.lanes import LANES, constant, where
from napari_gfc.solver.cpu.jit.memory import Variable
from napari_gfc.solver.cpu.jit.tracing import count, either, traced, when
from napari_gfc.solver.cpu.rows import Side, across


@traced
def running_sum(values, out):
    total = Variable(values[0] * 0)
    for i in count(0, values.shape[0]):
        total.value += values[i]
        out[i] = total.value
    return total.value


@traced
def branches(values, out):
    for i in count(0, values.shape[0]):
        for positive in either(values[i] > 0):
            out[i] = values[i] / 2 if positive else 1 - values[i]
        with when(i % 3 == 0):
            out[i] = -out[i]


@traced
def rises(values, out, length, *, factor):
    total = Variable(constant(0))
    for window in across(length, reach=1):
        step = window.read(values, Side(0, 1)).wide() - window.read(values)
        window.write(out, where(step > 0, step * factor, 0))
        total.value += window.only(abs(step))
    return total.value.sum()


def test_a_variable_is_carried_round_a_loop(random):
    values, out = random.normal(size=(2, 37))
    assert running_sum()(values, out) == pytest.approx(values.sum())
    np.testing.assert_allclose(out, values.cumsum())


def test_branches_are_taken_when_the_loop_runs(random):
    values, out = random.normal(size=(2, 37))
    branches()(values, out)
    signs = np.where(np.arange(37) % 3, 1, -1)
    np.testing.assert_array_equal(out, np.where(values > 0, values / 2, 1 - values) * signs)


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_lanes_stop_at_the_end_of_a_row_of_any_length(dtype, random):
    for length in range(1, 3 * LANES + 2):
        values, out = random.integers(1, 256, 4 * LANES).astype(dtype), np.full(4 * LANES, -1.0)
        steps = np.diff(values[:length].astype(float), append=0)
        assert rises(factor=3)(values, out, length) == abs(steps).sum()
        np.testing.assert_array_equal(out[:length], 3 * steps.clip(0))
        assert (out[length:] == -1).all()


def fenced(pages):
    """Bytes between two pages that end the process if they are read."""
    whole = np.frombuffer(mmap.mmap(-1, (pages + 2) * mmap.PAGESIZE), np.uint8)
    for fence in (whole, whole[-mmap.PAGESIZE :]):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(fence.ctypes.data), mmap.PAGESIZE, 0) == 0
    return whole[mmap.PAGESIZE : -mmap.PAGESIZE]


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
def test_a_processor_without_masked_loads_stays_off_other_pages(dtype, random, monkeypatch):
    monkeypatch.setattr("napari_gfc.solver.cpu.jit.memory.FEATURES", [])

    def neighbours(values, out):
        for window in across(values.shape[0], reach=1):
            left, right = (window.read(values, Side(0, side), 7).wide() for side in (-1, 1))
            window.write(out, left + 1000 * right)

    loop, room = traced(neighbours)(), fenced(2).view(dtype)
    room[:], middle = random.integers(0, 256, len(room)), len(room) // 2
    for length in range(1, 2 * LANES + 3):
        for start in (0, len(room) - length, middle - length, middle - length // 2, middle):
            values, out = room[start : start + length], np.zeros(length)
            loop(values, out)
            padded = np.pad(values.astype(float), 1, constant_values=7)
            np.testing.assert_array_equal(out, padded[:-2] + 1000 * padded[2:])


def carries_a_sum(values):
    total = 0
    for i in count(0, values.shape[0]):
        total = total + values[i]
        values[i] = total


def carries_a_neighbour(values):
    previous = constant(0)
    for window in across(values.shape[0]):
        here = window.read(values)
        window.write(values, here - previous)
        previous = here


def carries_a_counter(values):
    position = 0
    for _ in count(0, values.shape[0]):
        values[position] = 0
        position += 2


def leaks_from_a_branch(values):
    value = values[0]
    with when(value > 0):
        value = value * 2
    values[1] = value


def leaks_from_a_loop(values):
    totals = [0]
    for i in count(0, values.shape[0]):
        totals[0] += values[i]
    return totals[0]


def branches_in_python(values):
    return 1 if values[0] > 0 else 0


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (carries_a_sum, "carries total .* Variable"),
        (carries_a_neighbour, "carries previous"),
        (carries_a_counter, "carries position"),
        (leaks_from_a_branch, "outside the loop or branch"),
        (leaks_from_a_loop, "outside the loop or branch"),
        (branches_in_python, "not known yet"),
        (lambda values: values[0] // 2, "take integers"),
        (lambda values: values[0] % 2, "take integers"),
        (lambda values: values[0] & 1, "take integers"),
        (lambda values: values[values[0]], "take integers"),
        (lambda values: list(count(0, 2.5)), "take integers"),
        (lambda values: list(count(3, 0, -1)), "must be positive"),
        (lambda values: list(values), "not iterable"),
        (lambda values: values.read(count=3).sum(), "power of two"),
        (lambda values: values.shape[0] + 2**63, "does not fit"),
        (lambda values: setattr(Variable(values.shape[0]), "value", values[0]), "cannot hold"),
        (lambda values: setattr(Variable(values[0] > 0), "value", values.shape[0]), "cannot hold"),
    ],
)
def test_what_would_be_miscompiled_is_refused(body, message, monkeypatch):
    monkeypatch.setattr(checks, "ENABLED", True)
    with pytest.raises(CompileError, match=message):
        traced(body)()(np.ones(4))


def test_strided_arrays_are_refused():
    with pytest.raises(TypeError, match="must be C-contiguous"):
        running_sum()(np.ones(4)[::2], np.ones(2))


@traced
def echo(out, whole, nested, nothing):
    (single, double, truth), (table,), () = nested
    out[0], out[1], out[2], out[3] = whole, single * single, double, where(truth, 7, 8)
    out[4], out[5], out[6] = table.shape[0], table.shape[1], table[4]
    out[7] = float(nothing is None)


def test_every_kind_of_argument_arrives():
    out, table, third = np.zeros(8), np.arange(6, dtype="u2").reshape(2, 3), np.float32(1 / 3)
    table.flags.writeable = False
    echo()(out, -(2**40), ((third, 1 / 3, np.True_), (table,), ()), None)
    assert out.tolist() == [-(2**40), third * third, 1 / 3, 7, 2, 3, 4, 1]


@pytest.mark.parametrize("dtype", [np.dtype(float).newbyteorder(), "u8", "f2"])
def test_arrays_of_other_dtypes_are_refused(dtype):
    with pytest.raises(CompileError, match="cannot take the dtype"):
        running_sum()(np.ones(4, dtype), np.ones(4))


def test_choices_are_told_apart_by_name():
    loop = traced(lambda *, first, second: 10 * first + second)
    assert loop(first=1, second=2)() == 12
    assert loop(second=1, first=2)() == 21
