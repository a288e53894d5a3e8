import pickle
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

from napari_gfc.files import FileError, Picture, read_image, write_image
from napari_gfc.files.tiff import planes as tiff_planes

STACK = np.random.default_rng(0).integers(0, 2**16, (5, 80, 48), dtype="uint16")
LAYOUTS = [
    {},
    {"compression": "zlib", "rowsperstrip": 7},
    {"compression": "zlib", "tile": (16, 16)},
]


def read_independently(path):
    return zarr.open(path / "0")[...] if path.is_dir() else tifffile.imread(path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_lazy_tiff_is_a_plane_a_chunk_and_pickles(tmp_path, layout):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **layout)
    data = pickle.loads(pickle.dumps(read_image(tmp_path / "a.tif", lazy=True).data))
    assert data.chunksize == (1, 80, 48)
    assert_array_equal(data.compute(), STACK)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_huge_plane_is_read_in_bands(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(tiff_planes, "MAX_CHUNK_BYTES", 7000)
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], **layout)
    data = read_image(tmp_path / "a.tif", lazy=True).data
    assert data.numblocks[0] > 1
    assert_array_equal(data.compute(), STACK[0])


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_writing_computes_each_block_once_and_holds_few(tmp_path, name):
    computed = []

    def plane(block_id=None):
        computed.append(block_id[0])
        return np.full((1, 512, 512), block_id[0], "float32")

    data = da.map_blocks(plane, chunks=((1,) * 40, 512, 512), meta=np.empty((0, 0, 0), "float32"))
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            write_image(tmp_path / name, Picture(data))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < data.nbytes / 4
    assert sorted(computed) == list(range(40))
    assert_array_equal(read_independently(tmp_path / name)[:, 0, 0], range(40))


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_uneven_blocks_land_in_place(tmp_path, name):
    data = da.from_array(STACK, chunks=((1, 4), (7, 50, 23), (40, 8)))
    write_image(tmp_path / name, Picture(data))
    assert_array_equal(read_independently(tmp_path / name), STACK)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_an_image_can_replace_the_file_it_is_read_from(tmp_path, name):
    write_image(tmp_path / name, Picture(STACK))
    flipped = read_image(tmp_path / name, lazy=True).data[::-1]
    write_image(tmp_path / name, Picture(flipped), overwrite=True)
    assert_array_equal(read_independently(tmp_path / name), STACK[::-1])


def test_a_damaged_chunk_is_blamed_on_the_input(tmp_path):
    write_image(tmp_path / "in.zarr", Picture(STACK))
    (tmp_path / "in.zarr/0/c/3/0/0").write_bytes(b"cut short")
    picture = read_image(tmp_path / "in.zarr")
    with pytest.raises(FileError, match=r"in\.zarr: is truncated or damaged"):
        write_image(tmp_path / "out.tif", picture)
    assert not (tmp_path / "out.tif").exists()


def test_another_process_can_do_the_reading_and_writing(tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "planes").mkdir()
    for z, plane in enumerate(STACK):
        tifffile.imwrite(tmp_path / f"planes/{z}.tif", plane)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        distributed.Client(cluster),
    ):
        for source, target in [("planes", "a.tif"), ("a.tif", "b.zarr"), ("b.zarr", "c.ome.tif")]:
            write_image(tmp_path / target, read_image(tmp_path / source, lazy=True))
    assert_array_equal(tifffile.imread(tmp_path / "c.ome.tif"), STACK)


def test_a_cluster_reports_the_tasks_before_the_writes_and_can_be_cancelled(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as c,
        distributed.Client(c),
    ):
        gate = distributed.Event()

        def held_up(block):
            gate.wait(60)
            return block

        def cancel_once_under_way(done, total):
            if 0 < done < total:
                raise LookupError

        summed = da.from_array(STACK, (1, 80, 48)).sum(0)
        picture = Picture(summed.map_blocks(held_up, meta=summed._meta))
        with pytest.raises(LookupError):
            write_image(tmp_path / "a.zarr", picture, progress=cancel_once_under_way)
        gate.set()
    assert not list(tmp_path.iterdir())


def test_threads_report_progress_to_the_end(tmp_path):
    heard = []
    picture = Picture(da.from_array(STACK, (1, 80, 48)))
    write_image(tmp_path / "a.tif", picture, progress=lambda *counts: heard.append(counts))
    done, totals = zip(*heard, strict=True)
    assert list(done) == sorted(set(done))
    assert done[-1] == totals[0] >= len(STACK)
