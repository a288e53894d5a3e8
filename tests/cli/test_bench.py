import re
import warnings

import pytest

import napari_gfc as gfc


def test_each_edit_is_timed_and_found_right(cli):
    output = cli("bench --size 40x50 --size 33x20").stdout
    rows = re.findall(r"^(\w+) +([\d.]+) ms +([\d.]+)", output, re.MULTILINE)
    assert [title for title, _, _ in rows] == ["solve", "threshold", "blend"] * 2
    assert all(float(error) <= 1 for _, _, error in rows)
    assert "33×20" in output


def test_a_wrong_result_is_a_failure(refused, monkeypatch):
    right = gfc.solve_laplacian
    monkeypatch.setattr(gfc, "solve_laplacian", lambda *given, **o: right(*given, **o) * 1.1)
    assert "solve on cpu is off by" in refused("bench --size 40x50 --device cpu")


def test_a_fallback_is_not_timed_as_the_device(cli, monkeypatch):
    def falls_back(target, *_, device):
        warnings.warn(f"{device} ran out of memory; using the CPU", RuntimeWarning, stacklevel=1)
        return target

    monkeypatch.setattr(gfc, "blend", falls_back)
    with warnings.catch_warnings(action="default"):
        result = cli("bench --size 40x50 --device cpu", code=1)
    assert re.search(r"^blend +failed", result.stdout, re.MULTILINE)
    assert "ran out of memory" in result.stderr


@pytest.mark.parametrize(
    ("option", "cause"),
    [("--size 99999x20", "sides of 16 to"), ("--size big", "must be like"), ("--device x", "'x'")],
)
def test_bad_options_are_refused(option, cause, refused):
    assert cause in refused(f"bench {option}")
