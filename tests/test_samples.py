from pathlib import Path

import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager, PluginManifest
from scipy import ndimage
from skimage import data

import napari_gfc
from napari_gfc import layers, samples

MANIFEST = PluginManifest.from_file(Path(napari_gfc.__file__).with_name("napari.yaml"))


def opened(key):
    PluginManager.instance().discover()
    return ViewerModel().open_sample("napari-gfc", key)


@pytest.mark.parametrize("key", [each.key for each in MANIFEST.contributions.sample_data])
def test_a_sample_opens(key):
    assert [layer.name for layer in opened(key)] == [
        k["name"] for _, k, _ in getattr(samples, key)()
    ]


def test_the_blend_adds_galaxies_and_no_shadow():
    sky, galaxies, mask = opened("blend")
    change = layers.blend(sky, galaxies, mask).data.mean(-1) - sky.data.mean(-1)
    assert change.max() > 150
    assert ndimage.gaussian_filter(change, 3).min() > -4


def test_the_mosaic_loses_its_steps():
    def step(image):
        return np.abs(
            np.log(image[:, 200::200] / image[:, 199:-1:200]).reshape(5, 200, 4).mean(1)
        ).mean()

    (mosaic,) = opened("mosaic")
    assert step(layers.remove_seams(mosaic).data) < step(mosaic.data) / 10


def test_the_stack_stops_flickering():
    def flicker(stack):
        return np.abs(np.diff(stack.mean((1, 2)), 2)).mean()

    (stack,) = opened("flicker")
    assert flicker(layers.deflicker(stack).data) < flicker(stack.data) / 10


def test_the_slopes_give_the_cell_back():
    phase = layers.integrate_slopes(*opened("slopes")).data
    assert np.corrcoef(phase.ravel(), data.cell().ravel())[0, 1] > 0.99
