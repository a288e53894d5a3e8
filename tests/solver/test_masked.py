import itertools

import numpy as np
import pytest
import reference
import torch
from scipy.sparse.linalg import spsolve

from napari_gfc.solver import coarsening, masked, multigrid, parts
from napari_gfc.solver.equation import Equation


@pytest.mark.parametrize("code", ["compiled", "torch", "a GPU's"])
@pytest.mark.parametrize("reach", [None, 4.0])
@pytest.mark.parametrize("share", [0.1, 0.7, 0.995])
@pytest.mark.parametrize(
    ("shape", "spacing"),
    [
        ((41,), (1,)),
        ((1, 30), (1, 1)),
        ((30, 1), (1, 1)),
        ((33, 47), (1, 1)),
        ((20, 31), (9, 1)),
        ((7, 12, 9), (2.5, 1, 1)),
        ((3, 4, 5, 6), (1,) * 4),
    ],
    ids=str,
)
def test_it_agrees_with_a_sparse_direct_solve(
    shape, spacing, share, reach, code, random, monkeypatch, request
):
    if code != "compiled":
        request.getfixturevalue("uncompiled")
        monkeypatch.setattr(torch.Tensor, "is_cpu", code == "torch")
    monkeypatch.setattr(coarsening, "MAX_STEPS", 40)
    monkeypatch.setattr(multigrid, "_MAX_DENSE_CELLS", 6)
    laplacian, inside = random.normal(size=(2, *shape)), random.random(shape) < share
    inside.flat[3], inside.flat[4] = False, True
    matrix = reference.operator(shape, spacing, reach=reach)[inside.ravel()][
        :, inside.ravel()
    ].tocsc()
    result = masked.solve_inside(
        torch.tensor(laplacian), torch.tensor(inside), Equation(shape, spacing, reach=reach)
    ).numpy()
    for channel, given in zip(result, laplacian, strict=True):
        np.testing.assert_allclose(channel[inside], spsolve(matrix, given[inside]), atol=1e-8)
    assert not result[:, ~inside].any()


@pytest.mark.parametrize("width", [37, 64, 333])
def test_stripes_of_mask_are_solved_whatever_the_memory_held_before(width, random, monkeypatch):
    def used_before(shape, dtype, *, zeros=False):
        return np.full(shape, 0 if zeros else -1, f"i{np.dtype(dtype).itemsize}").view(dtype)

    monkeypatch.setattr("napari_gfc.solver.cpu.multigrid.aligned", used_before)
    rows, columns = np.indices((40, width))
    inside = ((columns + 3 * rows) % 100 < 20) & (rows % 13 > 0)  # Rows have many runs, or none.
    laplacian, equation = random.normal(size=(5, 40, width)), Equation(inside.shape, (1, 1))
    matrix = reference.operator(inside.shape, (1, 1)).tocsr()[inside.ravel()][:, inside.ravel()]
    result = masked.solve_inside(torch.tensor(laplacian), torch.tensor(inside), equation).numpy()
    expected = spsolve(matrix.tocsc(), laplacian[:, inside].T)
    np.testing.assert_allclose(result[:, inside].T, expected, atol=1e-8)
    assert not result[:, ~inside].any()


def _hard_masks():
    comb, holed = np.ones((2, 300, 330), bool)
    comb[::37, 20:] = holed[150, 9] = False
    volume = np.pad(np.ones((14, 48, 40), bool), 1)
    return {"comb": comb, "one hole": holed, "box": np.pad(holed, 1), "volume": volume}


@pytest.mark.parametrize("name", _hard_masks())
@pytest.mark.parametrize("level", [255, 65535])
def test_a_solve_that_stops_early_is_still_within_its_tolerance(name, level, random):
    inside = _hard_masks()[name]
    spacing, truth = (1,) * inside.ndim, np.rint(random.uniform(level / 2, level, inside.shape))
    laplacian = reference.operator(inside.shape, spacing) @ (truth * inside).ravel()
    laplacian = torch.tensor(laplacian).float().view(1, *inside.shape)
    result = masked.solve_inside(
        laplacian, torch.tensor(inside), Equation(inside.shape, spacing), tolerance=0.1
    )
    rounding = 5e-6 * level  # Of float32, where one pixel alone holds the level.
    assert np.abs(result[0].numpy() - truth * inside).max() < 0.1 + rounding


@pytest.mark.parametrize("shape", [(3000,), (150, 200), (40, 50, 60)], ids=str)
def test_specks_packed_onto_sheets_are_solved_as_in_place(shape, random, monkeypatch):
    monkeypatch.setattr(parts, "_MIN_SAMPLES", 0)
    monkeypatch.setattr(parts, "_SHEET_COST", 0)
    inside = np.zeros(shape, bool)
    # Specks in every corner, on every border and within, and one long scratch.
    for corner in itertools.product(*([0, n // 2, n - 2] for n in shape)):
        inside[tuple(slice(c, c + random.integers(2, 7)) for c in corner)] = True
    inside[tuple(random.integers(0, n, 20) for n in shape)] = True
    inside[(slice(1, 39), *[12] * (len(shape) - 1))] = True
    assert sum(np.prod(sheet.shape) for sheet in parts.sheets(inside)) in range(1, inside.size // 2)
    laplacian, spacing = random.normal(size=(2, *shape)), (1.5, 1, 2)[: len(shape)]
    matrix = reference.operator(shape, spacing).tocsr()[inside.ravel()][:, inside.ravel()].tocsc()
    equation = Equation(shape, spacing)
    result = masked.solve_inside(torch.tensor(laplacian), torch.tensor(inside), equation).numpy()
    np.testing.assert_allclose(
        result[:, inside].T, spsolve(matrix, laplacian[:, inside].T), atol=1e-8
    )
    assert not result[:, ~inside].any()


def test_failing_to_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(coarsening, "MAX_STEPS", 2)
    with pytest.raises(RuntimeError, match="did not converge in 2 steps"):
        masked.solve_inside(torch.ones(1, 50, 50), torch.eye(50) == 0, Equation((50, 50), (1, 1)))
