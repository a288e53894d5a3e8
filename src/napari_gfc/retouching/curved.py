"""The fill "curved": the surface that bends least, and so continues the slopes around a hole.

It minimises ``Σ (Δu)²``, and so solves the biharmonic equation ``Δ²u = 0`` inside the mask. Write
the Laplacian, at every pixel where it involves an unknown, as ``L x + c``, where ``x`` holds the
unknowns and ``c`` comes from the known pixels. Then ``LᵀL x = −Lᵀc``. Links to missing pixels, and
over the image's border, are left out of the Laplacian.

Beside a steep edge that surface would swing far past it, as a dark blotch beside a bright bead. So
each hole's fill is clamped to the range of the known pixels in its own equations.

Only those pixels are ever read. Specks and scratches give a narrow band matrix, which is factorised
once for all channels. A wide hole takes the multigrid of `solver.biharmonic`.
The sparse algebra runs on the CPU, in float64.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.sparse import csgraph
from torch import Tensor

from napari_gfc.retouching.fills import NoSurroundingsError
from napari_gfc.retouching.specks import stencils
from napari_gfc.solver.biharmonic import solve_biharmonic
from napari_gfc.solver.linear import is_tracked, symmetric
from napari_gfc.solver.parts import Indices
from napari_gfc.solver.relaxation import Floats

# A banded factorisation is used up to this bandwidth and size. Beyond, a multigrid is.
_MAX_BANDWIDTH = 250
_MAX_BAND_ENTRIES = 2**23
_BATCH_ENTRIES = 2**18  # Small holes are factorised together, about this many entries at a time.
_TOLERANCE_64, _TOLERANCE_32 = 1e-10, 1e-7  # The last step of an iteration, over the fill.
# Added to the diagonal, relative to it and absolutely, so that a hole with no rim has a solution.
_RELATIVE_RIDGE, _ABSOLUTE_RIDGE = 1e-13, 1e-100


class _Rim(NamedTuple):
    """The known pixels in the equations, ``(channels, n)``, and an unknown that each bears on."""

    values: Tensor
    unknowns: Indices


def curved_fill(
    values: Tensor, inside: Tensor, spacing: Sequence[float], tolerance: float = 0
) -> Tensor:
    """Fill ``(channels, *solved)`` where the boolean ``solved`` image `inside` is true.

    A wide hole is solved to rounding, or until a step moves no pixel by more than `tolerance`.
    """
    shape, flat = tuple(inside.shape), values.flatten(1)
    unknown = np.flatnonzero(inside.cpu().numpy())
    laplacian, right_side, level, rim = _equations(flat, unknown, shape, spacing)
    systems, holes = _independent_systems(laplacian)
    relative = _TOLERANCE_64 if values.dtype == torch.float64 else _TOLERANCE_32
    tolerances = 0 if is_tracked(values) else tolerance, relative

    def solve(right_sides: Tensor) -> Tensor:
        result = right_sides.numpy().copy()
        for part, block, band in systems:
            if band is None:
                positions = np.unravel_index(unknown[part], shape)
                result[:, part] = solve_biharmonic(
                    block, result[:, part], positions, shape, spacing, tolerances
                )
            else:
                result[:, part] = _solve_banded(block, result[:, part], band)
        return torch.from_numpy(result)

    filling = _clamped(symmetric(right_side, solve) + level, holes, rim)
    filling = filling.to(values.dtype).to(values.device)
    return flat.index_copy(1, torch.from_numpy(unknown).to(flat.device), filling).view(values.shape)


def _clamped(filling: Tensor, holes: Indices, rim: _Rim) -> Tensor:
    """Keep each unknown within the range of its hole's rim. A hole without one stays as it is."""
    beside = torch.from_numpy(holes[rim.unknowns]).expand_as(rim.values)
    low, high = (
        filling.new_full((len(filling), holes.max() + 1), free)
        .scatter_reduce(1, beside, rim.values, extreme, include_self=False)
        .index_select(1, torch.from_numpy(holes))
        for free, extreme in ((-math.inf, "amin"), (math.inf, "amax"))
    )
    return filling.clamp(low, high)


def _equations(
    flat: Tensor, unknown: Indices, shape: Sequence[int], spacing: Sequence[float]
) -> tuple[sparse.csr_array, Tensor, Tensor, _Rim]:
    """``L``, ``−Lᵀc``, the level of each channel from which ``x`` counts, and the rim."""
    rows = np.sort(stencils(unknown, shape), axis=None, kind="stable")  # It merges sorted runs.
    around = stencils(rows[np.diff(rows, prepend=-1) > 0], shape)
    columns = np.searchsorted(unknown, around).clip(max=len(unknown) - 1)
    is_unknown = unknown[columns] == around
    on_rim = np.nonzero(~is_unknown)
    samples = flat[:, torch.from_numpy(around[on_rim])].cpu().double()
    is_known = samples.isfinite().all(0)
    if not is_known.any():
        raise NoSurroundingsError

    present = is_unknown.copy()
    present[on_rim] = is_known.numpy()
    weights = np.repeat(np.power(spacing, -2.0), 2)[:, None] * (present[1:] & present[0])
    weights = np.vstack([-weights.sum(0), weights])
    index = sparse.get_index_dtype(maxval=around.size)
    starts = np.append(0, is_unknown.sum(0).cumsum()).astype(index)
    entries = weights.T[is_unknown.T], columns.T[is_unknown.T].astype(index), starts
    laplacian = sparse.csr_array(entries, shape=(around.shape[1], len(unknown)))

    # Subtracting the mean keeps a constant exact, and gives a level to a hole that has no rim.
    level = torch.where(is_known, samples, 0).sum(1, keepdim=True) / is_known.sum()
    terms = torch.where(is_known, samples - level, 0) * torch.from_numpy(weights[on_rim])
    constant = terms.new_zeros((len(flat), around.shape[1]))
    constant = constant.index_add(1, torch.from_numpy(on_rim[1]), terms)
    tap, row = np.nonzero(is_unknown & ~is_unknown.all(0))  # Elsewhere the constant is 0.
    terms = constant[:, torch.from_numpy(row)] * torch.from_numpy(-weights[tap, row])
    right_side = terms.new_zeros((len(flat), len(unknown)))
    right_side = right_side.index_add(1, torch.from_numpy(columns[tap, row]), terms)
    used = np.flatnonzero(weights[on_rim])
    rim = _Rim(samples[:, used], laplacian.indices[starts[on_rim[1][used]]])
    return laplacian, right_side, level, rim


def _independent_systems(
    laplacian: sparse.csr_array,
) -> tuple[list[tuple[Indices, sparse.csr_array, int | None]], Indices]:
    """Split ``LᵀL`` into systems: their unknowns, their matrix, and its band if narrow.

    Also returns the number of each unknown's hole.
    """
    matrix = (laplacian.T @ laplacian).T.tocsr()  # It is symmetric, and this way needs no copy.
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
    holes = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return blocks, holes[ranks]


def _solve_banded(matrix: sparse.csr_array, right_sides: Floats, band: int) -> Floats:
    """Solve by a banded Cholesky factorisation."""
    rows, columns = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices
    banded = np.zeros((matrix.shape[0], band + 1))
    banded.ravel()[np.minimum(rows, columns) * band + np.maximum(rows, columns)] = matrix.data
    factor = linalg.cholesky_banded(banded.T, overwrite_ab=True, lower=True, check_finite=False)
    return linalg.cho_solve_banded((factor, True), right_sides.T, check_finite=False).T
