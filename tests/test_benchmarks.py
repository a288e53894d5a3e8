"""The benchmarks must refuse to time a wrong result."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import napari_gfc as gfc


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    names = "checks", "jobs", "timing"
    return SimpleNamespace(**{n: importlib.import_module(f"benchmarks.{n}") for n in names})


def one_pixel_off(result):
    result[30, 40] ^= 4
    return result


@pytest.mark.parametrize("extent", ["mask", "image"])
@pytest.mark.parametrize(
    "spoil",
    [lambda result, target: target, lambda result, target: one_pixel_off(result)],
    ids=["its target", "one pixel off"],
)
def test_a_wrong_blend_is_not_timed(bench, monkeypatch, extent, spoil):
    paste = bench.jobs.Paste.centred((60, 80), 0.8)
    wrong = spoil(bench.jobs.blend(paste, extent)(), paste.target)
    monkeypatch.setattr(gfc, "blend", lambda *images, **options: wrong)
    with pytest.raises(SystemExit, match=r"blend.* is off by"):
        bench.jobs.blend(paste, extent)


@pytest.mark.parametrize("detail", [1, 2.4])
@pytest.mark.parametrize("wrong", [np.zeros_like, np.copy], ids=["black", "its input"])
def test_a_wrong_threshold_is_not_timed(bench, monkeypatch, detail, wrong):
    image = bench.timing.photograph((90, 125))
    bench.jobs.threshold(image, detail)
    monkeypatch.setattr(gfc, "threshold_gradient", lambda image, **options: wrong(image))
    with pytest.raises(SystemExit, match=r"threshold_gradient.* is off by"):
        bench.jobs.threshold(image, detail)


@pytest.mark.parametrize("figure", [1.9, np.nan])
def test_a_missed_target_is_an_error_at_the_end(bench, monkeypatch, figure):
    monkeypatch.setattr(bench.checks, "_missed", [])
    assert bench.checks.judged(2, least=2).endswith("met")
    bench.checks.exit_if_missed()
    assert bench.checks.judged(figure, least=2).endswith("MISSED")
    with pytest.raises(SystemExit, match="is not at least 2"):
        bench.checks.exit_if_missed()
