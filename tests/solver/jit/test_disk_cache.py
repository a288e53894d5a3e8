"""Whatever happens to the cache's files, a loop gets its own, current machine code."""

import importlib
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from napari_gfc.solver.cpu import graph
from napari_gfc.solver.cpu.jit import cache, checks, compiling, llvm, tracing

CODE = bytes(range(256)) * 64


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_SOURCE", "a digest")
    return tmp_path / "cache" / "napari-gfc"


def is_built(key="key"):
    builds = []
    assert cache.cached("loop", key, lambda: builds.append(1) or CODE) == CODE
    return bool(builds)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: content + b"\0",
        lambda content: content[:4096] + bytes(4096) + content[8192:],
        lambda content: content[:-1] + bytes([content[-1] ^ 1]),
        lambda content: bytes(len(content)),
    ],
)
def test_a_damaged_file_is_built_again_and_repaired(damage, folder):
    assert [is_built(), is_built()] == [True, False]
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [is_built(), is_built()] == [True, False]


def test_another_loops_file_is_not_taken(folder):
    cache.cached("loop", "other", lambda: b"other code")
    (other,) = folder.iterdir()
    is_built()
    (own,) = set(folder.iterdir()) - {other}
    other.replace(own)
    assert is_built()


def test_a_deleted_cache_is_made_again(folder):
    is_built()
    shutil.rmtree(folder.parent)
    assert [is_built(), is_built()] == [True, False]


def test_a_file_that_can_be_neither_read_nor_replaced_leaves_no_litter(folder):
    is_built()
    (file,) = folder.iterdir()
    file.unlink()
    file.mkdir()  # Unlike permissions, this stops root too.
    assert [is_built(), is_built()] == [True, True]
    assert list(folder.iterdir()) == [file]


def test_a_read_only_folder_is_tried_once_and_then_the_next(tmp_path, monkeypatch):
    """On Windows, `tempfile` takes a refusal for a name that is in use, and tries 2³¹ others."""
    read_only, refusals, write = tmp_path / "installed", [], Path.write_bytes

    def write_bytes(file, content):
        if read_only in file.parents:
            refusals.append(file)
            raise PermissionError
        return write(file, content)

    monkeypatch.setattr(cache, "_folders", lambda: [read_only, tmp_path / "home"])
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    assert [is_built(), is_built(), len(refusals)] == [True, False, 1]


def test_writers_at_once_never_leave_a_partial_file(folder):
    def write(version):
        for _ in range(30):
            assert cache.cached("loop", "key", lambda: CODE) == CODE
            for file in folder.glob("*.bin"):
                if version % 2 and os.name != "nt":  # There, an open file cannot be deleted.
                    file.unlink(missing_ok=True)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    assert {file.read_bytes()[-len(CODE) :] for file in folder.iterdir()} <= {CODE}


def test_new_source_replaces_the_old_file(folder, monkeypatch):
    is_built()
    monkeypatch.setattr(cache, "_SOURCE", "another digest")
    assert [is_built(), is_built(), len(list(folder.iterdir()))] == [True, False, 1]


def test_the_digest_covers_every_module_that_the_loops_import(tmp_path, monkeypatch):
    import grimp

    imports = grimp.build_graph("napari_gfc", cache_dir=None)
    modules = imports.find_upstream_modules("napari_gfc.solver.cpu", as_package=True)
    assert "napari_gfc.solver.coarsening" in modules
    files = [Path(importlib.import_module(name).__file__) for name in sorted(modules)]
    relative = [file.relative_to(cache._PACKAGE) for file in files]
    copy = tmp_path / "package"
    shutil.copytree(cache._PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__", "*.safe*"))
    monkeypatch.setattr(cache, "_PACKAGE", copy)
    digests = {cache._source_digest()}
    for file in (copy / each for each in [*relative, "solver/cpu/jit/lanes.py"]):
        file.write_bytes(file.read_bytes() + b"\n")
        os.utime(file, (0, 0))
        digests.add(cache._source_digest())
    assert len(digests - {None}) == len(files) + 2
    os.utime(file, (time.time() - 1e-3,) * 2)  # As by an upgrade since the import.
    assert cache._source_digest() is None


def test_without_a_digest_nothing_is_kept(folder, monkeypatch):
    monkeypatch.setattr(cache, "_SOURCE", None)
    assert [is_built(), is_built(), folder.exists()] == [True, True, False]


def test_each_processor_dtype_and_switch_has_a_file_that_runs(folder, monkeypatch):
    def files_after_running(dtype="f8"):
        """As a new process would."""
        compiling._variant.cache_clear()
        compiling._loaded.cache_clear()
        loop = compiling.Loop(graph._multiply()._definition)
        out, links = np.zeros(2, dtype), (np.array([0]), np.array([1]), np.array([3], dtype))
        loop(links, np.zeros(2, dtype), np.array([7, 2], dtype), out)
        assert out.tolist() == [15, -15]
        return len(list(folder.iterdir()))

    assert files_after_running() == 1
    with monkeypatch.context() as patch:
        patch.setattr(llvm, "object_file", None)  # It must come from the file.
        assert files_after_running() == 1
    assert files_after_running("f4") == 2
    monkeypatch.setattr(llvm, "TARGET", "another processor")
    assert files_after_running() == 3
    monkeypatch.setattr(checks, "ENABLED", not checks.ENABLED)
    assert files_after_running() == 4
    compiling._variant.cache_clear()
    compiling._loaded.cache_clear()


def test_loops_from_outside_the_package_are_not_kept(folder):
    assert [tracing.traced(lambda n=n: n)()() for n in (1, 2)] == [1, 2]
    assert not folder.exists()
