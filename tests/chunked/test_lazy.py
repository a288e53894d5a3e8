import dask
import dask.array as da
import numpy as np
import pytest
import reference
import torch
import xarray
import zarr
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from skimage import data

import napari_gfc as gfc
from napari_gfc.chunked import contrast, local

STACK = (
    np.stack([data.camera()[top : top + 90, 100:220] for top in range(80, 200, 20)]).astype("u2")
    * 200
)
SPOT = np.hypot(*np.indices((90, 120)) - 14) < 9


@pytest.fixture
def split_planes():
    with dask.config.set({"array.chunk-size": "40KiB"}):
        yield


@pytest.mark.usefixtures("split_planes")
@pytest.mark.parametrize("axes", [None, (0, 1, 2)], ids=str)
@pytest.mark.parametrize(
    "function",
    [
        *(
            lambda v, b=b, **o: gfc.solve_laplacian(v, boundary=b, **o)
            for b in ("free", "zero", "periodic")
        ),
        lambda v, **o: gfc.solve_gradient(gfc.gradient(v, **o), stencil="sobel", reach=9, **o),
        lambda v, **o: gfc.match_contrast(v, v**2, **o),
    ],
)
def test_the_solver_is_exact_across_chunks(function, axes, random):
    values = random.normal(size=(2, 70, 90))
    result = function(da.from_array(values, (1, 32, 50)), axes=axes)
    assert max(result.numblocks[1:]) > 1
    np.testing.assert_allclose(result.compute(), function(values, axes=axes), atol=1e-8)


@pytest.mark.usefixtures("split_planes")
@pytest.mark.parametrize(
    "edit",
    [
        gfc.threshold_gradient,
        lambda v: gfc.threshold_gradient(v, 0.03, axes=(0, 1, 2), spacing=(5, 2, 2)),
        lambda v: gfc.threshold_gradient(v, method="published"),
        gfc.merge_edges,
        lambda v: gfc.merge_edges(v, SPOT, paint=True),
        lambda v: gfc.blend(v, STACK[4], SPOT, offset=(20, 30), extent="image"),
    ],
)
def test_an_edit_of_split_planes_equals_the_one_in_memory(edit):
    result = edit(da.from_array(STACK[:2], (1, 40, 50)))
    assert max(result.numblocks[1:]) > 1
    np.testing.assert_allclose(result.compute().astype(int), edit(STACK[:2]), atol=1, rtol=0)


@pytest.mark.usefixtures("split_planes")
def test_no_task_of_a_global_solve_holds_much_of_the_plane():
    sizes = []
    result = gfc.threshold_gradient(da.from_array(STACK[0], 30).map_blocks(np.copy).astype("f4"))
    with Callback(posttask=lambda key, value, *_: sizes.append(np.size(value))):
        result.max().compute()
    assert 100 < max(sizes) < STACK[0].size / 5


def test_contrast_is_pooled_over_uneven_chunks_with_gaps(random):
    image, like = random.normal(size=(2, 2, 20, 30)) + np.arange(30)
    image[0, :7, :4] = like[1, 3, 3] = np.nan
    lazy = [da.from_array(each, (1, (7, 13), (4, 1, 25))) for each in (image, 3 * like)]
    mean, deviation = (f([image, 3 * like], (2, 3), keepdims=True) for f in (np.nanmean, np.nanstd))
    expected = (image - mean[0]) * deviation[1] / deviation[0] + mean[1]
    np.testing.assert_allclose(contrast.match_contrast(*lazy, 2), expected, atol=1e-9)


@pytest.mark.usefixtures("split_planes")
def test_an_idle_edit_of_split_planes_is_exact():
    for plane in (STACK[0] / np.float32(7), np.full((90, 120), 0.1, "f4")):
        np.testing.assert_array_equal(gfc.threshold_gradient(da.from_array(plane, 33), 0), plane)


def test_batch_chunks_are_kept_unless_they_are_too_large():
    lazy = da.from_array(STACK, (4, 40, 50))
    assert gfc.threshold_gradient(lazy).chunks[0] == (4, 2)
    with dask.config.set({"array.chunk-size": 3 * STACK[0].size * 4}):
        result = gfc.threshold_gradient(lazy)
    assert result.chunks[0] == (3, 1, 2)
    np.testing.assert_array_equal(result, gfc.threshold_gradient(STACK))


@pytest.mark.parametrize(
    "edit",
    [
        lambda image: gfc.merge_edges(image, paint=True, dtype=float),
        lambda image: gfc.heal(image, image % 3 == 0, dtype="f4"),
        lambda image: gfc.edit_gradient(image, lambda field: field.flip(1), dtype=float),
    ],
)
def test_strips_leave_no_trace(edit, monkeypatch):
    image = np.tile(data.camera()[100:240, 200:300], 2)
    whole = edit(image)
    monkeypatch.setattr(local, "_STRIP_SAMPLES", 500)
    np.testing.assert_allclose(edit(image), whole, atol=1e-6 if whole.dtype == float else 1e-3)


@pytest.mark.parametrize("method", ["stable", "adaptive"])
def test_the_range_is_read_once_and_then_a_plane_reads_only_itself(method):
    lazy, reads = reference.counted(STACK, (1, 45, 120))
    gfc.threshold_gradient(lazy, 0.1, value_range=(0, 1))
    assert not reads
    result = gfc.threshold_gradient(lazy, method=method)
    assert len(reads) == len(set(reads)) == 12
    reads.clear()
    expected = gfc.threshold_gradient(STACK, method=method)[3]
    np.testing.assert_array_equal(result[3].compute(), expected)
    assert sorted(reads) == [(3, 0, 0), (3, 1, 0)]


@pytest.mark.parametrize(
    "edit",
    [
        lambda v: gfc.heal(v, SPOT),
        lambda v: gfc.blend(v, STACK[4], SPOT),
        lambda v: gfc.threshold_gradient(v, 0.1, mask=SPOT, value_range=(0, 50000)),
        lambda v: gfc.merge_edges(v, STACK[4], mask=SPOT, value_range=(0, 50000)),
    ],
)
def test_a_masked_edit_touches_only_the_chunks_under_its_box(edit):
    lazy, reads = reference.counted(STACK[0], 30)
    result = edit(lazy)
    np.testing.assert_array_equal(result[:30, :30].compute(), edit(STACK[0])[:30, :30])
    assert set(reads) == {(0, 0)}
    reads.clear()
    np.testing.assert_array_equal(result[60:, 90:].compute(), STACK[0, 60:, 90:])
    assert reads == [(2, 3)]


def test_zarr_and_xarray_give_lazy_results():
    expected = gfc.heal(STACK, SPOT)
    from_zarr = gfc.heal(zarr.array(STACK, chunks=(1, 50, 50)), da.from_array(SPOT, 40))
    assert isinstance(from_zarr, da.Array)
    np.testing.assert_array_equal(from_zarr, expected)
    labelled = gfc.heal(xarray.DataArray(STACK, dims=("z", "y", "x")), SPOT)
    assert labelled.dims == ("z", "y", "x")
    assert isinstance(labelled.data, da.Array)
    np.testing.assert_array_equal(labelled, expected)


@pytest.mark.parametrize(
    "edit",
    [
        gfc.compress_gradient,
        lambda v: gfc.scale_gradient(v, 2),
        lambda v: gfc.edit_gradient(v, abs),
    ],
)
def test_the_other_edits_refuse_clearly(edit):
    with pytest.raises(TypeError, match="does not work lazily"):
        edit(da.from_array(STACK))


@pytest.mark.usefixtures("split_planes")
def test_a_cluster_gives_the_same_result_with_one_torch_thread_a_task():
    def threads_as_edges(plane):
        return np.full(plane.shape, 1 / torch.get_num_threads())

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(host="127.0.0.1", protocol="tcp://", **options) as cluster, Client(cluster):
        lazy = da.from_array(STACK[:1], (1, 40, 50))
        result = gfc.threshold_gradient(lazy).compute()
        assert gfc.detect_edges(lazy, detector=threads_as_edges).min().compute() == 1
    np.testing.assert_allclose(
        result.astype(int), gfc.threshold_gradient(STACK[:1]), atol=1, rtol=0
    )
