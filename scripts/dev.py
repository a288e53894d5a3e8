"""Everything a developer runs. It makes `.venv` and installs into it when needed.

demo      open napari with samples, results and the Editor; with no display, save a screenshot
test      ruff, mypy, import-linter and pytest, which gets any further arguments
bench     the benchmarks: [NAME ...] [--data FOLDER]
gpu       test and time a GPU, in this Python if it has torch: [--rehearse]
generate  write the files that follow from the edits' declarations
docs      build the manual into site/
pictures  make the manual's pictures again: [NAME ...]
install   try an install in a new environment: wheel, sdist or git
lowest    pytest with the lowest versions that pyproject.toml allows
newest    pytest on Python 3.13 with the newest versions; needs micromamba
windows   the solver's, edits' and files' tests on Windows' Python under wine; needs micromamba
arm       the solver's tests on an emulated Arm processor

On Debian and Ubuntu, all but `docs` and `gpu` first install missing system libraries with apt-get
and sudo.
"""

import argparse
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("napari-gfc needs Python 3.11 or newer.")

from environment import ROOT, create, install, prepared, run, system_packages, virtual_display
from portability import arm, lowest, newest, windows

GPU_NEEDS = {
    "dask": "dask",
    "llvmlite": "llvmlite",
    "platformdirs": "platformdirs",
    "pytest": "pytest",
    "safetensors": "safetensors",
    "skimage": "scikit-image",
}
"""The modules that `gpu` needs beside torch, and their packages. These bring the rest."""


def demo(*arguments):
    """Open the demo, or save it."""
    display = virtual_display()
    saving = ["--save", ROOT / "demo-output"] if display and not arguments else arguments
    run(*display, prepared(), "scripts/demo.py", *saving)


def test(*arguments):
    """Run the checks, the quick ones first."""
    python = prepared("test", "docs")
    run(python, "-m", "ruff", "check")
    run(python, "-m", "ruff", "format", "--check")
    run(python, "-m", "mypy")
    run(python.with_name("lint-imports"))
    # Every core has a worker, so idle threads of torch and BLAS must not spin.
    variables = {"OMP_WAIT_POLICY": "passive", "OPENBLAS_NUM_THREADS": "1"}
    workers = "--numprocesses=logical", "--maxprocesses=4", "--dist=worksteal"
    run(
        python,
        "-m",
        "pytest",
        "--quiet",
        "-m",
        "not slow",
        *workers,
        *arguments,
        variables=variables,
    )


def generate():
    """Write the generated files."""
    run(prepared(), "scripts/generate.py")


def bench(*arguments):
    """Run benchmarks, with relative folders read from where the user stands."""
    arguments = list(arguments)
    if "--data" in arguments[:-1]:
        at = arguments.index("--data") + 1
        arguments[at] = Path(arguments[at]).resolve()
    run(*virtual_display(), prepared("bench"), "-m", "benchmarks", *arguments)


def gpu(*arguments):
    """Prefer this Python, whose torch may be the one that suits the machine's GPU."""
    python = sys.executable if find_spec("torch") else prepared("test")
    missing = [name for module, name in GPU_NEEDS.items() if not find_spec(module)]
    if missing and python == sys.executable:
        sys.exit(f"{python} has torch, but also needs:\npip install {' '.join(missing)}")
    paths = str(ROOT / "src"), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    run(python, "-m", "benchmarks.gpu", *arguments)


def docs():
    """Build the site. A warning is an error."""
    run(prepared("docs"), "-m", "mkdocs", "build", "--strict")


def pictures(*names):
    """Make the pictures."""
    run(*virtual_display(), prepared(), "-m", "scripts.pictures", *names)


def try_install(kind="wheel"):
    """Install as a user would, with the other Qt binding, and use the plugin there."""
    if kind not in ("wheel", "sdist", "git"):
        sys.exit(f"install takes wheel, sdist or git, not {kind!r}")
    with tempfile.TemporaryDirectory() as name:
        folder, wanted = Path(name), [f"git+{ROOT.as_uri()}", "napari[pyside6]"]
        if kind != "git":
            run(builder := create(folder / "builder"), "-m", "pip", "install", "--quiet", "build")
            run(builder, "-m", "build", "--quiet", f"--{kind}", "--outdir", folder)
            wanted = [f"{next(folder.glob('napari_gfc-*'))}[pyside6]"]
        python = create(folder / "environment")
        install(python, *wanted)
        run(*virtual_display(), python, "-I", ROOT / "scripts" / "installed.py", cwd=folder)


if __name__ == "__main__":
    named = demo, test, generate, bench, gpu, docs, pictures, lowest, newest, windows, arm
    commands = {each.__name__: each for each in named} | {"install": try_install}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=commands)
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    if options.command not in ("docs", "gpu"):
        system_packages()
    commands[options.command](*options.arguments)
