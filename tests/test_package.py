"""What users' programs and napari rely on.

`interface.txt` lists today's interface; running this file rewrites it. `released.txt` is its copy
from the last release. No script writes that one, and today's interface must keep all of it.
"""

import ast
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
RELEASED = ROOT / "tests" / "released.txt"
# Defaults that have changed on purpose, as (keyword, released, today). The changelog says why.
CHANGED_DEFAULTS = {
    ("method", "'stable'", "None"),
    ("dark", "0", "None"),
    ("model", "'gain'", "'auto'"),
}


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


def parse(line):
    """A line's name, its positional arguments in order, and each argument's default.

    The default is None where the argument is required.
    """
    if line.startswith("napari-gfc "):
        _, command, *words = line.replace("/", " ").split()
        positional = [word for word in words if not word.startswith("-")]
        defaults = dict.fromkeys(words, "optional") | dict.fromkeys(positional)
        return f"napari-gfc {command}", positional, defaults
    if not line.startswith("napari_gfc."):
        return line, [], {}
    name, _, signature = line.partition("(")
    arguments = ast.parse(f"def _({signature}: ...").body[0].args
    positional = [each.arg for each in arguments.args]
    values = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    keywords = [each.arg for each in arguments.kwonlyargs]
    pairs = zip(positional + keywords, values + arguments.kw_defaults, strict=True)
    return name, positional, {key: value and ast.unparse(value) for key, value in pairs}


def breaks(released, today):
    """Each way in which a program written for the `released` lines would fail on `today`'s."""
    today = {name: rest for name, *rest in map(parse, today)}
    for name, old_order, old in map(parse, released):
        if name not in today:
            yield f"{name} is gone"
            continue
        order, new = today[name]
        if order[: len(old_order)] != old_order:
            yield f"{name} took {old_order} by position, and now takes {order}"
        for key in old | new:
            before, now = old.get(key), new.get(key)
            if key not in new:
                yield f"{name} has lost {key}"
            elif key not in old and now is None:
                yield f"{name} now requires {key}"
            elif before not in (None, now) and (key, before, now) not in CHANGED_DEFAULTS:
                yield f"{name} had {key}={before}, and now has {key}={now}"


def rewrite(path, lines):
    """Write the lines, unless they break the release."""
    if broken := list(breaks(RELEASED.read_text("utf-8").splitlines(), lines)):
        raise SystemExit("\n".join([f"{path.name} is not rewritten:", *broken]))
    path.write_text("".join(line + "\n" for line in lines), "utf-8", newline="\n")


def test_the_released_interface_is_kept():
    assert list(breaks(RELEASED.read_text("utf-8").splitlines(), interface())) == []


def test_the_list_of_the_interface_is_fresh():
    assert list(interface()) == INTERFACE.read_text("utf-8").splitlines()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("napari_gfc.heal(", "napari_gfc.mend(", "napari_gfc.heal is gone"),
        ("(target, source,", "(source, target,", "by position"),
        ("source, mask=None, *,", "source, *, mask=None,", "by position"),
        (" keep_colour=0.0,", "", "has lost keep_colour"),
        ("alpha=0.5", "alpha=0.6", "had alpha=0.5"),
        ("fill='smooth'", "fill", "had fill='smooth'"),
        ("fill='smooth'", "fill='smooth', seed", "now requires seed"),
        ("/--no-keep-events", "", "has lost --no-keep-events"),
        ("deflicker stack output", "deflicker output stack", "by position"),
        ("widget History", "widget Past", "widget History is gone"),
    ],
)
def test_a_break_is_not_written(old, new, complaint, tmp_path):
    text = RELEASED.read_text("utf-8").replace(old, new)
    with pytest.raises(SystemExit, match=complaint):
        rewrite(tmp_path / "interface.txt", text.splitlines())
    assert not (tmp_path / "interface.txt").exists()


def test_additions_are_written(tmp_path):
    text = RELEASED.read_text("utf-8").replace("fill='smooth'", "fill='smooth', seed=0")
    text = text.replace("--overwrite", "--quiet --overwrite") + "widget Tone\n"
    rewrite(tmp_path / "interface.txt", text.splitlines())
    assert (tmp_path / "interface.txt").read_text("utf-8") == text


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
    items = [item for menu in manifest.contributions.menus.values() for item in menu]
    in_menus = {item.command for item in items if not hasattr(item, "submenu")}
    assert in_menus == {widget.command for widget in manifest.contributions.widgets}


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {gfc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    versions = re.findall(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)
    assert versions[0] == gfc.__version__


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
    rewrite(INTERFACE, list(interface()))
