"""The line that says where an edit runs claims a GPU only for edits that use one."""

import pytest

from napari_gfc.widgets import warmup

EITHER = "Runs on the CPU or, for large images, the GPU (X)"
HOST = "Runs on the CPU. This edit does not use a GPU."


@pytest.fixture
def with_gpu(viewer, drive, qtbot, monkeypatch):
    monkeypatch.setattr(warmup, "_devices", lambda: {"cpu": "CPU", "cuda": "GPU (X)"})
    monkeypatch.setattr(warmup, "_warm_up", lambda: None)

    def opened(title):
        driver = drive(title)
        qtbot.waitUntil(lambda: driver["device"].startswith("Runs on"), timeout=120_000)
        return driver

    return opened


@pytest.mark.parametrize(
    ("title", "automatic", "chosen"),
    [
        ("Tone", EITHER, "Runs on the GPU (X)"),
        ("Deflicker", HOST, HOST),
        (
            "History",
            f"{EITHER}. Some edits use no GPU.",
            "Runs on the GPU (X). Some edits use no GPU.",
        ),
    ],
)
def test_it_follows_the_choice_of_device(with_gpu, title, automatic, chosen):
    driver = with_gpu(title)
    assert driver["device"] == automatic
    assert driver.set(run_on="cuda")["device"] == chosen
    assert driver.set(run_on="cpu")["device"] == "Runs on the CPU"
    assert driver.set(run_on=None)["device"] == automatic


@pytest.mark.parametrize("title", ["Heal", "Healing brush and patch"])
def test_it_follows_the_fill(with_gpu, title):
    driver = with_gpu(title)
    assert driver.set(fill="smooth")["device"] == EITHER
    assert driver.set(fill="texture")["device"] == HOST
