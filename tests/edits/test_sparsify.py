import subprocess
import sys
from pathlib import Path

import numpy as np
import tifffile
from napari.components import ViewerModel
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from skimage import data

import napari_gfc as gfc
from napari_gfc import layers

SOURCE = Path(gfc.__file__).parent


def test_it_is_the_alternation_of_xu_et_al():
    """The same rounds, with sparse matrices and a direct solve."""
    image, strength = data.astronaut()[100:130, 200:240] / 255, 0.02
    down, across = (
        sparse.diags([[-1.0] * (n - 1) + [0], [1.0] * (n - 1)], [0, 1]) for n in (30, 40)
    )
    slopes = sparse.kron(down, sparse.eye(40)), sparse.kron(sparse.eye(30), across)
    expected = pixels = image.reshape(-1, 3)
    for beta in 10 * strength * 4.0 ** np.arange(10):
        kept = sum((d @ expected) ** 2 for d in slopes).sum(1, keepdims=True) >= strength / beta
        matrix = sparse.eye(len(pixels)) + beta * sum(d.T @ d for d in slopes)
        wanted = pixels + beta * sum(d.T @ (kept * (d @ expected)) for d in slopes)
        expected = spsolve(matrix.tocsc(), wanted)
    result = gfc.sparsify_gradient(image, strength, value_range=(0, 1))
    assert_allclose(result, expected.reshape(image.shape), atol=1e-6)
    assert abs(result - image).mean() > 0.01


def test_noisy_patches_become_flat_and_keep_their_steps(random):
    patches = np.kron(random.permutation(9).reshape(3, 3) % 3 * 80.0 + 40, np.ones((20, 20)))
    result = gfc.sparsify_gradient(patches + random.normal(0, 4, patches.shape))
    inner = ndimage.maximum_filter(patches, 3) == ndimage.minimum_filter(patches, 3)
    assert abs(result - patches)[inner].mean() < 0.4  # A tenth of the noise.


def test_channels_are_summed():
    """A step that is too weak in any one channel is worth keeping in many."""
    step = np.repeat([0.0, 0.1], 2)
    options = {"value_range": (0, 1), "channel_axis": 0}
    assert_allclose(gfc.sparsify_gradient(step[None], 0.05, **options), 0.05, atol=1e-3)
    many = np.tile(step, (30, 1))
    assert_allclose(gfc.sparsify_gradient(many, 0.05, **options), many, atol=1e-3)


def test_one_declaration_gives_a_layer_function_a_recipe_and_a_command(tmp_path):
    viewer, image = ViewerModel(), data.coins()[:60, :80]
    expected = gfc.sparsify_gradient(image, 0.01, value_range=(0, 255))
    result = layers.sparsify_gradient(viewer.add_image(image), 0.01)
    assert_array_equal(layers.replay(result.metadata["napari_gfc"], viewer).data, expected)
    tifffile.imwrite(tmp_path / "in.tif", image)
    options = ["--strength", "0.01", "--value-range", "0", "255"]
    command = [sys.executable, "-c", "from napari_gfc.cli import main; main()"]
    command += ["sparsify", "in.tif", "out.tif"]
    subprocess.run([*command, *options], cwd=tmp_path, check=True)
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)


def test_only_its_own_file_names_it():
    texts = {path: path.read_text("utf-8") for path in SOURCE.rglob("*.py")}
    naming = [p for p, text in texts.items() if "sparsify" in text and text[:11] != "# Generated"]
    assert naming == [SOURCE / "edits" / "sparsify.py"]
