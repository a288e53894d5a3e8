"""The fill "curved": the surface that bends least, and so continues the slopes around a hole.

It minimises ``Σ (Δu)²``, and so solves the biharmonic equation ``Δ²u = 0`` inside the mask. Write
the Laplacian, at every pixel where it involves an unknown, as ``L x + c``, where ``x`` holds the
unknowns and ``c`` comes from the known pixels. Then ``LᵀL x = −Lᵀc``. Links to missing pixels, and
over the image's border, are left out of the Laplacian.

Only those pixels are ever read. Specks and scratches give a narrow band matrix, which is factorised
once for all channels. A wide hole takes conjugate gradients, preconditioned by two solves of
Poisson's equation. The sparse algebra runs on the CPU, in float64.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from napari_gfc.retouching.fills import NoSurroundingsError, grown, hole_depth
from napari_gfc.retouching.specks import stencils
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.linear import symmetric
from napari_gfc.solver.masked import solve_inside
from napari_gfc.solver.parts import Indices

Floats = NDArray[np.float64]

# A banded factorisation is used up to this bandwidth and size. Beyond, conjugate gradients are.
_MAX_BANDWIDTH = 400
_MAX_BAND_ENTRIES = 2**23
_BATCH_ENTRIES = 2**18  # Small holes are factorised together, about this many entries at a time.
_MAX_UNPRECONDITIONED_DEPTH = 8  # Pixels. In so shallow a hole, preconditioning does not pay.
_MAX_ITERATIONS = 1500
_TOLERANCE = 1e-8  # Of the residual, relative to the right side.
# Added to the diagonal, relative to it and absolutely, so that a hole with no rim has a solution.
_RELATIVE_RIDGE, _ABSOLUTE_RIDGE = 1e-13, 1e-100


def curved_fill(values: Tensor, inside: Tensor, spacing: Sequence[float]) -> Tensor:
    """Fill ``(channels, *solved)`` where the boolean ``solved`` image `inside` is true."""
    shape, flat = tuple(inside.shape), values.flatten(1)
    unknown = np.flatnonzero(inside.cpu().numpy())
    rows = np.sort(stencils(unknown, shape), axis=None, kind="stable")  # It merges sorted runs.
    around = stencils(rows[np.diff(rows, prepend=-1) > 0], shape)
    columns = np.searchsorted(unknown, around).clip(max=len(unknown) - 1)
    is_unknown = unknown[columns] == around
    samples = flat[:, torch.from_numpy(around)].cpu().double()
    is_known = samples.isfinite().all(0) & ~torch.from_numpy(is_unknown)
    if not is_known.any():
        raise NoSurroundingsError

    present = is_unknown | is_known.numpy()
    weights = np.repeat(np.power(spacing, -2.0), 2)[:, None] * (present[1:] & present[0])
    weights = np.vstack([-weights.sum(0), weights])
    entries = weights[is_unknown], (is_unknown.nonzero()[1], columns[is_unknown])
    laplacian = sparse.csr_array(entries, shape=(around.shape[1], len(unknown)))
    # Subtracting the mean keeps a constant exact, and gives a level to a hole that has no rim.
    level = torch.where(is_known, samples, 0).sum((1, 2), keepdim=True) / is_known.sum()
    constant = (torch.where(is_known, samples - level, 0) * torch.from_numpy(weights)).sum(1)
    factors, (row, column) = torch.from_numpy(entries[0]), map(torch.from_numpy, entries[1])
    right_side = constant.new_zeros((len(flat), len(unknown)))
    right_side = right_side.index_add(1, column, constant[:, row] * -factors)

    def missing(box: tuple[slice, ...]) -> Tensor:
        return ~values[(slice(None), *box)].isfinite().all(0).cpu()

    def solve(right_sides: Tensor) -> Tensor:
        matrix = (laplacian.T @ laplacian).T.tocsr()  # It is symmetric, and this way needs no copy.
        result = right_sides.numpy().copy()
        for part, block, band in _independent_systems(matrix):
            if band is None:
                positions = np.unravel_index(unknown[part], shape)
                result[:, part] = _solve_iteratively(
                    block, result[:, part], positions, missing, spacing
                )
            else:
                result[:, part] = _solve_banded(block, result[:, part], band)
        return torch.from_numpy(result)

    filling = (symmetric(right_side, solve) + level[..., 0]).to(values.dtype).to(values.device)
    return flat.index_copy(1, torch.from_numpy(unknown).to(flat.device), filling).view(values.shape)


def _independent_systems(
    matrix: sparse.csr_array,
) -> list[tuple[Indices, sparse.csr_array, int | None]]:
    """Split into independent systems: their unknowns, their matrix, and its band if narrow."""
    ridge = _RELATIVE_RIDGE * matrix.diagonal() + _ABSOLUTE_RIDGE
    matrix = matrix + sparse.diags_array(ridge, format="csr")
    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    numbers, ranks = np.arange(len(order)), np.empty_like(order)
    matrix, ranks[order] = matrix[order], numbers
    columns = ranks.take(matrix.indices)
    lowest = np.minimum.reduceat(columns, matrix.indptr[:-1])
    # The order keeps each hole together: one starts where no later row reaches further back.
    starts = np.flatnonzero(np.minimum.accumulate(lowest[::-1])[::-1] == numbers)
    bands = np.maximum.reduceat(numbers - lowest, starts)
    entries = (bands + 1) * np.diff(starts, append=len(order))
    # Consecutive small holes share a batch. A large one starts a batch, and so does the next.
    large = entries > _BATCH_ENTRIES // 2
    batches = np.cumsum(entries) // _BATCH_ENTRIES + np.cumsum(large | np.roll(large, 1))
    firsts = np.flatnonzero(np.diff(batches, prepend=-1))
    spans = itertools.starmap(slice, itertools.pairwise([*starts[firsts], len(order)]))
    blocks = []
    for span, band in zip(spans, np.maximum.reduceat(bands, firsts).tolist(), strict=True):
        narrow = band <= _MAX_BANDWIDTH and band * len(order[span]) <= _MAX_BAND_ENTRIES
        rows, size = matrix.indptr[span.start : span.stop + 1], len(order[span])
        own = slice(rows[0], rows[-1])
        parts = matrix.data[own], columns[own] - int(span.start), rows - rows[0]
        blocks.append(
            (order[span], sparse.csr_array(parts, (size, size)), band if narrow else None)
        )
    return blocks


def _solve_banded(matrix: sparse.csr_array, right_sides: Floats, band: int) -> Floats:
    """Solve by a banded Cholesky factorisation."""
    rows, columns = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices
    banded = np.zeros((matrix.shape[0], band + 1))
    banded.ravel()[np.minimum(rows, columns) * band + np.maximum(rows, columns)] = matrix.data
    factor = linalg.cholesky_banded(banded.T, overwrite_ab=True, lower=True, check_finite=False)
    return linalg.cho_solve_banded((factor, True), right_sides.T, check_finite=False).T


def _solve_iteratively(
    matrix: sparse.csr_array,
    right_sides: Floats,
    positions: Sequence[Indices],
    missing: Callable[[tuple[slice, ...]], Tensor],
    spacing: Sequence[float],
) -> Floats:
    """Solve by conjugate gradients, for the pixels at `positions`."""
    box = grown([slice(each.min(), each.max() + 1) for each in positions], 1)
    free = missing(box)
    hole = np.zeros(free.shape, bool)
    where = tuple(each - side.start for each, side in zip(positions, box, strict=True))
    hole[where] = True
    free, equation = free | torch.from_numpy(hole), Equation(hole.shape, tuple(spacing))

    def precondition(residual: Floats) -> Floats:
        for _ in range(2):
            plane = np.zeros(hole.shape)
            plane[where] = residual
            residual = solve_inside(torch.from_numpy(plane)[None], free, equation)[0].numpy()[where]
        return residual

    attempts = [LinearOperator(matrix.shape, precondition, dtype=float)]
    if hole_depth(hole) <= _MAX_UNPRECONDITIONED_DEPTH:
        attempts.insert(0, None)

    def solve(right_side: Floats) -> Floats:
        for preconditioner in attempts:
            solution, failed = cg(
                matrix, right_side, rtol=_TOLERANCE, maxiter=_MAX_ITERATIONS, M=preconditioner
            )
            if not failed:
                return solution
        raise RuntimeError(f"the curved fill did not converge in {_MAX_ITERATIONS} steps")

    return np.stack([solve(each) for each in right_sides])
