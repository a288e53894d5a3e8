import numpy as np
import pytest
import torch
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from napari_gfc.solver import aggregation, cpu, weighted
from napari_gfc.solver.weighted import solve_weighted


@pytest.fixture(params=["compiled", "torch"])
def each_backend(request):
    if request.param == "torch":
        request.getfixturevalue("uncompiled")


def matrix_of(weights, pull):
    """``Dᵀ W D + P``, from difference matrices."""
    shape, total = pull.shape, sparse.diags_array(pull.ravel())
    for axis, n in enumerate(shape):
        step = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
        before, after = (
            sparse.eye_array(int(np.prod(s))) for s in (shape[:axis], shape[axis + 1 :])
        )
        difference = sparse.kron(sparse.kron(before, step), after)
        along = weights[axis].take(range(n - 1), axis).ravel()
        total = total + difference.T @ sparse.diags_array(along) @ difference
    return total.tocsr()


def weights_of(kind, shape, random):
    """Weights from 1e-6 to 1."""
    size = (len(shape), *shape)
    if kind == "random":
        return 10 ** random.uniform(-6, 0, size)
    if kind == "two values":
        return np.where(random.random(size) < 0.5, 1e-6, 1)
    if kind == "anisotropic":
        return np.ones(size) * np.geomspace(1e-6, 1, len(shape)).reshape(-1, *[1] * len(shape))
    islands = ndimage.gaussian_filter(random.normal(size=shape), 2) > 0
    return np.stack(
        [np.where(islands == np.roll(islands, -1, a), 1, 1e-6) for a in range(len(shape))]
    )


def solve(*arrays, **options):
    return solve_weighted(*(a if a is None else torch.tensor(a) for a in arrays), **options).numpy()


@pytest.mark.usefixtures("each_backend")
@pytest.mark.parametrize("shape", [(700,), (45, 52), (9, 12, 14), (1, 3)], ids=str)
@pytest.mark.parametrize("kind", ["random", "two values", "anisotropic", "islands"])
def test_it_equals_a_direct_solve_when_weights_differ_a_millionfold(
    kind, shape, random, monkeypatch
):
    monkeypatch.setattr(weighted, "MAX_STEPS", 80)
    weights = weights_of(kind, shape, random)
    pull = 10 ** random.uniform(-6, 3, shape) * (random.random(shape) < 0.01)
    inside = random.random(shape) < 0.995
    inside.flat[0] = False
    laplacian = random.normal(size=(1, *shape))
    unknown = np.flatnonzero(inside)
    expected = np.zeros(inside.size)
    matrix = matrix_of(weights, pull)[unknown][:, unknown]
    expected[unknown] = spsolve(matrix.tocsc(), -laplacian.ravel()[unknown])
    result = solve(laplacian, weights, pull, inside)
    assert abs(result.ravel() - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.usefixtures("each_backend")
def test_each_part_that_nothing_holds_has_mean_zero(random):
    weights, pull = weights_of("random", (30, 40), random), np.zeros((30, 40))
    weights[1, :, [12, 25]] = 0
    pull[5, 5] = 1
    truth = random.normal(size=(2, 30, 40))
    laplacian = -(matrix_of(weights, pull) @ truth.reshape(2, -1).T).T.reshape(truth.shape)
    for part in (truth[..., 13:26], truth[..., 26:]):
        part -= part.mean((1, 2), keepdims=True)
    np.testing.assert_allclose(solve(laplacian, weights, pull), truth, atol=1e-7)


def test_a_good_first_guess_saves_steps(random, monkeypatch):
    weights, laplacian = weights_of("islands", (40, 40), random), random.normal(size=(1, 40, 40))
    solution = solve(laplacian, weights)
    monkeypatch.setattr(weighted, "MAX_STEPS", 1)
    again = solve(laplacian, weights, start=torch.tensor(solution + 5), tolerance=1e-6)
    np.testing.assert_allclose(again, solution, atol=1e-6 * abs(solution).max())
    with pytest.raises(RuntimeError, match="did not converge in 1 steps"):
        solve(laplacian, weights, tolerance=1e-6)


def test_without_links_or_unknowns_there_is_little_to_solve():
    laplacian, weights = np.full((1, 20, 20), 6.0), np.zeros((2, 20, 20))
    np.testing.assert_allclose(solve(laplacian, weights, np.full((20, 20), 2.0)), -3)
    assert not solve(laplacian, weights).any()
    assert not solve(laplacian, weights + 1, None, np.zeros((20, 20), bool)).any()


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_a_bad_weight_is_refused(bad):
    with pytest.raises(ValueError, match="finite and not negative"):
        solve(np.ones((1, 3)), np.array([[1.0, bad, 0]]))


def test_derivatives_are_right(random):
    weights = torch.tensor(random.uniform(0.1, 1, (2, 4, 5)))
    assert torch.autograd.gradcheck(
        lambda laplacian: solve_weighted(laplacian, weights),
        torch.tensor(random.normal(size=(2, 4, 5)), requires_grad=True),
        fast_mode=True,
        check_forward_ad=True,
    )


def dense(links):
    """The matrix that a graph stands for."""
    matrix = np.diag(links.pull + links.degrees)
    ends = links.first.numpy(), links.second.numpy()
    for places in ends, ends[::-1]:
        np.subtract.at(matrix, places, links.weights.numpy())
    return matrix


@pytest.mark.parametrize("shape", [(90,), (17, 19), (5, 6, 7)], ids=str)
@pytest.mark.parametrize(("kind", "dtype"), [("random", "f4"), ("two values", "f8")])
def test_the_compiled_graphs_are_their_definitions(kind, dtype, shape, random):
    weights = weights_of(kind, shape, random) * (random.random((len(shape), *shape)) < 0.7)
    weights = weights.astype(dtype)
    pull = 10 ** random.uniform(-6, 3, shape) * (random.random(shape) < 0.1)
    inside = random.random(shape) < 0.9
    arguments = [torch.tensor(each) for each in (weights, pull, inside)]
    twin, defined = cpu.pixel_graph(*arguments), aggregation.pixel_graph.__wrapped__(*arguments)
    unknown = np.flatnonzero(inside)
    for each in twin, defined:
        expected = matrix_of(weights.astype(float), pull)[unknown][:, unknown].toarray()
        np.testing.assert_allclose(dense(each), expected, rtol=1e-12)
    parts = cpu.connected_parts(twin), aggregation.connected_parts.__wrapped__(twin)
    for found, expected in zip(*parts, strict=True):
        np.testing.assert_array_equal(found, expected)
    parents, coarse = cpu.coarsened(twin)
    expected_parents, expected = aggregation.coarsened.__wrapped__(twin)
    np.testing.assert_array_equal(parents, expected_parents)
    np.testing.assert_array_equal(coarse.positions, expected.positions)
    np.testing.assert_allclose(dense(coarse), dense(expected), rtol=1e-12)
    assert len(coarse.weights) == len(expected.weights)


@pytest.mark.usefixtures("each_backend")
@pytest.mark.parametrize("drift", [2, 1e6], ids=["coarse graphs kept", "coarsened again"])
def test_a_solver_with_new_weights_solves_for_those(drift, random, monkeypatch):
    monkeypatch.setattr(weighted, "MAX_STEPS", 80)
    weights, truth = weights_of("islands", (40, 45), random), random.normal(size=(1, 40, 45))
    solver = weighted.WeightedSolver(torch.tensor(weights), None, None)
    weights *= drift ** random.uniform(-1, 0, weights.shape)
    solver.reweigh(torch.tensor(weights))
    laplacian = -(matrix_of(weights, 0 * truth[0]) @ truth.ravel()).reshape(truth.shape)
    result = solver.solve(torch.tensor(laplacian), None, 1e-8)
    np.testing.assert_allclose(result, truth - truth.mean(), atol=1e-3)
