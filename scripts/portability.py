"""Running the tests with the lowest versions allowed, and on an emulated Arm processor.

Both take many minutes and gigabytes, so CI leaves them out. Their files are kept in `build/`.
"""

import shutil
import subprocess
import sys

from environment import ROOT, create, run, step, system_packages

BUILD = ROOT / "build"
_ARM_TORCH = "torch==2.9.1"  # Its wheel for Arm needs no CUDA libraries.


def _uv():
    python = create(BUILD / "uv")
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "uv")
    return python, "-m", "uv", "--quiet", "--native-tls", "pip"


def lowest(*arguments):
    """Run pytest with the lowest version of each direct dependency."""
    uv, python, versions = _uv(), create(BUILD / "lowest"), BUILD / "lowest.txt"
    versions.unlink(missing_ok=True)  # uv would keep what is in it.
    with step(f"Installing the lowest versions, listed in {versions} (about 6 GB)"):
        choice = "--resolution=lowest-direct", "--extra=pyqt6", "--extra=distributed"
        output = "--annotation-style=line", "--output-file", versions
        run(*uv, "compile", *choice, "pyproject.toml", *output, stdout=subprocess.DEVNULL)
        # The tools that test us may need other versions of what we do not name.
        lines = versions.read_text().splitlines(keepends=True)
        versions.write_text("".join(line for line in lines if "(pyproject.toml)" in line))
        wanted = "-r", versions, "--group=test", "--group=docs", "--editable=.[pyqt6]"
        run(*uv, "install", "--python", python, *wanted)
    # Old libraries use what newer ones have deprecated, as typer does of click.
    run(python, "-m", "pytest", "--quiet", "-Wignore::DeprecationWarning", *arguments)


def arm(*arguments):
    """Run the solver's tests on a Cortex-A72 under qemu. It needs Debian and micromamba."""
    if not shutil.which("micromamba"):
        sys.exit("arm needs micromamba, to install a Python for that processor.")
    system_packages(["qemu-user-static", "libc6-arm64-cross"])
    prefix, packages = BUILD / "arm", BUILD / "arm" / "packages"
    if not prefix.exists():
        with step("Installing Python for Arm"):
            source = "--channel=conda-forge", "--platform=linux-aarch64", "python=3.11", "libstdcxx"
            run("micromamba", "create", "--yes", "--quiet", "--prefix", prefix, *source)
    with step("Installing the dependencies for Arm (about 2 GB)"):
        platform = "--python-platform=aarch64-manylinux_2_36", "--python-version=3.11"
        wanted = "-r", "pyproject.toml", _ARM_TORCH, "pytest", "hypothesis"
        run(*_uv(), "install", "--target", packages, *platform, *wanted)
    qemu = "qemu-aarch64-static", "-cpu", "cortex-a72", "-L", "/usr/aarch64-linux-gnu"
    variables = (
        f"PYTHONPATH={ROOT / 'src'}:{packages}",
        f"LD_LIBRARY_PATH={prefix / 'lib'}",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1",  # napari's plugin needs the graphics libraries.
    )
    # qemu does not follow a test into another Python.
    tests = arguments or ["tests/runtime", "tests/solver", "-m", "not subprocess"]
    settings = [word for variable in variables for word in ("-E", variable)]
    run(*qemu, *settings, prefix / "bin" / "python", "-m", "pytest", "--quiet", *tests)
