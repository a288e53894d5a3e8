import gc
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

from napari_gfc.runtime import threads
from napari_gfc.solver import backend, cache

os.environ.setdefault("NAPARI_GFC_CHECK_LOOPS", "1")  # Read when the first loop is needed.

quick = {"phases": [Phase.generate], "derandomize": True, "deadline": None, "database": None}
settings.register_profile(
    "quick", max_examples=15, suppress_health_check=list(HealthCheck), **quick
)
settings.register_profile("long", settings.get_profile("quick"), max_examples=2500)
settings.load_profile("quick")


def pytest_configure(config):
    """A real viewer needs an X display. Start one if there is none."""
    if sys.platform != "linux" or os.environ.get("DISPLAY") or not shutil.which("Xvfb"):
        return
    command = [
        "Xvfb",
        "-displayfd",
        "1",
        "-screen",
        "0",
        "1600x1000x24",
        "-nolisten",
        "tcp",
        "-noreset",
    ]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    os.environ["DISPLAY"] = f":{server.stdout.readline().strip()}"

    def stop():
        server.terminate()
        server.communicate()

    config.add_cleanup(stop)


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, and run it less often."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def uncompiled(monkeypatch):
    """Run every operation's definition, as where loops cannot be compiled."""
    monkeypatch.setattr(backend, "_twins", "a test switched it off")
    cache.clear_cache()
    yield
    cache.clear_cache()


@pytest.fixture
def plan_for_threads(monkeypatch):
    """Divide work as if torch had so many threads. Its own count stays, for later tests."""
    monkeypatch.setattr(threads._workers, "cores", sys.maxsize)
    return lambda count: monkeypatch.setattr(
        threads, "torch", SimpleNamespace(get_num_threads=lambda: count)
    )


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(
    params=[
        "cpu",
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")
        ),
        pytest.param(
            "mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS")
        ),
    ]
)
def device(request):
    return request.param
