"""Transparency, strokes and the object's own colours, on pictures whose parts are known."""

import itertools

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

import napari_gfc as gfc
from napari_gfc.retouching import matting
from napari_gfc.solver import backend
from napari_gfc.solver.matting import solve_matting

ROWS, COLUMNS = np.indices((120, 130))
RADIUS, ANGLE = np.hypot(ROWS - 60, COLUMNS - 65), np.arctan2(ROWS - 60, COLUMNS - 65)
# A ball of fur: sixty hairs stand on a solid core, and thin out towards their tips.
ALPHA = ((38 - RADIUS) / 4 + np.sin(30 * ANGLE) ** 2 * (RADIUS - 30).clip(0) / 8 - 0.5).clip(0, 1)
GRAIN = data.gravel()[:120, :130, None] / 255 - 0.5
FUR, GRASS = np.array([210, 160, 110]) + 25 * GRAIN[::-1], np.array([50, 130, 60]) + 30 * GRAIN
MIXED, LOOSE = (ALPHA > 0) & (ALPHA < 1), RADIUS < 54


def over(colours, alpha, ground):
    return alpha[..., None] * colours + (1 - alpha[..., None]) * ground


PHOTO = over(FUR, ALPHA, GRASS).round().astype("u1")


@pytest.mark.parametrize("compiled", [True, False])
def test_the_solve_is_that_of_the_matting_laplacian(compiled, random, monkeypatch):
    if not compiled:
        monkeypatch.setattr(backend, "_twins", "switched off")
    colours, start = random.random((3, 7, 19), "f4"), random.random((7, 19), "f4")
    colours[1, 2, 5] = np.nan
    unknown, index = random.random(start.shape) < 0.7, np.arange(start.size).reshape(start.shape)
    pull, wanted = random.uniform(0.01, 1, (2, unknown.sum())).astype("f4")
    # Each window's misfit is what a ridge regression on its colours leaves.
    laplacian = np.zeros((start.size,) * 2)
    for y, x in itertools.product(range(5), range(17)):
        window, pixels = colours[:, y : y + 3, x : x + 3], index[y : y + 3, x : x + 3].ravel()
        design = np.c_[window.reshape(3, 9).T, np.ones(9)]
        if np.isfinite(design).all():
            normal = design.T @ design + np.diag([9e-3, 9e-3, 9e-3, 0])
            misfit = np.eye(9) - design @ np.linalg.solve(normal, design.T)
            laplacian[np.ix_(pixels, pixels)] += misfit
    rows = laplacian[unknown.ravel()]
    expected = np.linalg.solve(
        rows[:, unknown.ravel()] + np.diag(pull),
        pull * wanted - rows[:, ~unknown.ravel()] @ start[~unknown],
    )
    solved = solve_matting(colours, start, unknown, pull, wanted, 1e-3, 100)
    assert_allclose(solved, expected, atol=1e-4)


@pytest.mark.parametrize("keep", [None, RADIUS < 30], ids=["loose mask", "trimap"])
@pytest.mark.parametrize("copy", [10**6, 6000], ids=["at once", "from a reduced copy"])
def test_hair_gets_its_true_opacity(keep, copy, monkeypatch):
    monkeypatch.setattr(matting, "_COPY_PIXELS", copy)
    error = abs(gfc.cut_out(PHOTO, LOOSE, keep=keep) - ALPHA)
    assert error.sum() < 0.25 * abs((ALPHA > 0.5) - ALPHA).sum()  # Of the best hard outline's.
    assert not error[(RADIUS < 28) | (RADIUS > 50)].any()


def test_no_fringe_of_the_old_background_stays():
    rgba, ground = gfc.cut_out(PHOTO, LOOSE, output="rgba"), np.full_like(PHOTO, (200, 40, 200))
    matte, truth = gfc.cut_out(PHOTO, LOOSE), over(FUR, ALPHA, ground)
    ours, fringed = gfc.blend(ground, rgba, keep_colour=1), over(PHOTO, matte, ground)
    assert abs(ours - truth)[MIXED].mean() < 0.4 * abs(fringed - truth)[MIXED].mean()
    assert_array_equal(rgba[..., 3], (255 * matte).round())
    assert_array_equal(rgba[matte == 1, :3], PHOTO[matte == 1])
    assert not rgba[matte == 0].any()


@pytest.mark.parametrize(
    ("image", "opaque"),
    [
        (PHOTO[..., 0] * np.uint16(200), 65535),
        (torch.tensor(PHOTO / 255), 1),
        (da.from_array(np.stack([PHOTO, PHOTO]), 64), 255),
        (np.dstack([PHOTO, np.where(ROWS < 5, 255, 100)]).astype("u1"), 100),
    ],
    ids=["grey counts", "tensor", "lazy stack", "half transparent"],
)
def test_rgba_has_the_images_kind_and_dtype(image, opaque):
    rgba = gfc.cut_out(image, LOOSE, output="rgba")
    assert (type(rgba), rgba.dtype, rgba.shape[-3:]) == (type(image), image.dtype, (120, 130, 4))
    assert (np.asarray(rgba)[..., RADIUS < 25, 3] == opaque).all()
    assert not np.asarray(rgba)[..., ~LOOSE, :].any()


def test_rgba_follows_the_channel_axis_and_refuses_other_channels():
    first = gfc.cut_out(np.moveaxis(PHOTO, -1, 0), LOOSE, output="rgba", channel_axis=0)
    assert_array_equal(np.moveaxis(first, 0, -1), gfc.cut_out(PHOTO, LOOSE, output="rgba"))
    with pytest.raises(ValueError, match="2 channels, but output 'rgba'"):
        gfc.cut_out(PHOTO[..., :2], LOOSE, output="rgba", channel_axis=-1)


# A body, and on it a hat in a colour that the background has too.
BODY, HAT = RADIUS < 28, (abs(ROWS - 23) < 11) & (abs(COLUMNS - 65) < 14) & (RADIUS >= 28)
DRESSED = np.where(BODY[..., None], FUR, GRASS)
DRESSED[HAT | (COLUMNS < 10) | (ROWS > 112)] = 20, 30, 40
ON_HAT = (ROWS == 20) & (abs(COLUMNS - 65) < 7)


def test_a_stroke_acts_as_far_as_the_edges():
    kept, dropped = (gfc.cut_out(DRESSED, LOOSE, **{name: ON_HAT}) for name in ("keep", "drop"))
    assert abs(kept - (BODY | HAT)).sum() < 0.1 * HAT.sum()
    assert abs(dropped - BODY).sum() < 0.1 * HAT.sum()
    assert (kept[ON_HAT] == 1).all()
    assert not dropped[ON_HAT].any()


def test_keep_reaches_beyond_the_mask_and_finds_what_has_no_outline():
    matte = gfc.cut_out(DRESSED, LOOSE & (ROWS > 24), keep=ON_HAT)
    assert matte[HAT & ndimage.binary_dilation(ON_HAT, iterations=4)].min() > 0.9
    assert (gfc.cut_out(np.zeros(LOOSE.shape), LOOSE, keep=ON_HAT)[ON_HAT] == 1).all()


def test_strokes_that_contradict_each_other_count_as_none():
    with pytest.warns(UserWarning, match="keep and drop both mark 13 pixels"):
        matte = gfc.cut_out(DRESSED, LOOSE, keep=ON_HAT, drop=ON_HAT)
    assert_array_equal(matte, gfc.cut_out(DRESSED, LOOSE))
    with pytest.warns(UserWarning, match="no object was found"):
        assert not gfc.cut_out(DRESSED, LOOSE, drop=True).any()
    with pytest.raises(ValueError, match=r"keep has shape \(5, 5\)"):
        gfc.cut_out(DRESSED, LOOSE, keep=np.ones((5, 5)))
