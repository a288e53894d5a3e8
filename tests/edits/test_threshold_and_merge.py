import numpy as np
import pytest
import reference
from scipy import ndimage
from skimage import color, data

import napari_gfc as gfc

PHOTO = data.astronaut()[40:160:2, 150:310:2]
EDGES = ndimage.gaussian_filter(np.random.default_rng(1).random(PHOTO.shape[:2]) ** 8, 1)
DISC = np.hypot(*np.indices(PHOTO.shape[:2]) - 30) < 22


def stable(field, mask=None, reach=4.0):
    channels = []
    for c in range(3):
        solved = reference.nearest_image(
            PHOTO[..., c], [field[0, :-1, :, c], field[1, :, :-1, c]], mask, reach=reach
        )
        channels.append(solved if mask is not None else reference.matched(solved, PHOTO[..., c]))
    return np.dstack(channels)


def test_published_thresholding_is_the_papers_algorithm():
    expected = [
        reference.published(c, lambda y, x: np.hypot(y, x) >= 25.5)
        for c in np.moveaxis(PHOTO, -1, 0)
    ]
    result = gfc.threshold_gradient(
        PHOTO, 0.1, method="published", value_range=(0, 255), dtype="f4"
    )
    np.testing.assert_allclose(result, np.dstack(expected), atol=0.01)


def test_published_merging_is_the_papers_algorithm():
    def rule(y, x):
        return (np.pad(EDGES, 4) / np.maximum(np.hypot(y, x) / 255, 1e-12)) ** 0.3

    expected = np.dstack([reference.published(c, rule) for c in np.moveaxis(PHOTO, -1, 0)])
    result = gfc.merge_edges(
        PHOTO, EDGES, 0.3, method="published", value_range=(0, 255), dtype="f4"
    )
    np.testing.assert_allclose(result, expected, atol=0.01)


@pytest.mark.parametrize("mask", [None, DISC], ids=["whole", "masked"])
def test_stable_thresholding_agrees_with_a_direct_solve(mask):
    field = reference.forward_field(PHOTO)
    kept = np.hypot(*field).max(-1, keepdims=True) >= 0.1 * np.ptp(PHOTO)
    np.testing.assert_allclose(
        gfc.threshold_gradient(PHOTO, mask=mask, dtype=float), stable(field * kept, mask), atol=1e-6
    )


def test_stable_merging_agrees_with_a_direct_solve():
    field = reference.forward_field(PHOTO)
    merged = field * np.sqrt(EDGES / np.maximum(np.hypot(*field).max(-1), 1e-9))[..., None]
    merged *= np.linalg.norm(field) / np.linalg.norm(merged)
    np.testing.assert_allclose(
        gfc.merge_edges(PHOTO, EDGES, dtype=float), stable(merged), atol=1e-6
    )


def test_an_idle_edit_of_a_large_image_returns_every_count(random):
    image = random.integers(0, 65536, (4096, 4096), np.uint16)
    np.testing.assert_array_equal(gfc.threshold_gradient(image, 0), image)


@pytest.mark.parametrize("method", ["stable", "published"])
@pytest.mark.parametrize("value", [0, 0.1, 7e4])
def test_a_constant_image_stays_constant(method, value):
    image = np.full((20, 24, 3), value, "f4")
    for edit in (gfc.threshold_gradient, gfc.merge_edges):
        np.testing.assert_allclose(edit(image, method=method), image, rtol=1e-6)


def test_removing_every_gradient_leaves_the_mean_and_not_amplified_rounding():
    result = gfc.threshold_gradient(PHOTO, 5, reach=np.inf, dtype="f4")
    np.testing.assert_allclose(result, np.broadcast_to(PHOTO.mean((0, 1)), PHOTO.shape), atol=0.01)


def test_an_edge_that_only_one_channel_has_survives():
    image = np.full((20, 40, 3), 100, np.uint8)
    image[:, 20:, 2] = 140
    np.testing.assert_array_equal(gfc.threshold_gradient(image, 0.1, value_range=(0, 255)), image)


def test_stable_colours_drift_less_than_published_ones():
    image = data.astronaut()[::2, ::2]

    def drift(method):
        results = gfc.threshold_gradient(image, method=method), image
        chromas = [
            ndimage.gaussian_filter(color.rgb2lab(each)[..., 1:], (8, 8, 0)) for each in results
        ]
        return np.linalg.norm(chromas[0] - chromas[1], axis=-1).mean()

    assert drift("stable") < 0.5 * drift("published")


def test_one_range_serves_a_whole_stack():
    stack = np.stack([PHOTO[..., 0], PHOTO[..., 0] // 4])
    alone = gfc.threshold_gradient(stack[1], 0.1, value_range=(stack.min(), stack.max()))
    np.testing.assert_array_equal(gfc.threshold_gradient(stack, 0.1)[1], alone)


@pytest.mark.parametrize("paint", [False, True])
def test_alpha_zero_returns_the_input(paint):
    np.testing.assert_array_equal(gfc.merge_edges(PHOTO, alpha=0, paint=paint), PHOTO)


def test_the_default_edges_are_detect_edges():
    np.testing.assert_array_equal(
        gfc.merge_edges(PHOTO), gfc.merge_edges(PHOTO, gfc.detect_edges(PHOTO))
    )


def test_an_unsigned_map_is_divided_by_its_maximum():
    counts = (EDGES / EDGES.max() * 1000).astype(np.uint16)
    results = [
        gfc.merge_edges(PHOTO, edges, method="published", dtype=float)
        for edges in (counts, counts / 1000)
    ]
    np.testing.assert_allclose(*results, atol=1e-8)


@pytest.mark.parametrize("method", ["stable", "published"])
@pytest.mark.parametrize(
    "edges", [0 * EDGES, np.zeros(EDGES.shape, "u1"), EDGES * np.nan], ids=["0.0", "0", "NaN"]
)
def test_an_empty_edge_map_gives_a_finite_result(edges, method):
    assert np.isfinite(gfc.merge_edges(PHOTO, edges, method=method, dtype="f4")).all()


@pytest.mark.parametrize(
    ("edges", "words"),
    [(EDGES.T, "edges has shape"), (EDGES * 255, "must lie in 0..1"), (-EDGES, "must lie in 0..1")],
)
def test_a_bad_edge_map_is_named(edges, words):
    with pytest.raises(ValueError, match=words):
        gfc.merge_edges(PHOTO, edges)


def test_painting_flattens_the_inside_of_objects_and_keeps_their_contrast(random):
    image = np.where(DISC, 180, 60) + random.normal(0, 8, DISC.shape)
    painted = gfc.merge_edges(image, gfc.label_edges(DISC), paint=True, reach=np.inf)
    core = ndimage.binary_erosion(DISC, iterations=4)
    assert np.diff(painted)[core[:, 1:]].std() < np.diff(image)[core[:, 1:]].std() / 20
    assert painted[core].mean() - painted[~DISC].mean() > 100
