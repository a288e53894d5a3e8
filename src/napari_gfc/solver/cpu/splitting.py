"""A plane whose width has a large prime factor, solved as two that are fast to transform.

Cutting the links between two columns leaves two planes with free boundaries. What flowed
through those links becomes a source on either side of the cut. In the cosine basis along the
cut, each mode of that flux obeys an equation of its own, so the solution is still exact.
"""

import math
from typing import Any

import numpy as np
import scipy.fft

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.plans import cost, is_fast_length
from napari_gfc.solver.cpu.recursion import Recursion
from napari_gfc.solver.equation import Equation

_MIN_SAMPLES, _MIN_SIDE = 200_000, 128  # Below these, Bluestein's transform costs less.


def split_widths(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The widths of the two planes, or nothing if it is better left whole."""
    small = math.prod(shape) < _MIN_SAMPLES or min(shape) < _MIN_SIDE
    if len(shape) != 2 or small or is_fast_length(shape[1]):
        return ()
    width = shape[1]
    lefts = filter(is_fast_length, range(width - 1, width // 2, -1))
    left = min(lefts, key=lambda left: cost(left) + cost(width - left))
    return left, width - left


class SplitRecursion:
    """A `Recursion` on the spectra of both planes, side by side, which also solves for the flux."""

    def __init__(self, equation: Equation, widths: tuple[int, ...], dtype: Any) -> None:
        (rows, _), (left, right) = equation.shape, widths
        self._widths = widths
        parts = [equation._replace(shape=(rows, width)) for width in widths]
        across = np.concatenate([part.eigenvalues(1) for part in parts])
        self._recursion = Recursion(rows, equation.spacing[0], across + equation.pull, dtype)
        # What a unit of flux adds to each mode, and each mode to the jump over the cut. The
        # two constant modes would be singular, so `__call__` solves for them with the flux.
        at_start = [np.cos(part.angles(1) / 2) for part in parts]
        self._sources = np.concatenate([-at_start[0] * (-1) ** np.arange(left), at_start[1]])
        self._sources[[0, left]] = 0
        self._jumps = self._sources * np.repeat([2 / left, 2 / right], widths)
        self._decay = equation.eigenvalues(0) + equation.pull
        shares, across = self._sources * self._jumps, np.where(self._sources, across, 1)
        self._resistance = equation.spacing[1] ** 2 + np.array(
            [(shares / (across + decay)).sum() for decay in self._decay]
        )
        self.nbytes = self._recursion.nbytes + 2 * (self._jumps.nbytes + self._decay.nbytes)

    def __call__(self, planes: HostArray, *, centred: bool) -> None:
        """See `Recursion.__call__`."""
        with np.errstate(invalid="ignore", over="ignore"):  # A NaN is reported by the caller.
            self._solve(planes, centred)

    def _solve(self, planes: HostArray, centred: bool) -> None:
        (left, right), decay = self._widths, self._decay
        lines = self._recursion.project(planes, self._jumps), planes[..., 0], planes[..., left]
        jump, on_left, on_right = scipy.fft.dct(np.stack(lines))
        flux = (decay * jump + on_left / left - on_right / right) / (
            decay * self._resistance + (1 / left + 1 / right)
        )
        step = flux * self._resistance - jump  # From the left plane's mean to the right one's.
        mean = (on_left + on_right) / np.where(decay, decay * -(left + right), np.inf)
        if centred:
            mean[:, 0] *= 0  # Unlike assigning, this keeps a NaN.
        flux, step, mean = scipy.fft.idct(np.stack([flux, step, mean]))
        self._recursion.solve(planes, (flux, self._sources))
        shift = step * (left * right / (left + right))
        planes[..., 0], planes[..., left] = left * mean - shift, right * mean + shift
