import numpy as np
import pytest
import reference

import napari_gfc as gfc


@pytest.mark.parametrize("shape", [(90, 110), (14, 30, 31)], ids=str)
@pytest.mark.parametrize(
    ("dtype", "flaw", "error"),
    [("u2", 65535, 0), ("f4", np.nan, 2e-3), ("f4", 1e30, 2e-3), ("f8", -np.inf, 1e-9)],
)
def test_a_ramp_is_restored_to_rounding(shape, dtype, flaw, error, random):
    ramp = (1000 + np.tensordot([7, 20, 3][: len(shape)], np.indices(shape), 1)).astype(dtype)
    mask = np.pad(random.random([n - 2 for n in shape]) < 0.97, 1)
    flawed = np.where(mask, np.array(flaw, dtype), ramp)
    healed = gfc.heal(flawed, mask, axes=range(len(shape)), spacing=(1, 2, 3)[: len(shape)])
    np.testing.assert_allclose(healed, ramp, atol=error, rtol=0)


def test_it_agrees_with_a_direct_solve_at_the_border(random):
    image, mask = random.random((20, 25)), np.add(*np.indices((20, 25))) < 15
    flat = [np.zeros((19, 25)), np.zeros((20, 24))]
    np.testing.assert_allclose(
        gfc.heal(image, mask), reference.nearest_image(image, flat, mask), atol=1e-9
    )


def test_missing_values_beside_the_mask_stay_and_pull_on_nothing():
    image, mask = np.full((9, 9), 5.0), np.zeros((9, 9), bool)
    image[3:6, 2:7], mask[3:6, 4:7] = np.nan, True
    np.testing.assert_allclose(gfc.heal(image, mask), np.where(mask, 5, image))


def test_a_whole_plane_heals_only_as_a_volume():
    stack, mask = (
        np.ones((3, 5, 6)) * np.reshape([10, 0, 30], (3, 1, 1)),
        np.reshape([0, 1, 0], (3, 1, 1)),
    )
    with pytest.raises(ValueError, match="nothing to fill it from"):
        gfc.heal(stack, mask)
    np.testing.assert_allclose(gfc.heal(stack, mask, axes=(0, 1, 2))[1], 20)
