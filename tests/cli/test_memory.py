"""The estimate of an edit's memory, and the limit that it is held to."""

from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.files import memory


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_the_declared_memory_names_settings_that_exist(operation):
    known = {*operation.roles, *operation.options}
    for name, option in operation.options.items():
        known |= {f"{name}={word}" for word in getattr(option, "choices", ())}
    assert set(operation.copies_with or ()) <= known


@pytest.mark.parametrize(
    ("fits", "does_not"),
    [
        ("integrate y.tif y.tif a.tif", "integrate y.tif y.tif b.tif --steps"),
        ("integrate y.tif y.tif a.tif", "integrate y.tif y.tif b.tif --steps --lazy"),
        ("integrate y.tif y.tif a.tif", "integrate y.tif y.tif b.tif --mask large.tif"),
        ("heal y.tif large.tif a.tif", "heal y.tif large.tif b.tif --fill curved"),
        ("heal y.tif specks.tif a.tif --fill curved", "heal y.tif large.tif b.tif --fill curved"),
    ],
)
def test_the_estimate_follows_the_options_and_the_mask(cli, refused, monkeypatch, fits, does_not):
    image = np.random.default_rng(0).random((64, 64), "float32")
    specks = np.zeros(image.shape, "uint8")
    specks[3, 3] = specks[60, 60] = 1
    tifffile.imwrite("y.tif", image)
    tifffile.imwrite("specks.tif", specks)
    tifffile.imwrite("large.tif", np.pad(np.ones((56, 56), "uint8"), 4))
    monkeypatch.setattr(memory, "available_memory", lambda: 20 * image.nbytes)
    cli(fits)
    assert "of memory but the limit is" in refused(does_not)


@pytest.mark.parametrize(
    ("groups", "limits", "expected"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": 700}, 600),
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/memory.max": 500}, 400),
        ("0::/slurm/job", {"slurm/other/memory.max": 500}, 1000),
        ("0::/not/mounted", {"memory.max": 300}, 200),
        ("3:cpu:/a\n2:memory:/job", {"memory/job/memory.limit_in_bytes": 800}, 700),
        (None, {}, 1000),
    ],
)
def test_the_lowest_limit_of_our_own_cgroups_counts(
    tmp_path, monkeypatch, groups, limits, expected
):
    for name, content in (limits | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    machine = SimpleNamespace(
        virtual_memory=lambda: SimpleNamespace(available=1000),
        Process=lambda: SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=100)),
    )
    monkeypatch.setattr(memory, "psutil", machine)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    assert memory.available_memory() == expected
