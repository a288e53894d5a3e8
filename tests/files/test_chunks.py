"""A damaged Zarr chunk is an error that names it, and an absent one a warning."""

import os

import numpy as np
import pytest
import zarr
from numcodecs import Blosc
from numpy.testing import assert_array_equal
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec

from napari_gfc.files import FileError, Picture, read_image, write_image

NOISE = np.random.default_rng(0).integers(1, 2**16, (2, 64, 64), dtype="uint16")
STORED = BloscCodec(clevel=0)


def shards(location):
    codecs = [BytesCodec(), STORED]
    sharding = ShardingCodec(chunk_shape=(1, 32, 32), codecs=codecs, index_location=location)
    return {"serializer": sharding, "compressors": None}


@pytest.mark.parametrize("kept", [0, 9, 5000])
@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"compressors": STORED}, "c/1/0/0"),
        ({"compressors": Blosc(clevel=0), "zarr_format": 2}, "1.0.0"),
        ({"compressors": None}, "c/1/0/0"),
        ({}, "c/1/0/0"),
        (shards("start"), "c/1/0/0"),
        (shards("end"), "c/1/0/0"),
    ],
)
def test_a_truncated_chunk_is_named(tmp_path, options, key, kept):
    zarr.create_array(tmp_path / "a", data=NOISE, chunks=(1, 64, 64), **options)
    os.truncate(tmp_path / "a" / key, kept)
    data = read_image(tmp_path / "a").data
    assert_array_equal(data[0, 3:40:2, 5], NOISE[0, 3:40:2, 5])
    with pytest.raises(FileError, match=rf"a: is truncated or damaged \(chunk {key}: "):
        data.compute()


def test_absent_chunks_are_counted(tmp_path):
    write_image(tmp_path / "a.zarr", Picture(NOISE * 0))
    read_image(tmp_path / "a.zarr")  # Empty chunks are written, so nothing is absent.
    (tmp_path / "a.zarr/0/c/1/0/0").unlink()
    with pytest.warns(UserWarning, match="1 of 2 chunks are absent, the first being 0/c/1/0/0"):
        read_image(tmp_path / "a.zarr")
