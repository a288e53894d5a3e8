"""`dev.py gpu` times only what is right and finished, and writes only what a real GPU did."""

import importlib
import shutil
from pathlib import Path

import pytest
import torch
from devices.stand_in import stand_in

import napari_gfc as gfc
from napari_gfc.catalogue.parameters import Choice
from napari_gfc.catalogue.table import OPERATIONS

ROOT = Path(__file__).parents[2]
ROWS = {"Solve": {"On the GPU": 0.0012345, "A copy": 2e-5, "Our CPU path": 1.234}}


@pytest.fixture
def command(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    module = importlib.import_module("benchmarks.gpu")
    monkeypatch.setattr(module, "_MIN_ROUNDS", 1)
    monkeypatch.setattr(module, "_MAX_ROUNDS", 1)
    return module


@pytest.fixture
def page(command, tmp_path):
    return Path(shutil.copy(command.PAGE, tmp_path))


def test_every_row_is_checked_and_measured(command):
    with stand_in(mps=True, tf32=True) as gpu:
        rows = command.timed(command.REHEARSAL, gpu.device)
    assert [len(row) for row in rows.values()] == [5] * 3 + [4] * 9


@pytest.mark.parametrize("name", ["solve_laplacian", "threshold_gradient"])
def test_a_wrong_result_is_not_timed(command, monkeypatch, name):
    def spoiled(image, *, device, right=getattr(gfc, name), **options):  # noqa: B008
        return right(image, device=device, **options) + 2 * (device != "cpu")

    monkeypatch.setattr(gfc, name, spoiled)
    with stand_in() as gpu, pytest.raises(SystemExit, match=r"\(On the GPU\) is off by"):
        command.timed(command.REHEARSAL, gpu.device)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_fallback_to_the_cpu_is_not_timed(command, monkeypatch):
    def missing(*_):
        raise NotImplementedError

    monkeypatch.setattr(torch.fft, "rfft", missing)
    with stand_in() as gpu, pytest.raises(RuntimeWarning, match="using the CPU"):
        command.timed(command.REHEARSAL, gpu.device)


def test_the_clock_is_read_when_the_device_has_finished(command, monkeypatch):
    clock, queued = [0], [100]  # Work from before must not count either.

    def synchronize():
        clock[0] += sum(queued)
        queued.clear()

    monkeypatch.setattr(command, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))
    monkeypatch.setattr(torch.cuda, "synchronize", synchronize)
    assert command.median_seconds(lambda: queued.append(7), torch.device("cuda")) == 7


def test_nothing_is_written_without_a_gpu(command, page, monkeypatch):
    with stand_in() as gpu, pytest.raises(SystemExit, match="no real GPU"):
        command.write_table(ROWS, gpu.device, page)
    assert page.read_bytes() == command.PAGE.read_bytes()
    monkeypatch.setattr(command, "usable_devices", lambda: ["cpu"])
    with pytest.raises(SystemExit, match="finds no GPU"):
        command.main([])


def test_the_table_replaces_the_last_one_and_leaves_the_rest(command, page):
    headings = [line for line in page.read_text("utf-8").splitlines() if line.startswith("#")]
    for _ in range(2):
        command.write_table(ROWS, torch.device("mps"), page)
    lines = page.read_text("utf-8").splitlines()
    assert lines.count("| Solve | 1.23 |  |  | 0.02 | 1230 |") == 1
    assert [line for line in lines if line.startswith("#")] == headings
    assert not any("No real GPU" in line for line in lines)


def test_the_manual_lists_the_edits_that_compute_on_the_host():
    section = (ROOT / "docs/gpu.md").read_text("utf-8").split("## Edits that use the CPU")[1]
    rows = [line for line in section.split("\n## ")[0].splitlines() if line.startswith("| `")]
    listed = {word for row in rows for word in row.split("|")[1].split("`")[1::2]}
    declared = set()
    for name, operation in OPERATIONS.items():
        words = {
            f'{option}="{word}"'
            for option, choice in operation.of_kind(Choice).items()
            for word in choice.choices
            if operation.computes_on_host({option: word})
        }
        if operation.computes_on_host({}):
            declared.add(name)
        elif words:
            declared |= {name, *words}
    assert listed == declared
