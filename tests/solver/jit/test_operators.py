"""Traced operators against Python's own, on single numbers and on lanes."""

import itertools
import math
import operator

import numpy as np
import pytest

from napari_gfc.solver.cpu.jit.lanes import INDEX, LANES, where
from napari_gfc.solver.cpu.jit.tracing import count, traced

COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv]
UNARY = [lambda a, _: -a, lambda a, _: abs(a), lambda a, _: a]
OF_INTEGERS = [operator.floordiv, operator.mod, operator.and_, operator.or_]
SAMPLES = {
    "?": [False, True],
    "u1": [0, 1, 7, 128, 255],
    "i1": [-128, -7, -1, 0, 2, 127],
    "u2": [0, 2, 32768, 40000],
    "i2": [-32768, -7, 0, 2, 32767],
    "i4": [-40000, -7, -1, 0, 2, 6],
    "u4": [0, 3, 2**31 + 1],
    "i8": [-(2**31) - 5, -7, -2, 0, 1, 6],
    "f8": [-math.inf, -7.5, 0.0, 1.0, math.nan],
}


def operator_of_two(first, second, *, operation):
    return operation(first, second)


@traced
def apply(first, second, out, *, operations, lanes):
    for i in count(0, first.shape[0], LANES if lanes else 1):
        for row, operation in enumerate(operations):
            if lanes:
                out.row(row).write(i, operation(first.read(i), second.read(i)))
            else:
                out.row(row)[i] = operation(first[i], second[i])


def assert_like_python(operations, pairs, dtypes, lanes):
    pairs = list(itertools.islice(itertools.cycle(pairs), 3 * 16))
    columns = [np.array(*each) for each in zip(zip(*pairs, strict=True), dtypes, strict=True)]
    out = np.zeros((len(operations), len(pairs)))
    apply(operations=tuple(operations), lanes=lanes)(*columns, out)
    np.testing.assert_array_equal(out, [[each(*pair) for pair in pairs] for each in operations])


@pytest.mark.parametrize("lanes", [False, True])
@pytest.mark.parametrize(
    "dtypes",
    [*zip(SAMPLES, SAMPLES, strict=True), ("u1", "i1"), ("u2", "i8"), ("?", "u1"), ("i2", "f8")],
    ids="-".join,
)
def test_operators_on_two_values_are_pythons(dtypes, lanes):
    pairs = [(a, b) for a, b in itertools.product(*map(SAMPLES.get, dtypes)) if b]
    operations = COMPARISONS + ARITHMETIC + UNARY + ([] if "f8" in dtypes else OF_INTEGERS)
    assert_like_python(operations, pairs, dtypes, lanes)


@pytest.mark.parametrize("lanes", [False, True])
@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "i8"])
def test_operators_with_a_python_number_are_pythons(dtype, lanes):
    operations = []
    for number in (2, 3, -4, 300, 2**31, 0.5):
        for each in COMPARISONS + ARITHMETIC + (OF_INTEGERS if number != 0.5 else []):
            operations.append(lambda a, _, each=each, number=number: each(a, number))
            operations.append(lambda a, _, each=each, number=number: each(number, a))
    assert_like_python(operations, [(a, a) for a in SAMPLES[dtype] if a], [dtype] * 2, lanes)


@pytest.mark.parametrize("operation", [operator.floordiv, operator.mod])
@pytest.mark.parametrize("lanes", [False, True])
def test_dividing_an_integer_by_zero_raises(operation, lanes):
    numbers = np.arange(LANES)[::-1].copy()
    with pytest.raises(ZeroDivisionError, match="apply divided"):
        apply(operations=(operation,), lanes=lanes)(numbers, numbers, np.zeros((1, LANES)))


def test_the_lowest_integer_divided_by_minus_one_wraps_as_in_numpy():
    assert traced(operator_of_two)(operation=operator.floordiv)(-(2**63), -1) == -(2**63)
    assert traced(operator_of_two)(operation=operator.mod)(-(2**63), -1) == 0


def test_narrow_lanes_do_not_cut_a_wider_number_short():
    loop = traced(lambda pixels, number: (pixels.read() + number).sum())()
    assert loop(np.full(LANES, 200, "u1"), -1000) == -800 * LANES


def test_conversions_keep_their_value():
    assert traced(lambda number: number.to(INDEX))()(-3e12 - 0.5) == -3e12
    assert traced(lambda number: where(number > 0, 0.5, 1))()(1) == 0.5


@pytest.mark.parametrize("dtype", ["i1", "i2", "u4"])
def test_masked_lanes_keep_their_sign(dtype):
    @traced
    def copy(values, out, same):
        lanes = values.read(0, out.read() > 0, beyond=SAMPLES[dtype][-1])
        out.write(0, lanes)
        same.write(0, lanes)

    values, out = np.resize(np.array(SAMPLES[dtype], dtype), LANES), np.arange(LANES) % 2.0
    expected = np.where(out, values, SAMPLES[dtype][-1])
    copy()(values, out, same := np.zeros_like(values))
    np.testing.assert_array_equal([out, same], [expected] * 2)
