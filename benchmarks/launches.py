"""How many operations an edit asks of a GPU, and how often it waits for one. No GPU is needed.

The edits run on the CPU with the compiled loops and the strips off, which leaves the torch code
that a GPU runs. Each torch operation that is not a view or an allocation counts as one launch,
though a transform or a matrix inverse takes several kernels. Each read of a tensor's values by
Python counts as one wait. Two arguments give another size than 801 × 1200.
"""

import collections
import sys
import weakref
from unittest import mock

import numpy as np
import torch
from skimage import data
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import napari_gfc as gfc
from benchmarks.checks import exit_if_missed, judged
from benchmarks.timing import ellipse, photograph
from napari_gfc.solver import backend

_READS = {"item", "tolist", "numpy", "nonzero", "__bool__", "__float__", "__int__"}
_FREE = ("empty", "new_empty", "lift_fresh", "_unsafe_view", "_local_scalar_dense")


def counted(work):
    """The launches of each operation, and the number of waits."""
    launches, waits, last_viewed = collections.Counter(), [], [lambda: None]

    class Launches(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            launches[function.__name__] += not (
                function.is_view or function.__name__.startswith(_FREE)
            )
            return function(*arguments, **keywords or {})

    class Waits(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            # A second view of the same values as an array follows one copy to the host.
            again = function.__name__ == "numpy" and last_viewed[0]() is arguments[0]
            waits.append(function.__name__ in _READS and not again)
            if function.__name__ == "numpy":
                last_viewed[0] = weakref.ref(arguments[0])
            return function(*arguments, **keywords or {})

    with (
        mock.patch.object(backend, "_load", return_value="switched off"),
        mock.patch.object(torch.Tensor, "is_cpu", False),
    ):
        work()  # A kernel is built once for each shape.
        with Launches(), Waits():
            work()
    return launches, sum(waits)


def _edits(shape):
    """Each with the launches and waits that it must stay under."""
    channels = slice(3) if shape[0] * shape[1] < 2e6 else 1  # Grey counts alike, and is quicker.
    size = [int(side * 0.95) for side in shape]
    target, source = photograph(shape)[..., channels], photograph(size, data.chelsea)[..., channels]
    mask, floats = ellipse(size), [each.astype(np.float32) for each in (target, source)]
    return {
        "threshold_gradient, detail=1": (
            lambda: gfc.threshold_gradient(target, detail=1, method="stable"),
            80,
            None,
        ),
        "threshold_gradient, default": (
            lambda: gfc.threshold_gradient(target, method="stable"),
            80,
            None,
        ),
        "blend, uint8": (lambda: gfc.blend(target, source, mask), 1500, 10),
        "blend, float32": (lambda: gfc.blend(*floats, mask), 1500, 10),
    }


if __name__ == "__main__":
    shape = tuple(map(int, sys.argv[1:])) or (801, 1200)
    print(f"{f'{shape[0]}×{shape[1]}':32}launches{'':30}waits")
    for name, (edit, most_launches, most_waits) in _edits(shape).items():
        launches, waits = counted(edit)
        print(
            f"{name:32}{launches.total():8}  {judged(launches.total(), below=most_launches):28}"
            f"{waits:5}  {judged(waits, below=most_waits) if most_waits else ''}",
            flush=True,
        )
    exit_if_missed()
