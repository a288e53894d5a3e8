"""How time and memory grow, and what the first call costs."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_gfc as gfc
from benchmarks import answers, checks, jobs
from benchmarks.checks import exit_if_missed, judged
from benchmarks.memory import extra_bytes, in_new_process
from benchmarks.timing import ellipse, photograph, race, report

threshold = functools.partial(gfc.threshold_gradient, method="stable")
merge = functools.partial(gfc.merge_edges, method="stable")
EDITS = {
    "blend": lambda image, mask, **more: gfc.blend(image, np.flip(image, 0), mask, **more),
    "blend, extent 'image'": lambda *given, **more: EDITS["blend"](*given, extent="image", **more),
    "threshold_gradient": lambda image, _, **more: threshold(image, 0.1, **more),
    "threshold_gradient, published": lambda image, _, **more: gfc.threshold_gradient(
        image, method="published", **more
    ),
    "merge_edges, edges given": merge,
    "merge_edges, painting": functools.partial(merge, paint=True),
    "merge_edges, painting in a mask": lambda image, mask, **more: merge(
        image, mask, paint=True, mask=mask, **more
    ),
    "merge_edges, edges detected": lambda image, _, **more: merge(image, **more),
    "merge_edges, oil painting": lambda image, _, **more: merge(image, paint=True, **more),
    "threshold_gradient, detail 'auto'": lambda image, _, **more: threshold(image, **more),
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
FIRST_CALLS = {  # Each with the check of its result.
    "gfc.solve_laplacian(image[..., 0])": lambda name, result, image: checks.require_solved(
        name, result, image[..., 0]
    ),
    "gfc.threshold_gradient(image)": checks.require_thresholded,
    "gfc.blend(image, image[:200, :300], offset=(9, 9))": lambda name, result, image: (
        checks.require_equal(
            name,
            result,
            answers.blended(image, image[:200, :300], np.ones((200, 300), bool), (9, 9)),
        )
    ),
    "gfc.merge_edges(image)": lambda name, result, image: checks.require_merged(
        name, result, image, gfc.detect_edges(image)
    ),
}


def _solve_job(image):
    laplacian = ndimage.laplace(image[..., 0].astype(np.float32))
    job = functools.partial(gfc.solve_laplacian, laplacian)
    checks.require_solved("solve_laplacian", job(), laplacian)
    return job


def _blend_job(image, extent):
    return jobs.blend(
        jobs.Paste(image, np.flip(image, 0), ellipse(image.shape[:2]), (0, 0)), extent
    )


def _merge_job(image):
    edges = ellipse(image.shape[:2])
    job = functools.partial(merge, image, edges)
    checks.require_equal("merge_edges", job(), answers.merged(image, edges))
    return job


TIMED = {
    "solve_laplacian": _solve_job,
    "blend": functools.partial(_blend_job, extent="mask"),
    "blend, extent 'image'": functools.partial(_blend_job, extent="image"),
    "threshold_gradient": functools.partial(jobs.threshold, detail=1),
    "merge_edges, edges given": _merge_job,
}


def _growth(name, shapes):
    small, large = race({shape: TIMED[name](photograph(shape)) for shape in shapes}, 5).values()
    return large / small


def time_table():
    """Ten times the pixels, and a small mask on a large target."""
    print("\ntime at ten times the pixels: 800×1200 to 2500×3840, and 801×1200 to 2533×3795")
    sizes = ((800, 1200), (2500, 3840)), ((801, 1200), (2533, 3795))
    for name in TIMED:
        print(
            f"  {name:34}" + "".join(f"{_growth(name, pair):6.1f}×" for pair in sizes), flush=True
        )

    small_mask_table()


def small_mask_table():
    """A blend must cost no more than its mask's box and a copy of the target."""
    target, patch = np.tile(photograph((1024, 1024)), (8, 8, 1)), photograph((32, 32))
    box = np.s_[3999:4033, 3999:4033]
    whole = functools.partial(gfc.blend, target, patch, offset=(4000, 4000))
    alone = jobs.blend(jobs.Paste(target[box], patch, np.ones((32, 32), bool), (1, 1)))
    result = whole()
    checks.require_equal("blend", result[box], alone())
    result[box] = target[box]
    checks.require("blend, outside its mask", np.count_nonzero(result != target), 0)
    contenders = {"ours": whole, "its box alone, and a copy": lambda: (alone(), target.copy())}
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
    name, image = call.partition("(")[0], photograph((801, 1200))
    np.save(file := Path(folder, "pixels.npy"), image)
    script = (
        f"import time, numpy as np, napari_gfc as gfc; {name}\n"
        f"assert gfc.__file__.startswith({str(folder)!r})\n"
        f"image = np.load({str(file)!r})\n"
        f"start = time.process_time(); result = {call}; print(time.process_time() - start)\n"
        f"np.save({str(file)!r}, result)"
    )
    # Compiled loops are also looked for in the user's cache folder.
    isolated = {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(folder)}
    variables = os.environ | isolated | variables
    seconds = float(subprocess.check_output([sys.executable, "-c", script], env=variables))
    FIRST_CALLS[call](call, np.load(file), image)
    return seconds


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
            seconds = _first_call(
                "gfc.threshold_gradient(image)", name, HOME=home, XDG_CACHE_HOME=home
            )
            print(f"  {'threshold_gradient, with no folder to write to':58}{seconds:6.2f}")


if __name__ == "__main__":
    tables = {"time": time_table, "memory": memory_table, "first": first_call_table}
    for table in sys.argv[1:] or tables:
        tables[table]()
    exit_if_missed()
