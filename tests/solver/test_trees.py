import numpy as np
import pytest
import torch

from napari_gfc.solver.trees import descend, vote


@pytest.fixture(autouse=True, params=["compiled", "uncompiled"])
def _backend(request):
    if request.param == "uncompiled":
        request.getfixturevalue("uncompiled")


def integers(values):
    return torch.tensor(values, dtype=torch.int32)


def test_patches_descend_as_the_tree_written_out_says(random):
    values = random.integers(0, 256, 1202)
    nodes = integers([[0, -20, 1], [0, 255, 1], [1, 30, 3], [0, 255, 3], [0, 255, 4]])
    places = integers(np.arange(1, 1201).reshape(2, -1))
    roots = integers([0, 2]).view(2, 1, 1).expand(2, *places.shape)
    offsets = integers([[0, 1], [-1, 0]])
    reached = descend(torch.tensor(values).byte(), places, roots, nodes, offsets, 2)
    branch = np.where(values[:-2] - values[1:-1] > 30, 4, 3)
    tree = np.where(values[1:-1] - values[2:] > -20, branch, 1)
    np.testing.assert_array_equal(reached.flatten(1), [tree, branch])


@pytest.mark.parametrize(("step", "expected"), [(8, 8), (10, 10), (6, 6), (14, 11)])
def test_an_outline_moves_to_the_step_in_colour_if_that_is_near(step, expected):
    colours = (torch.arange(16) >= step).float().expand(3, 16, 16)
    mask = (torch.arange(16) - 7.5).expand(1, 16, 16)
    total = vote(colours, mask, integers([[[0]]]), torch.tensor([[[0.5]]]), 3.0, 1e-6)
    np.testing.assert_allclose(total.sum(1), 2, atol=1e-4)  # From −1 to 1, twice, at half weight.
    middle = (total[0] * torch.arange(16)).sum() / total[0].sum()
    assert middle == pytest.approx(expected - 0.5, abs=0.3)
