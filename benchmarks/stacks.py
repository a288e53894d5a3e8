"""A stack of small planes against one image of as many pixels.

python -m benchmarks.stacks
"""

import functools

import numpy as np

import napari_gfc as gfc
from benchmarks.checks import exit_if_missed, judged, require_thresholded
from benchmarks.timing import photograph, race

SIDE, SMALL = 2048, 128

image = np.ascontiguousarray(photograph((SIDE, SIDE))[..., 1])
stack = image.reshape(SIDE // SMALL, SMALL, -1, SMALL).swapaxes(1, 2).reshape(-1, SMALL, SMALL)
threshold = functools.partial(gfc.threshold_gradient, threshold=0.1, detail="auto")

if __name__ == "__main__":
    require_thresholded("the image", threshold(image), image)
    results = threshold(stack)
    for index in range(0, len(stack), 51):
        require_thresholded(f"plane {index}", results[index], stack[index], span=np.ptp(stack))
    seconds = race({"stack": lambda: threshold(stack), "image": lambda: threshold(image)}, 15)
    ratio = seconds["stack"] / seconds["image"]
    print(
        f"A threshold of {len(stack)} planes of {SMALL}² takes {seconds['stack'] * 1e3:.1f} ms, "
        f"{ratio:.2f} times one of {SIDE}²; {judged(ratio, most=1.5)}"
    )
    exit_if_missed()
