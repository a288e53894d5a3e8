"""Conjugate gradients with a multigrid of splines, for a sparse biharmonic system on pixels.

An equation of the fourth order needs corrections that bend smoothly: a constant on each coarse
cell, as in `solver.multigrid`, would have a far larger energy than the error that it stands for.
So each coarse cell is a quadratic B-spline, which along an axis is (1, 3, 3, 1) / 4 of the finer
ones. With that interpolation ``P``, cut off outside the unknown pixels, the coarse matrix is
``Pᵀ A P``. It spans five cells along each axis on every level, and knows the mask's outline,
missing pixels and the image's border from ``A``. Time and memory follow the number of unknowns.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.parts import Indices
from napari_gfc.solver.relaxation import Floats, Matrix, gauss_seidel, sparse_product

MAX_STEPS = 1000
_MAX_DENSE_CELLS = 300  # A matrix this small is inverted.
_MAX_CHANNELS = 4  # So many are solved side by side, in about the time of one.
_SPLINE_WIDTH = 4  # Cells. An axis that is no longer would not shrink.
_SWEEPS = 2
_MIN_COARSENING = 2.5  # Times fewer cells, for a level to be visited twice. That bounds the work.
_RIDGE = 1e-10  # Of the coarsest diagonal. Splines that the mask cuts off can be dependent.


class _Level(NamedTuple):
    matrix: Matrix
    restrictions: list[Matrix]
    """One for each axis that is halved."""
    interpolations: list[Matrix]


def solve_biharmonic(
    matrix: sparse.csr_array,
    right_sides: Floats,
    positions: Sequence[Indices],
    shape: Sequence[int],
    spacing: Sequence[float],
    tolerances: tuple[float, float],
) -> Floats:
    """Solve for ``(channels, unknowns)``, which are the pixels at `positions` in an image.

    It stops when the estimated error is within either of the `tolerances`: the first is absolute,
    and the second a share of the solution.
    """
    cycle = _Cycle(matrix, positions, shape, spacing)
    groups = np.array_split(right_sides, math.ceil(len(right_sides) / _MAX_CHANNELS))
    return np.concatenate([cycle.solve(group.T.copy(), *tolerances).T for group in groups])


class _Cycle:
    """A matrix and its ever coarser versions."""

    def __init__(
        self,
        matrix: sparse.csr_array,
        positions: Sequence[Indices],
        shape: Sequence[int],
        spacing: Sequence[float],
    ) -> None:
        borders = [(p.min() == 0, p.max() == n - 1) for p, n in zip(positions, shape, strict=True)]
        cells, steps = [each - each.min() for each in positions], list(spacing)
        matrix.sort_indices()
        self._finest, self._levels = Matrix.of(matrix), list[_Level]()
        while len(cells[0]) > _MAX_DENSE_CELLS and (axes := _axes_to_halve(cells, steps)):
            level = _Level(Matrix.of(matrix), [], [])
            for axis in axes:
                checkpoint()
                interpolation, cells = _halved(cells, axis, borders[axis])
                restriction = interpolation.T.tocsr()
                matrix, steps[axis] = restriction @ (matrix @ interpolation), 2 * steps[axis]
                level.restrictions.append(Matrix.of(restriction))
                level.interpolations.insert(0, Matrix.of(interpolation))
            matrix = matrix.T.tocsr()  # It is symmetric, and this sorts its rows quickly.
            self._levels.append(level)
        inverse = np.linalg.inv(matrix.toarray() + np.diag(_RIDGE * matrix.diagonal()))
        self._inverse = (inverse + inverse.T) / 2

    def solve(self, residual: Floats, absolute: float, relative: float) -> Floats:
        """The solution for ``(unknowns, channels)``, which is overwritten."""
        scale = max(_largest(residual), np.finfo(float).tiny)  # Squares must fit.
        residual /= scale
        x, direction = np.zeros_like(residual), self._approximate(residual, 0)
        energy = _dot(residual, direction)
        for _ in range(MAX_STEPS):
            checkpoint()
            product = sparse_product(self._finest, direction)
            step = _ratio(energy, _dot(direction, product))
            moved = direction * step
            x += moved
            if _largest(moved) <= max(absolute / scale, relative * _largest(x)):
                return x * scale
            residual -= product * step
            error = self._approximate(residual, 0)
            previous, energy = energy, _dot(residual, error)
            direction = error + direction * _ratio(energy, previous)
        raise RuntimeError(f"the curved fill did not converge in {MAX_STEPS} steps")

    def _approximate(self, b: Floats, depth: int, x: Floats | None = None) -> Floats:
        """Smooth, correct by the next level, and smooth in the opposite order. Overwrites `x`."""
        if depth == len(self._levels):
            return self._inverse @ b
        matrix, restrictions, interpolations = self._levels[depth]
        x = np.zeros_like(b) if x is None else x
        for _ in range(_SWEEPS):
            gauss_seidel(matrix, x, b, backwards=False)
        residual = b - sparse_product(matrix, x)
        for restriction in restrictions:
            residual = sparse_product(restriction, residual)
        correction = self._approximate(residual, depth + 1)
        if _MIN_COARSENING * len(residual) <= len(b):
            correction = self._approximate(residual, depth + 1, correction)
        for interpolation in interpolations:
            correction = sparse_product(interpolation, correction)
        x += correction
        for _ in range(_SWEEPS):
            gauss_seidel(matrix, x, b, backwards=True)
        return x


def _axes_to_halve(cells: Sequence[Indices], steps: Sequence[float]) -> list[int]:
    """Sweeps smooth the error only along the finest axes, so only those may be halved."""
    long = [axis for axis, each in enumerate(cells) if each.max() >= _SPLINE_WIDTH]
    return [axis for axis in long if steps[axis] <= math.sqrt(2) * min(steps[n] for n in long)]


def _halved(
    cells: Sequence[Indices], axis: int, borders: tuple[bool, bool]
) -> tuple[sparse.csr_array, list[Indices]]:
    """The interpolation along one axis, and the positions of the coarse cells, from 0 on."""
    near = cells[axis] >> 1
    far = near + 2 * (cells[axis] & 1) - 1
    # At the image's border a spline is mirrored, as the Laplacian is.
    far = far.clip(0 if borders[0] else -1, near.max() + (not borders[1]))
    pairs = np.stack([near, far], 1) - min(far.min(), 0)
    places = [pairs if n == axis else each[:, None] for n, each in enumerate(cells)]
    shape = [each.max() + 1 for each in places]
    flat, used = np.ravel_multi_index(places, shape).ravel(), np.zeros(math.prod(shape), bool)
    used[flat] = True
    coarse = np.flatnonzero(used)
    numbers = np.empty(len(used), sparse.get_index_dtype(maxval=len(flat)))
    numbers[coarse] = np.arange(len(coarse))
    starts = np.arange(0, len(flat) + 1, 2, dtype=numbers.dtype)
    entries = np.tile([0.75, 0.25], len(near)), numbers[flat], starts
    return sparse.csr_array(entries, (len(near), len(coarse))), [*np.unravel_index(coarse, shape)]


def _dot(first: Floats, second: Floats) -> Floats:
    """For each channel."""
    return (first.T @ second).diagonal()


def _ratio(above: Floats, below: Floats) -> Floats:
    """It is 0 for a channel that is solved exactly."""
    return above / np.where(below == 0, np.inf, below)


def _largest(values: Floats) -> float:
    return max(values.max(), -values.min())
