"""How time and memory grow, and what the first call costs."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import napari_gfc as gfc
from benchmarks.memory import extra_bytes, in_new_process
from benchmarks.timing import ellipse, photograph, race, report

EDITS = {
    "blend": lambda image, mask: gfc.blend(image, np.flip(image, 0), mask),
    "blend, extent 'image'": lambda image, mask: gfc.blend(
        image, np.flip(image, 0), mask, extent="image"
    ),
    "threshold_gradient": lambda image, _: gfc.threshold_gradient(image),
    "threshold_gradient, published": lambda image, _: gfc.threshold_gradient(
        image, method="published"
    ),
    "merge_edges, edges given": lambda image, mask: gfc.merge_edges(image, mask),
    "merge_edges, painting": lambda image, mask: gfc.merge_edges(image, mask, paint=True),
    "merge_edges, edges detected": lambda image, _: gfc.merge_edges(image),
    "sharpen_edges, edges given": gfc.sharpen_edges,
    "scale_gradient": lambda image, mask: gfc.scale_gradient(image, 1.5, mask=mask),
    "compress_gradient": lambda image, _: gfc.compress_gradient(image),
    "heal": gfc.heal,
}
FIRST_CALLS = [
    "gfc.solve_laplacian(image[..., 0])",
    "gfc.threshold_gradient(image)",
    "gfc.blend(image, image[:200, :300], offset=(9, 9))",
    "gfc.merge_edges(image)",
]


def time_table():
    """Ten times the pixels, and a small mask on a large target."""
    print("\ntime at 2500×3840 over time at 800×1200, ten times the pixels")
    pairs = [(photograph(shape), ellipse(shape)) for shape in ((800, 1200), (2500, 3840))]
    planes = [image[..., 0].astype(np.float32) for image, _ in pairs]
    jobs = {"solve_laplacian": [functools.partial(gfc.solve_laplacian, each) for each in planes]}
    for name in (
        "blend",
        "blend, extent 'image'",
        "threshold_gradient",
        "merge_edges, edges given",
    ):
        jobs[name] = [functools.partial(EDITS[name], *pair) for pair in pairs]
    for name, both in jobs.items():
        small, large = race(dict(enumerate(both)), 7).values()
        print(f"  {name:34}{large / small:6.1f}×", flush=True)

    target, patch = np.tile(photograph((1024, 1024)), (8, 8, 1)), photograph((32, 32))
    contenders = {
        "ours": lambda: gfc.blend(target, patch, offset=(4000, 4000)),
        "its box alone, and a copy": lambda: (
            gfc.blend(target[3999:4033, 3999:4033], patch, offset=(1, 1)),
            target.copy(),
        ),
    }
    report("a 32² mask on an 8192² target", race(contenders, 5))


def _planes_held(name, shape, batch, grey=False):
    picture, mask = photograph(shape), ellipse(shape)
    picture = picture[..., 0] if grey else picture
    EDITS[name](picture[300:400, :128].copy(), mask[300:400, :128])  # Load the code.
    image = np.stack([picture] * batch) if batch > 1 else picture.copy()
    return extra_bytes(lambda: EDITS[name](image, mask)) / (picture.size * 4)


def memory_table():
    """In float32 planes with the image's channels."""
    print("\npeak memory beyond input and output, in planes: RGB 801×1200, 6 of them, grey 2048²")
    for name in EDITS:
        sizes = ((801, 1200), 1), ((801, 1200), 6), ((2048, 2048), 1, True)
        held = [in_new_process(_planes_held, name, *size) for size in sizes]
        print(f"  {name:34}" + "".join(f"{planes:7.1f}" for planes in held), flush=True)


def _first_call(call, folder, **variables):
    name = call.partition("(")[0]
    script = (
        f"import time, numpy as np, napari_gfc as gfc; {name}\n"
        f"assert gfc.__file__.startswith({str(folder)!r})\n"
        "image = np.random.default_rng(0).integers(0, 256, (400, 600, 3), np.uint8)\n"
        f"start = time.perf_counter(); {call}; print(time.perf_counter() - start)"
    )
    variables = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": ""} | variables
    return float(subprocess.check_output([sys.executable, "-c", script], env=variables))


def first_call_table():
    """On a copy of the package, so that its compile cache starts empty."""
    print("\nseconds for the first call after imports: cache empty, cache filled")
    for call in [*FIRST_CALLS, None]:
        with tempfile.TemporaryDirectory() as name:
            package, skipped = Path(name, "napari_gfc"), shutil.ignore_patterns("__pycache__")
            shutil.copytree(Path(gfc.__file__).parent, package, ignore=skipped)
            if call:
                print(f"  {call:52}{_first_call(call, name):6.2f}{_first_call(call, name):6.2f}")
                continue
            for folder in package.glob("**/"):  # A file in the folder's place stops even root.
                (folder / "__pycache__").touch()
            home = str(package / "__pycache__")
            seconds = _first_call(FIRST_CALLS[1], name, HOME=home, XDG_CACHE_HOME=home)
            print(f"  {'threshold_gradient, with no folder to write to':52}{seconds:6.2f}")


if __name__ == "__main__":
    tables = {"time": time_table, "memory": memory_table, "first": first_call_table}
    for table in sys.argv[1:] or tables:
        tables[table]()
