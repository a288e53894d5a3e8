"""Editing in forked and spawned workers, and what importing us leaves alone."""

import os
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


FORKS = """
import os, signal, sys, threading, time, numpy as np, torch, napari_gfc as gfc
from napari_gfc.pipeline.plane import Plane

image = np.random.default_rng(0).random((40, 50), "f4")
solve, reached = gfc.solve_laplacian, threading.Event()

def linger():
    if threading.current_thread() is not threading.main_thread() and not reached.is_set():
        reached.set()
        time.sleep(0.5)

def fork_during(other_thread, child_work):
    reached.clear()
    (thread := threading.Thread(target=other_thread)).start()
    assert reached.wait(300)
    if not (child := os.fork()):
        signal.alarm(100)
        child_work()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0, "the child hung"
    thread.join()

# While the compiler is imported.
sys.addaudithook(lambda event, what: event == "import" and what[0] == "llvmlite" and linger())
fork_during(lambda: solve(image), lambda: solve(image))

# While a loop is compiled.
from napari_gfc.solver.cpu.jit.tracing import traced
def doubles():
    assert traced(lambda n: 2 * n)()(21) == 42
fork_during(traced(linger)(), doubles)

# While another library, such as numba, is in a call of LLVM.
from llvmlite import binding
binding.ffi.register_lock_callback(linger, lambda: None)
fork_during(binding.get_host_cpu_name, doubles)

# While a cached property is computed.
class Slow:
    @property
    def dtype(self):
        linger()
        return torch.float32
slow, plain = (Plane(pixels, None, (1,), False, 0) for pixels in (Slow(), torch.ones(1, 2)))
fork_during(lambda: slow.values, lambda: plain.values)
"""


@pytest.mark.subprocess
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_child_can_edit_whatever_another_thread_held_at_the_fork():
    subprocess.run([sys.executable, "-c", FORKS], check=True)


LATE = """
import sys, threading, numpy as np, torch, napari_gfc as gfc
torch.set_num_threads(2)
image = np.random.default_rng(0).random((1024, 1024))
edit = gfc.scale_gradient
if sys.argv[1] == "after an edit":
    edit(image, 0.5)

def late():
    threading.main_thread().join()
    print(np.allclose(np.diff(edit(image, 0.5)), np.diff(image) / 2))

threading.Thread(target=late).start()
"""


@pytest.mark.subprocess
@pytest.mark.parametrize("when", ["as the first", "after an edit"])
def test_a_thread_can_edit_after_the_main_thread_has_ended(when):
    variables = os.environ | {"PYTHONWARNINGS": "error::RuntimeWarning"}
    printed = subprocess.check_output([sys.executable, "-c", LATE, when], text=True, env=variables)
    assert printed.strip() == "True"
