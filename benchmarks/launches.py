"""How many operations an edit asks of a GPU, and how often it waits for one. No GPU is needed.

The edits run on the CPU with the compiled loops and the strips off, which leaves the torch code
that a GPU runs. Each torch operation that is not a view or an allocation counts as one launch,
though a transform or a matrix inverse takes several kernels. Each read of a tensor's values by
Python counts as one wait.
"""

import collections
from unittest import mock

import numpy as np
import torch
from skimage import data
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import napari_gfc as gfc
from benchmarks.timing import ellipse, photograph
from napari_gfc.solver import backend

_READS = {"item", "tolist", "numpy", "nonzero", "__bool__", "__float__", "__int__"}
_FREE = ("empty", "new_empty", "lift_fresh", "_unsafe_view", "_local_scalar_dense")


def counted(work):
    """The launches of each operation, and the number of waits."""
    launches, waits = collections.Counter(), []

    class Launches(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            launches[function.__name__] += not (
                function.is_view or function.__name__.startswith(_FREE)
            )
            return function(*arguments, **keywords or {})

    class Waits(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            waits.append(function.__name__ in _READS)
            return function(*arguments, **keywords or {})

    with (
        mock.patch.object(backend, "_load", return_value="switched off"),
        mock.patch.object(torch.Tensor, "is_cpu", False),
    ):
        work()  # A kernel is built once for each shape.
        with Launches(), Waits():
            work()
    return launches, sum(waits)


if __name__ == "__main__":
    target, source = photograph((801, 1200)), photograph((760, 1140), data.chelsea)
    mask, floats = ellipse((760, 1140)), [each.astype(np.float32) for each in (target, source)]
    edits = {
        "threshold_gradient, threshold given": lambda: gfc.threshold_gradient(target, 0.1),
        "the same, float32": lambda: gfc.threshold_gradient(floats[0], 0.1),
        "blend, uint8": lambda: gfc.blend(target, source, mask, offset=(20, 30)),
        "blend, float32": lambda: gfc.blend(*floats, mask, offset=(20, 30)),
    }
    print(f"{'RGB 801×1200':40}launches  waits")
    for name, edit in edits.items():
        launches, waits = counted(edit)
        print(f"{name:40}{launches.total():8}{waits:7}")
