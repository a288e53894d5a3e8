"""What users' programs and napari rely on."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import npe2
import pytest
import typer.main

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.cli.app import app

ROOT = Path(__file__).parents[1]
INTERFACE = ROOT / "tests" / "interface.txt"


def interface():
    """One line for each public signature, command and name in the manifest."""
    for module in (gfc, layers):
        for name in module.__all__:
            if callable(function := getattr(module, name)):
                bare = [
                    p.replace(annotation=p.empty)
                    for p in inspect.signature(function).parameters.values()
                ]
                yield f"{module.__name__}.{name}{inspect.Signature(bare)}"
    for name, command in typer.main.get_command(app).commands.items():
        yield " ".join(
            ["napari-gfc", name, *("/".join(p.opts + p.secondary_opts) for p in command.params)]
        )
    contributions = npe2.PluginManifest.from_distribution("napari-gfc").contributions
    yield from (f"widget {widget.display_name}" for widget in contributions.widgets)
    yield from (f"sample {sample.key}" for sample in contributions.sample_data)


def test_the_public_interface_is_the_one_released():
    """A line of interface.txt may gain keywords and flags. Nothing in it may go or move."""
    assert list(interface()) == INTERFACE.read_text().splitlines()


def test_the_generated_files_are_fresh():
    subprocess.run([sys.executable, ROOT / "scripts" / "generate.py", "--check"], check=True)


def test_importing_loads_neither_torch_nor_napari_nor_qt():
    script = "import sys, napari_gfc; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "napari_gfc" in loaded
    assert not {"torch", "napari", "numba", "qtpy", "PyQt6", "PySide6"} & set(loaded)


def test_the_manifest_is_valid_and_its_commands_import():
    manifest = npe2.PluginManifest.from_distribution("napari-gfc")
    manifest.validate_imports()
    in_menus = {item.command for items in manifest.contributions.menus.values() for item in items}
    assert in_menus == {widget.command for widget in manifest.contributions.widgets}


def test_pre_commit_runs_the_pinned_ruff():
    (pin,) = re.findall(r"ruff==[\d.]+", (ROOT / "scripts" / "pins.txt").read_text())
    assert pin in (ROOT / ".pre-commit-config.yaml").read_text()


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("module", [gfc, layers])
def test_help_describes_every_parameter(module, name):
    function = getattr(module, name)
    described = re.findall(r"^\s*(\w[\w, ]*) : .+\n\s+\S", function.__doc__, re.M)
    assert ", ".join(described).split(", ") == list(inspect.signature(function).parameters)


def test_a_wrong_keyword_names_the_function():
    with pytest.raises(TypeError, match=r"heal\(\) got an unexpected keyword argument 'masks'"):
        gfc.heal([1], [0], masks=[0])


if __name__ == "__main__":
    INTERFACE.write_text("".join(line + "\n" for line in interface()), newline="\n")
