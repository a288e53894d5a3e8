"""The compiled twins of `solver.matting`. The pixels of a run are the lanes of a vector."""

import functools
import operator
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from napari_gfc.solver.cpu.jit.lanes import SINGLE, Value, constant, where
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.runs import CENTRE, RUN, STENCIL, WINDOW, Floats


def matting_stencils(colours: Floats, firsts: NDArray[np.intp], damping: float) -> Floats:
    """See `solver.matting.matting_stencils`."""
    out = np.empty((len(firsts), len(STENCIL), RUN), np.float32)
    share_out(_stencils(), len(out), out.size, colours, firsts, float(damping), out)
    return out


def stencil_product(
    stencils: Floats, firsts: NDArray[np.intp], plane: Floats, x: Floats | None
) -> Floats:
    """See `solver.matting.stencil_product`."""
    out = np.empty((len(firsts), RUN), np.float32)
    if x is not None:
        _scatter()(x, firsts, plane)
    share_out(_multiply(), len(out), stencils.size, stencils, firsts, plane, out)
    return out


@traced
def _stencils(
    colours: Memory, firsts: Memory, damping: Value, out: Memory, start: Value, stop: Value
) -> None:
    _, height, width = colours.shape
    for run in count(start, stop):
        stencil, pixel = out.row(run), colours + firsts[run]
        for link in range(len(STENCIL)):
            stencil.write(link * RUN, constant(0, SINGLE, RUN), count=RUN)
        for number in count(0, len(WINDOW)):
            y, x = number // 3 - 1, number % 3 - 1

            def colour(at: Memory) -> list[Value]:
                return [at.read(c * height * width, count=RUN).wide() for c in range(3)]

            window = [colour(pixel + ((y + v) * width + x + u)) for v, u in WINDOW]
            mean = [_sum(channel) * (1 / 9) for channel in zip(*window, strict=True)]
            window = [list(map(operator.sub, each, mean)) for each in window]
            own = list(map(operator.sub, colour(pixel), mean))
            gains, whole = _solved(window, damping, own), _sum(mean).finite()
            for (v, u), each in zip(WINDOW, window, strict=True):
                weight = where(whole, (1 + _dot(each, gains)) * (-1 / 9), 0)
                _add(stencil + (CENTRE + 5 * (y + v) + x + u) * RUN, weight)
            _add(stencil + CENTRE * RUN, whole.to(SINGLE))


def _solved(window: list[list[Value]], damping: Value, colour: list[Value]) -> list[Value]:
    """``(Σ + ε)⁻¹ colour``, by Cramer's rule."""
    red, green, blue = zip(*window, strict=True)
    a, d, f = (_dot(each, each) * (1 / 9) + damping for each in (red, green, blue))
    b, c, e = (_dot(*pair) * (1 / 9) for pair in ((red, green), (red, blue), (green, blue)))
    first = d * f - e * e, c * e - b * f, b * e - c * d
    second = first[1], a * f - c * c, b * c - a * e
    third = first[2], second[2], a * d - b * b
    scale = 1 / _dot((a, b, c), first)
    return [_dot(row, colour) * scale for row in (first, second, third)]


@traced
def _scatter(x: Memory, firsts: Memory, plane: Memory) -> None:
    for run in count(0, firsts.shape[0]):
        plane.write(firsts[run], x.read(run * RUN, count=RUN), count=RUN)


@traced
def _multiply(
    stencils: Memory, firsts: Memory, plane: Memory, out: Memory, start: Value, stop: Value
) -> None:
    for run in count(start, stop):
        stencil, pixel = stencils.row(run), plane + firsts[run]
        weights = [stencil.read(link * RUN, count=RUN) for link in range(len(STENCIL))]
        values = [pixel.read(v * plane.shape[1] + u, count=RUN) for v, u in STENCIL]
        out.write(run * RUN, _dot(weights, values), count=RUN)


def _add(run: Memory, lanes: Value) -> None:
    run.write(0, run.read(0, count=RUN) + lanes, count=RUN)


def _dot(first: Sequence[Value], second: Sequence[Value]) -> Value:
    return _sum(map(operator.mul, first, second))


def _sum(values: Iterable[Value]) -> Value:
    return functools.reduce(operator.add, values)
