"""A child that is forked after its parent used a GPU cannot use it, and works on the CPU."""

import subprocess
import sys

import pytest
import torch

SCRIPT = """
import os, signal, sys, threading, warnings
import numpy as np, torch
import napari_gfc as gfc
from napari_gfc.arrays import devices

devices.GPU_SAMPLES, parent = 0, os.getpid()
image = np.random.default_rng(0).random((40, 50), "f4")
expected = gfc.scale_gradient(image, 2, device="cpu")
if sys.argv[1] == "real_cuda":
    gfc.scale_gradient(image, 2)
    assert torch.cuda.is_initialized()
else:  # torch answers like this once the driver has started.
    assert torch.cuda._is_in_bad_fork() is False
    torch.cuda._is_in_bad_fork = lambda: os.getpid() != parent
    torch.cuda.is_available, torch.cuda.device_count = lambda: True, lambda: 1
    devices.probe = lambda device: None
assert "cuda" in devices.usable_devices()

devices._PROBE_LOCK.acquire()  # As if another thread were probing.
if not (child := os.fork()):
    signal.alarm(100)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        assert np.array_equal(gfc.scale_gradient(image, 2), expected) and not warned
        assert np.array_equal(gfc.scale_gradient(image, 2, device="cuda"), expected)
    assert "forked process" in str(warned[0].message)
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.subprocess
@pytest.mark.skipif(sys.platform != "linux", reason="CUDA and fork meet only on Linux")
@pytest.mark.parametrize("cuda", ["real_cuda" if torch.cuda.is_available() else "mocked"])
def test_a_forked_child_edits_on_the_cpu(cuda):
    subprocess.run([sys.executable, "-c", SCRIPT, cuda], check=True)
