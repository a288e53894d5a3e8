import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_gfc as gfc
from napari_gfc.retouching.lines import find_lines

ROWS, COLUMNS = np.indices((260, 720))
HOLE = (abs(ROWS - 120) < 40) & (abs(COLUMNS - 360) < 150)


def texture(image, mask, **options):
    return gfc.heal(np.where(mask, 0, image), mask, fill="texture", **options)


def seascape(sea, random):
    waves = ndimage.gaussian_filter(random.normal(size=sea.shape), (1, 4))
    return np.where(sea, 70 + 50 * waves, 200 - ROWS / 10 + random.normal(size=sea.shape))


@pytest.mark.parametrize(
    ("slope", "mask"),
    [(0.015, HOLE), (-0.1, HOLE), (0.03, np.roll(HOLE, -211, 1))],
    ids=["nearly level", "steep", "to the border"],
)
def test_a_horizon_runs_straight_across(slope, mask, random):
    sea = 128 + slope * (COLUMNS - 360) < ROWS
    level = (texture(seascape(sea, random), mask) < 130).sum(0)
    assert abs(ndimage.uniform_filter1d(1.0 * level - sea.sum(0), 8)).max() < 1.6


def test_a_shed_beside_the_hole_is_not_repeated(random):
    shed = (abs(ROWS - 121) < 8) & (abs(COLUMNS - 560) < 10)
    image = seascape((ROWS > 128) | shed, random)
    for seed in range(2):
        sky = texture(image, HOLE, seed=seed)[81:125, 211:510]
        assert abs(sky - (200 - ROWS[81:125, 211:510] / 10)).max() < 12


def test_a_long_stroke_has_no_seams_across_it(random):
    clouds = 100 + 900 * ndimage.gaussian_filter(random.normal(size=ROWS.shape), 8)
    image, stroke = clouds + random.normal(size=ROWS.shape), abs(ROWS - 120) < 12
    steps = abs(np.diff(texture(image, stroke)[109:132], axis=1)).mean(0)
    assert steps.max() < 1.2 * abs(np.diff(image[109:132], axis=1)).mean(0).max()


def test_a_ragged_skyline_leaves_no_smudge_in_the_sky(random):
    ridge = 128 + 90 * ndimage.gaussian_filter1d(random.normal(size=720), 8)
    rock = 60 + 150 * ndimage.gaussian_filter(random.normal(size=ROWS.shape), 2)
    healed = texture(np.where(ridge < ROWS, rock, 200 + random.normal(size=ROWS.shape)), HOLE)
    sky = ndimage.binary_erosion(healed > 150, iterations=8) & HOLE
    assert abs(ndimage.uniform_filter(healed, 3)[sky] - 200).max() < 5


GRASS = data.grass()[:160, :400].astype("f4")
DISC = np.hypot(*np.indices(GRASS.shape) - np.reshape([80, 60], (2, 1, 1))) < 18
FAR = np.indices(GRASS.shape)[1] > 330


def test_each_seed_gives_its_own_fill_every_time():
    first, again, other = (texture(GRASS, DISC, seed=seed)[DISC] for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert np.corrcoef(first, other)[0, 1] < 0.7


@pytest.mark.parametrize("kind", [np.asarray, da.from_array], ids=["in memory", "lazy"])
def test_texture_comes_from_the_source_however_far(kind, random):
    stripes = 20.0 * (np.indices(FAR.shape)[0] // 2 % 2) - 10
    image = 100 + np.where(FAR, stripes + 50, random.normal(size=FAR.shape))
    healed = np.asarray(gfc.heal(kind(image), DISC, fill="auto", source=kind(FAR)))
    middle = healed[72:88, 52:68]
    down, across = (abs(np.diff(middle, axis=axis)).mean() for axis in (0, 1))
    assert down > 8 > 8 * across  # The stripes have 10 and 0, and the noise 1.1 and 1.1.
    assert middle.mean() == pytest.approx(100, abs=4)


def test_nothing_is_copied_from_outside_the_source():
    spotted = (np.indices(GRASS.shape)[0] < 50) & (GRASS > 150)
    healed = texture(np.where(spotted, 1e4, GRASS), DISC, source=np.arange(160)[:, None] >= 50)
    assert healed[DISC].max() <= GRASS.max()


@pytest.mark.parametrize(
    "source",
    [DISC & False, DISC, np.eye(*DISC.shape), FAR],
    ids=["empty", "hole", "thin", "missing"],
)
def test_a_source_with_nothing_to_copy_is_refused(source):
    with pytest.raises(ValueError, match="source has nothing to copy"):
        texture(np.where(FAR, np.nan, GRASS), DISC, source=source)


def test_the_narrowest_source_fills_a_wide_hole():
    source = np.zeros_like(DISC)
    source[20:28, 200:208] = True
    assert texture(GRASS, DISC, source=source)[DISC].std() > GRASS[source].std() / 2


@pytest.mark.parametrize("options", [{"source": FAR}, {"seed": 1}], ids=["source", "seed"])
def test_a_fill_that_copies_nothing_says_so(options):
    with pytest.warns(UserWarning, match=f"{min(options)} has no effect"):
        healed = gfc.heal(GRASS, DISC, **options)
    np.testing.assert_array_equal(healed, gfc.heal(GRASS, DISC))


@pytest.mark.parametrize("seed", [-1, 0.5])
def test_a_seed_is_a_count(seed):
    with pytest.raises(ValueError, match=f"seed is {seed}"):
        texture(GRASS, DISC, seed=seed)


def test_parallel_lines_are_not_paired_askew(random):
    """One joint between the planks ends under the hole, and so does its neighbour's other half."""
    joints = np.isin(ROWS // 3, [30, 48]) | (np.where(COLUMNS < 360, 36, 42) == ROWS // 3)
    joints &= (ROWS // 3 != 42) | (COLUMNS < 520)
    planks = np.float32(np.where(joints, 0, 1) + random.normal(0, 0.02, ROWS.shape))
    lines = find_lines(planks[None] * ~HOLE, ~HOLE, HOLE)
    assert sorted(round(line.gap[0, 0] / 3) for line in lines) == [30, 31, 48, 49]
    assert max(abs(line.direction[0]) for line in lines) < 0.002
