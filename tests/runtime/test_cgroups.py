"""A quota of CPU time, wherever it is set, limits the threads and not the shares."""

import threading

import pytest

from napari_gfc.runtime import cgroups, threads

VERSION_1 = "5:memory:/other\n4:cpu,cpuacct:/job/step\n3:cpuset:/other\n0::/"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def describe(membership, files):
        for name, content in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    return describe


def version_1(folder, quota):
    return {f"cpu/{folder}/cpu.cfs_quota_us": quota, f"cpu/{folder}/cpu.cfs_period_us": 100}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100"}, None),
        ("0::/", {"cpu.max": "150 100"}, 2),
        ("0::/not/mounted", {"cpu.max": "10 100"}, 1),
        ("0::/job/step", {"job/step/cpu.max": "300 100", "other/cpu.max": "100 100"}, 3),
        ("0::/job/step", {"job/step/cpu.max": "800 100", "job/cpu.max": "400 100"}, 4),
        (VERSION_1, version_1("job/step", -1), None),
        (VERSION_1, version_1("job/step", -1) | version_1("job", 200) | version_1("other", 1), 2),
        ("nonsense", {"cpu.max": ""}, None),
    ],
)
def test_the_strictest_quota_counts(membership, files, cores, machine):
    assert cgroups.cpu_limit() is None  # As on systems without cgroups.
    machine(membership, files)
    assert cgroups.cpu_limit() == cores


def test_a_quota_leaves_the_shares_as_they_are(machine, plan_for_threads, monkeypatch):
    def shares():
        return threads.parallel_map(lambda *bounds: (bounds, threading.get_ident()), 16, 10**7)

    plan_for_threads(4)
    expected = [(bounds, threading.get_ident()) for bounds, _ in shares()]
    machine("0::/job", {"job/cpu.max": "100 100"})
    monkeypatch.setattr(threads, "_workers", threads._Workers())
    assert threads.available_threads() == 1
    assert shares() == expected
