"""Editing in forked and spawned workers, and what importing us leaves alone."""

import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, os, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np, torch
before = dict(os.environ), torch.get_num_threads()
import napari_gfc as gfc

def work(_):
    image = np.random.default_rng(0).random((600, 600))
    return gfc.solve_gradient(gfc.gradient(image)).std()  # Both torch's threads and ours.

if __name__ == "__main__":
    expected = [work(0)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(4))) == expected * 4
    for method in ["fork"] * (sys.platform == "linux") + ["spawn"]:
        with multiprocessing.get_context(method).Pool(1) as pool:
            assert pool.map_async(work, [0]).get(120) == expected
    assert [work(0)] == expected
    assert (dict(os.environ), torch.get_num_threads()) == before
"""


@pytest.mark.subprocess
def test_workers_can_edit_after_their_parent_and_the_environment_stays(tmp_path):
    (script := tmp_path / "workers.py").write_text(SCRIPT)
    subprocess.run([sys.executable, script], check=True)
