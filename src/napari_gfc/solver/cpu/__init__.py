"""The compiled CPU back end. Only `solver.backend` imports it.

Each function below is the compiled twin of the function that has the same name and is marked
``@compiled_twin``. That function defines and documents it.

If a loop cannot be compiled, its twin raises `CompileError`, and the definition runs on the same
arguments. So a twin may overwrite an argument only in the last loop that it has to compile. One
that returns an object compiles that object's loops first, by running them on empty arrays.
"""

# ruff: noqa: F401
from napari_gfc.solver.cpu.aggregation import coarsened, connected_parts, pixel_graph
from napari_gfc.solver.cpu.banded import resample_axis, smooth
from napari_gfc.solver.cpu.blending import blend_laplacian
from napari_gfc.solver.cpu.contrast import (
    change_from,
    changed,
    filled,
    levelled,
    matched,
    mean_outside,
    moments,
)
from napari_gfc.solver.cpu.gains import merge_gains
from napari_gfc.solver.cpu.graph import level_class
from napari_gfc.solver.cpu.green import make_kernel
from napari_gfc.solver.cpu.jit.compiling import CompileError
from napari_gfc.solver.cpu.lines import summed_lines
from napari_gfc.solver.cpu.matting import matting_stencils, stencil_product
from napari_gfc.solver.cpu.multigrid import conjugate_gradients
from napari_gfc.solver.cpu.patches import add_patches, patch_distances
from napari_gfc.solver.cpu.pixels import copy_pixels, store_rounded
from napari_gfc.solver.cpu.plane import (
    amplified,
    energy,
    squared_strength,
    weak,
    weakened,
)
from napari_gfc.solver.cpu.ranges import flat_extremes, square_extremes
from napari_gfc.solver.cpu.relaxation import gauss_seidel, sparse_product
from napari_gfc.solver.cpu.scale_space import blur_once, shrink_band
from napari_gfc.solver.cpu.strokes import stroke_means
from napari_gfc.solver.cpu.surfaces import bilateral_ends, normal_equations
from napari_gfc.solver.cpu.transforms import make_transform
from napari_gfc.solver.cpu.trees import descend, vote
