import subprocess
import sys

import numpy as np
import pytest

from napari_gfc.retouching.fills import hole_depth, suitable_fill


def marked(*box):
    mask = np.zeros((80, 90), np.uint16)
    mask[box] = 7
    return mask


@pytest.mark.parametrize(
    ("mask", "depth", "fill"),
    [
        (marked(slice(0)), 0, "curved"),
        (marked(slice(30, 35), slice(30, 35)), 3, "curved"),
        (marked(slice(30, 34)), 2, "curved"),
        (marked(slice(20, 60), slice(20, 60)), 20, "texture"),
        (marked(slice(10), slice(10)), 10, "texture"),
        (marked(), 90, "texture"),
    ],
    ids=["empty", "speck", "scratch", "hole", "corner", "everything"],
)
def test_the_fill_follows_the_depth_of_the_deepest_hole(mask, depth, fill):
    assert (hole_depth(mask), suitable_fill(depth)) == (depth, fill)


def test_a_lost_plane_is_thin_only_in_a_volume():
    mask = np.zeros((3, 40, 40), bool)
    mask[1] = True
    assert (hole_depth(mask), hole_depth(mask[1])) == (1, 40)


def test_choosing_a_fill_loads_no_torch():
    code = "import sys, napari_gfc.retouching.fills; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
