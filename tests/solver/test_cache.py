from types import SimpleNamespace

import numpy as np

import napari_gfc as gfc
from napari_gfc.solver.cache import KernelCache


def test_a_kernel_serves_every_batch_size_and_no_other_equation():
    gfc.clear_cache()
    for batch in (1, 2, 5):
        gfc.solve_laplacian(np.zeros((batch, 6, 7), "f4"))
    assert gfc.cache_info()[:3] == (2, 1, 1)
    for options in ({"spacing": (1, 2)}, {"boundary": "zero"}, {"reach": 3}):
        gfc.solve_laplacian(np.zeros((6, 7), "f4"), **options)
    gfc.solve_laplacian(np.zeros((6, 7), "f8"))
    info = gfc.cache_info()
    assert (info.hits, info.misses, info.entries) == (2, 5, 5)
    assert 0 < info.bytes <= info.max_bytes
    gfc.clear_cache()
    assert gfc.cache_info()[:4] == (0, 0, 0, 0)


def test_the_least_recently_used_kernel_goes_first():
    cache, built = KernelCache(max_bytes=100), []
    for key in "abacabHa":
        cache.get(
            key,
            lambda key=key: built.append(key) or SimpleNamespace(nbytes=500 if key == "H" else 40),
        )
    assert "".join(built) == "abcbH"
    assert cache.info().bytes == 80
