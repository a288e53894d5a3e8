"""Every edit gives its result, with one warning, whichever loop fails to compile."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

import napari_gfc as gfc
from napari_gfc.solver import backend, cpu
from napari_gfc.solver.cpu import multigrid
from napari_gfc.solver.cpu.jit import compiling, team


def picture(*shape):
    noise = np.random.default_rng(0).random(shape)
    smooth = ndimage.gaussian_filter(noise, 3, axes=(0, 1))
    return (60 + 120 * (smooth - smooth.min()) / np.ptp(smooth) + 3 * noise).astype("u1")


RGB, WIDE = picture(48, 64, 3), picture(400, 501)  # An awkward width has loops of its own.
GREY = RGB[..., 0].astype("f4")
MASK = np.hypot(*np.ogrid[-24:24, -32:32]) < 15
TILES = np.add.outer(np.arange(48) // 24 * 2, np.arange(64) // 32) + 1
NOISE = np.random.default_rng(1)  # With the same pixels, the last edges would be used again.
EDITS = {
    "blend": lambda: gfc.blend(RGB, RGB[::-1], MASK),
    "blend over the image": lambda: gfc.blend(RGB, RGB[::-1], MASK, extent="image"),
    "compress": lambda: gfc.compress_gradient(RGB),
    "cut out": lambda: 255 * gfc.cut_out(GREY + 60 * MASK + NOISE.random(MASK.shape) / 1000, MASK),
    "deflicker": lambda: gfc.deflicker(np.multiply.outer(np.float32([1, 1.2] * 3), GREY)),
    "detect": lambda: 255 * gfc.detect_edges(RGB, detector="forest"),
    "edit": lambda: gfc.edit_gradient(RGB, lambda field: field.clamp(-3, 3)),
    "heal": lambda: gfc.heal(RGB, MASK),
    "integrate": lambda: gfc.integrate_slopes(*np.gradient(GREY), mask=MASK),
    "merge": lambda: gfc.merge_edges(RGB, GREY / 255),
    "periodic": lambda: gfc.solve_laplacian(ndimage.laplace(GREY), boundary="periodic"),
    "scale": lambda: gfc.scale_gradient(WIDE, 0.5),
    "seams": lambda: gfc.remove_seams(GREY * np.float32(1 + TILES / 10), TILES),
    "sharpen": lambda: gfc.sharpen_edges(RGB, GREY / 255),
    "sparsify": lambda: gfc.sparsify_gradient(RGB),
    "stripes": lambda: gfc.remove_stripes(RGB + np.uint8(np.arange(64) % 2 * 9)[:, None]),
    "threshold": lambda: gfc.threshold_gradient(RGB, 0.1),
    "threshold in a mask": lambda: gfc.threshold_gradient(RGB, 0.1, mask=MASK, detail=2),
}


@pytest.fixture
def fail_after(monkeypatch, plan_for_threads):
    """Start as a new process would, in which only so many loops compile. Returns their list."""
    packed = compiling.Loop.packed
    plan_for_threads(2)

    def start(successes):
        def failing(loop, arguments, numbers=0):
            variant = loop._definition, loop._kinds + compiling.flatten(arguments, []), numbers
            if variant not in compiled:
                if len(compiled) == successes:
                    raise cpu.CompileError(f"{loop.name} was made to fail")
                compiled.append(variant)
            return packed(loop, arguments, numbers)

        compiled = []
        monkeypatch.setattr(compiling.Loop, "packed", failing)
        monkeypatch.setattr(backend, "_twins", cpu)
        gfc.clear_cache()
        team._schedule.cache_clear()
        multigrid._plan.cache_clear()
        return compiled

    yield start
    gfc.clear_cache()


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_survives_the_failure_of_each_of_its_loops(name, fail_after):
    loops = fail_after(None)
    expected = EDITS[name]()
    assert loops
    for successes in range(len(loops)):
        fail_after(successes)
        with pytest.warns(RuntimeWarning, match="torch alone.*made to fail") as caught:
            results = EDITS[name](), EDITS[name]()
        assert len(caught) == 1
        assert "made to fail" in backend.why_not_compiled()
        np.testing.assert_allclose(np.float64(results), [expected] * 2, atol=1)


BROKEN = """
import sys, warnings, numpy as np
{}
import napari_gfc as gfc
image = np.load(sys.argv[1])
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    np.save(sys.argv[1], [gfc.threshold_gradient(image, 0.1), gfc.blend(image, image[9:30, 5:40])])
(warning,) = caught
print(warning.message)
"""


@pytest.mark.subprocess
@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        ("sys.modules['llvmlite'] = None", "the compiler could not be loaded"),
        ("import llvmlite.binding as b; b.create_pass_builder = None", "could not be compiled"),
        ("import llvmlite.binding as b; del b.ObjectFileRef", "could not be compiled"),
    ],
    ids=["importing", "compiling", "loading"],
)
def test_edits_give_the_same_with_a_broken_llvmlite(damage, reason, tmp_path):
    np.save(file := tmp_path / "image.npy", RGB)
    command = [sys.executable, "-c", BROKEN.format(damage), file]
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert reason in subprocess.check_output(command, text=True, env=variables)
    expected = gfc.threshold_gradient(RGB, 0.1), gfc.blend(RGB, RGB[9:30, 5:40])
    np.testing.assert_allclose(np.load(file), np.int16(expected), atol=1)
