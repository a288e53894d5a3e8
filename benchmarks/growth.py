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
from benchmarks.timing import ellipse, judged, photograph, race, report

EDITS = {
    "blend": lambda image, mask, **more: gfc.blend(image, np.flip(image, 0), mask, **more),
    "blend, extent 'image'": lambda *given, **more: EDITS["blend"](*given, extent="image", **more),
    "threshold_gradient": lambda image, _, **more: gfc.threshold_gradient(image, 0.1, **more),
    "threshold_gradient, published": lambda image, _, **more: gfc.threshold_gradient(
        image, method="published", **more
    ),
    "merge_edges, edges given": gfc.merge_edges,
    "merge_edges, painting": functools.partial(gfc.merge_edges, paint=True),
    "merge_edges, painting in a mask": lambda image, mask, **more: gfc.merge_edges(
        image, mask, paint=True, mask=mask, **more
    ),
    "merge_edges, edges detected": lambda image, _, **more: gfc.merge_edges(image, **more),
    "merge_edges, oil painting": lambda image, _, **more: gfc.merge_edges(
        image, paint=True, **more
    ),
    "threshold_gradient, detail 'auto'": lambda image, _, **more: gfc.threshold_gradient(
        image, **more
    ),
    "sharpen_edges, edges given": gfc.sharpen_edges,
    "scale_gradient": lambda image, mask, **more: gfc.scale_gradient(image, 1.5, mask=mask, **more),
    "compress_gradient": lambda image, _, **more: gfc.compress_gradient(image, **more),
    "heal": gfc.heal,
    "edit_gradient": lambda image, _, **more: gfc.edit_gradient(
        image, lambda field: field.clamp_(-9, 9), **more
    ),
}
STACKS = {
    "4 × RGB 801×1200": ((4, 801, 1200), slice(3), np.uint8, 2),
    "2 × float 2048²": ((2, 2048, 2048), 0, np.float32, 2),
    "a volume 32×512²": ((32, 512, 512), 0, np.uint16, 3),
}
FIRST_CALLS = [
    "gfc.solve_laplacian(image[..., 0])",
    "gfc.threshold_gradient(image)",
    "gfc.blend(image, image[:200, :300], offset=(9, 9))",
    "gfc.merge_edges(image)",
]


def _growth(name, shapes):
    def job(shape):
        if name in EDITS:
            return functools.partial(EDITS[name], photograph(shape), ellipse(shape))
        return functools.partial(gfc.solve_laplacian, photograph(shape)[..., 0].astype(np.float32))

    small, large = race({shape: job(shape) for shape in shapes}, 5).values()
    return large / small


def time_table():
    """Ten times the pixels, and a small mask on a large target."""
    print("\ntime at ten times the pixels: 800×1200 to 2500×3840, and 801×1200 to 2533×3795")
    sizes = ((800, 1200), (2500, 3840)), ((801, 1200), (2533, 3795))
    for name in ("solve_laplacian", *list(EDITS)[:3], "merge_edges, edges given"):
        print(
            f"  {name:34}" + "".join(f"{_growth(name, pair):6.1f}×" for pair in sizes), flush=True
        )

    target, patch = np.tile(photograph((1024, 1024)), (8, 8, 1)), photograph((32, 32))
    contenders = {
        "ours": lambda: gfc.blend(target, patch, offset=(4000, 4000)),
        "its box alone, and a copy": lambda: (
            gfc.blend(target[3999:4033, 3999:4033], patch, offset=(1, 1)),
            target.copy(),
        ),
    }
    report("a 32² mask on an 8192² target", race(contenders, 5))


def _planes_held(name, shape, channels, dtype, ndim):
    def call(planes, *size):
        image = np.stack([photograph(size)[..., channels]] * planes).astype(dtype)
        return functools.partial(EDITS[name], image, ellipse(size), axes=(0, 1, 2)[-ndim:])

    call(2, 100, 128)()  # Load the code.
    work = call(*shape)
    return extra_bytes(work) / (4 * (work.args[0] if ndim == 3 else work.args[0][0]).size)


def memory_table(names=EDITS):
    """In float32 planes or volumes with the image's channels."""
    print(f"\n{'peak memory beyond input and output':36}" + "".join(f"{s:>19}" for s in STACKS))
    for name in names:
        held = [in_new_process(_planes_held, name, *stack) for stack in STACKS.values()]
        row = "".join(f"{each:19.1f}" for each in held)
        print(f"  {name:34}{row}  {judged(max(held), most=8)}", flush=True)


def _first_call(call, folder, **variables):
    name = call.partition("(")[0]
    script = (
        f"import time, numpy as np, napari_gfc as gfc; {name}\n"
        f"assert gfc.__file__.startswith({str(folder)!r})\n"
        "image = np.random.default_rng(0).integers(0, 256, (801, 1200, 3), np.uint8)\n"
        f"start = time.process_time(); {call}; print(time.process_time() - start)"
    )
    variables = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": ""} | variables
    return float(subprocess.check_output([sys.executable, "-c", script], env=variables))


def first_call_table():
    """On a copy of the package, so that its compile cache starts empty."""
    print("\nseconds of CPU for the first call after imports, on 801×1200: cache filled, empty")
    for call in [*FIRST_CALLS, None]:
        with tempfile.TemporaryDirectory() as name:
            package, skipped = Path(name, "napari_gfc"), shutil.ignore_patterns("__pycache__")
            shutil.copytree(Path(gfc.__file__).parent, package, ignore=skipped)
            if call:
                cold, warm = _first_call(call, name), _first_call(call, name)
                print(f"  {call:52}{warm:6.2f}{cold:6.2f}  {judged(cold, most=3)}", flush=True)
                continue
            for folder in package.glob("**/"):  # A file in the folder's place stops even root.
                (folder / "__pycache__").touch()
            home = str(package / "__pycache__")
            seconds = _first_call(FIRST_CALLS[1], name, HOME=home, XDG_CACHE_HOME=home)
            print(f"  {'threshold_gradient, with no folder to write to':58}{seconds:6.2f}")


if __name__ == "__main__":
    tables = {"time": time_table, "memory": memory_table, "first": first_call_table}
    for table in sys.argv[1:] or tables:
        tables[table]()
