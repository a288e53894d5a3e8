"""Peak memory, read from Linux in a process that has done nothing else."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from napari_gfc.runtime.host import release_memory


def in_new_process(function, *arguments):
    """Call a function in a new Python, whose heap has no free room left over from earlier work."""
    context = multiprocessing.get_context("forkserver")  # Its server has only imported these.
    context.set_forkserver_preload(["napari_gfc.pipeline.job", "napari_gfc.solver.cpu", "__main__"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def extra_bytes(work):
    """How far resident memory rises during a call, beyond the array that it returns."""
    release_memory()  # Or the call would get freed memory for nothing.
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from here.
    before = _status("VmRSS")
    result = work()
    return _status("VmHWM") - before - result.nbytes


def _status(key):
    return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
