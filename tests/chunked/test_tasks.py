"""The names, threads and sizes of dask tasks."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import torch
import zarr

import napari_gfc as gfc
from napari_gfc.arrays.kinds import as_array
from napari_gfc.chunked.tasks import task_name
from napari_gfc.runtime import threads

IMAGE = np.random.default_rng(0).random((2, 40, 50)).astype("f4")


@pytest.mark.parametrize("limit", ["1 MiB", "4 KiB"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda image, x: gfc.solve_laplacian(image, reach=x),
        lambda image, x: gfc.threshold_gradient(image, x),
        lambda image, x: gfc.merge_edges(image, IMAGE * x),
        lambda image, x: gfc.blend(image, IMAGE[0], IMAGE[1] > x),
    ],
)
def test_the_same_edit_has_the_same_name_and_no_other_has(edit, limit):
    with dask.config.set({"array.chunk-size": limit}):
        calls = (IMAGE, 0.3), (IMAGE.copy(), 0.3), (IMAGE, 0.4), (IMAGE / 2, 0.3)
        names = [edit(da.from_array(image, (1, 20, 25)), x).name for image, x in calls]
    assert names[0] == names[1]
    assert len(set(names)) == 3


def test_a_name_follows_a_tensors_values_and_is_random_for_what_cannot_be_compared():
    assert task_name("a", torch.ones(2)) == task_name("a", torch.ones(2))
    assert task_name("a", torch.ones(2)) != task_name("a", torch.zeros(2))
    lock = threading.Lock()
    assert task_name("a", lock) != task_name("a", lock)


def test_tasks_that_run_at_once_share_the_threads(monkeypatch, plan_for_threads):
    plan_for_threads(4)
    together = threading.Barrier(4, timeout=30)

    def task(_):
        with threads.sharing_cores():
            together.wait()
            used = threads.parallel_map(lambda *_: threading.get_ident(), 8, 10**7)
            together.wait()
        return len(used), set(used) == {threading.get_ident()}

    monkeypatch.setattr(threads._workers.pool, "submit", None)  # No task may ask for help.
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(task, range(4))) == [(8, True)] * 4


def test_a_task_leaves_torchs_thread_count_as_it_was():
    before = torch.get_num_threads()
    with threads.sharing_cores(all_taken=True):
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == before


def test_a_sharded_store_is_read_by_shards_that_fit_a_task():
    store = zarr.create_array({}, shape=(256, 256), chunks=(16, 16), shards=(128, 128), dtype="u1")
    assert as_array("image", store).chunksize == (128, 128)
    with dask.config.set({"array.chunk-size": "4 KiB"}):
        assert as_array("image", store).chunksize == (64, 64)
