"""How many operations an edit asks of a GPU, and how often it waits for one. No GPU is needed.

The edits run on the tests' stand-in for a GPU, from NumPy to NumPy. Each torch operation that is
not a view or an allocation counts as one launch, though a transform or a matrix inverse takes
several kernels. Two arguments give another size than 801 × 1200.
"""

import sys
from functools import partial

import numpy as np
from skimage import data

import napari_gfc as gfc
from benchmarks.checks import exit_if_missed, judged
from benchmarks.stand_in import stand_in
from benchmarks.timing import ellipse, photograph


def counted(edit):
    """The launches and the waits of a second call. The first builds the kernels for its shape."""
    with stand_in() as gpu:
        edit(device=gpu.device)
        launches, waits = gpu.launches.total(), gpu.waits
        edit(device=gpu.device)
    return gpu.launches.total() - launches, gpu.waits - waits


def _edits(shape):
    """Each with the launches and waits that it must stay under."""
    channels = slice(3) if shape[0] * shape[1] < 2e6 else 1  # Grey counts alike, and is quicker.
    size = [int(side * 0.95) for side in shape]
    target, source = photograph(shape)[..., channels], photograph(size, data.chelsea)[..., channels]
    mask, floats = ellipse(size), [each.astype(np.float32) for each in (target, source)]
    threshold = partial(gfc.threshold_gradient, target, method="stable")
    return {
        "threshold_gradient, detail=1": (partial(threshold, detail=1), 80, 10),
        "threshold_gradient, default": (threshold, 100, 10),
        "blend, uint8": (partial(gfc.blend, target, source, mask), 1500, 10),
        "blend, float32": (partial(gfc.blend, *floats, mask), 1500, 10),
    }


if __name__ == "__main__":
    shape = tuple(map(int, sys.argv[1:])) or (801, 1200)
    print(f"{f'{shape[0]}×{shape[1]}':32}launches{'':30}waits")
    for name, (edit, most_launches, most_waits) in _edits(shape).items():
        launches, waits = counted(edit)
        print(
            f"{name:32}{launches:8}  {judged(launches, below=most_launches):28}"
            f"{waits:5}  {judged(waits, below=most_waits)}",
            flush=True,
        )
    exit_if_missed()
