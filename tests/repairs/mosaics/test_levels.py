from types import SimpleNamespace

import numpy as np

from napari_gfc.repairs.mosaics.sharp import tile_levels


def test_one_seam_far_surer_than_the_rest_leaves_the_levels_solvable():
    frames = SimpleNamespace(labels=np.arange(6), areas=np.ones(6))
    pairs, variances = np.array([[0, 2, 4], [1, 3, 5]]), np.array([1, 1e-20, 1])
    levels = tile_levels(frames, pairs, np.array([1.0, 2.0, 3.0]), variances, shrink=False)
    np.testing.assert_allclose(np.diff(levels)[::2], [1, 2, 3], atol=1e-5)
