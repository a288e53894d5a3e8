import numpy as np
import pytest
import reference
import torch
from skimage import data

import napari_gfc as gfc

PHOTO = data.coffee()[100:140, 200:250].astype(float)
DISC = np.hypot(*np.indices(PHOTO.shape[:2]) - 20) < 14


def test_scaling_each_channel_in_a_mask_agrees_with_a_direct_solve():
    result = gfc.scale_gradient(PHOTO, (2, 1, 0.5), mask=DISC)
    for c, gain in enumerate((2, 1, 0.5)):
        slopes = [gain * np.diff(PHOTO[..., c], axis=axis) for axis in (0, 1)]
        np.testing.assert_allclose(
            result[..., c], reference.nearest_image(PHOTO[..., c], slopes, DISC), atol=1e-7
        )
    with pytest.raises(ValueError, match="3 entries, one for each channel"):
        gfc.scale_gradient(PHOTO, (1, 2))


def test_sharpening_agrees_with_a_direct_solve(random):
    image, edges = PHOTO[..., 0], random.random(DISC.shape)
    field = reference.forward_field(image) * (1 + 2 * edges)
    expected = reference.nearest_image(image, [field[0, :-1], field[1, :, :-1]], reach=5)
    np.testing.assert_allclose(gfc.sharpen_edges(image, edges, 2, reach=5), expected, atol=1e-7)


def test_compression_shrinks_a_large_step_and_keeps_texture_hue_and_mean():
    texture = 1 + 0.2 * data.gravel()[:128, :256] / 255
    scene = (texture * np.where(np.arange(256) < 128, 1, 100))[..., None] * [1, 1, 1.2]
    result = gfc.compress_gradient(scene, 0.6)
    dark, bright = result[:, 30:100], result[:, 156:226]
    assert bright.mean() / dark.mean() < 100 / 5
    assert np.diff(np.log(dark[..., 0])).std() > 0.6 * np.diff(np.log(texture)).std()
    np.testing.assert_allclose(bright[..., 2] / bright[..., 0], 1.2, rtol=0.05)
    assert result.mean() == pytest.approx(scene.mean(), rel=0.01)


@pytest.mark.parametrize("image", [PHOTO, PHOTO[..., 0]], ids=["colour", "grey"])
def test_a_rule_sees_the_field_as_gradient_gives_it_and_may_work_in_place(image):
    def rule(field):
        np.testing.assert_array_equal(field, reference.forward_field(image))
        return field.mul_(3)

    mean = image.mean((0, 1))
    np.testing.assert_allclose(gfc.edit_gradient(image, rule), mean + 3 * (image - mean), atol=1e-8)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda f: f[0], "returned shape"),
        (lambda f: None, "a NoneType"),
        (lambda f: f / 0, "NaN"),
        (3, "function is 3"),
    ],
)
def test_a_bad_rule_is_named(rule, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gfc.edit_gradient(PHOTO, rule)


def test_compression_leaves_black_black():
    image = data.coffee()[::4, ::4].copy()
    image[20:60, 20:60] = 0
    assert not gfc.compress_gradient(image, 0.8)[20:60, 20:60].any()


@pytest.mark.parametrize("offset", [0, -60], ids=["positive", "signed"])
@pytest.mark.parametrize("tracked", [False, True])
def test_one_negative_pixel_does_not_move_the_black_of_a_compression(offset, tracked):
    clean = data.camera()[::4, ::4] + float(offset)
    spoilt = clean.copy()
    spoilt[10, 100] = -1000
    result = gfc.compress_gradient(torch.tensor(spoilt, requires_grad=tracked)).detach()
    np.testing.assert_allclose(result[40:], gfc.compress_gradient(clean)[40:], atol=1)
