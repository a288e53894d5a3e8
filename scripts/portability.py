"""Running the tests with the lowest and the newest versions, on Arm, and on Windows' Python.

Each takes many minutes and gigabytes, so CI leaves them out. Their environments are kept in
`build/`, and later runs only bring them up to date.
"""

import os
import shutil
import subprocess
import sys

from environment import ROOT, create, run, step, system_packages

BUILD = ROOT / "build"
_ARM_TORCH = "torch==2.9.1"  # Its wheel for Arm needs no CUDA libraries.
_NEWEST_PYTHON = "3.13"

# Rust's libraries need this function, which wine 8 lacks. The older one does the same.
_RANDOM_DLL = "LIBRARY bcryptprimitives\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n"
_C_RUNTIME = "ucrtbase,vcruntime140,vcruntime140_1,msvcp140,msvcp140_atomic_wait,concrt140,vcomp140"


def _uv():
    python = create(BUILD / "uv")
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "uv>=0.14")
    return python, "-m", "uv", "--quiet", "--system-certs", "pip"


def _conda_python(prefix, version, *more):
    """Install a Python from conda-forge, unless it is there already."""
    if (prefix / "conda-meta").exists():
        return
    if not shutil.which("micromamba"):
        sys.exit("This command needs micromamba, to install another Python.")
    with step(f"Installing Python {version} in {prefix}"):
        source = "--channel=conda-forge", f"python={version}", *more
        run("micromamba", "create", "--yes", "--quiet", "--prefix", prefix, *source)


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


def newest(*arguments):
    """Run pytest on Python 3.13, with the newest version of every library."""
    prefix = BUILD / "newest"
    _conda_python(prefix, _NEWEST_PYTHON)
    python = prefix / ("python.exe" if os.name == "nt" else "bin/python")
    with step("Installing the newest versions (about 7 GB the first time)"):
        wanted = "--group=test", "--group=docs", "--editable=.[pyqt6,distributed]"
        run(*_uv(), "install", "--upgrade", "--python", python, *wanted)
    run(python, "-m", "pytest", "--quiet", *arguments)


def windows(*arguments):
    """Run the solver's, the edits' and the files' tests under wine. It needs Debian on x86-64."""
    system_packages(["wine", "wine64", "binutils-mingw-w64-x86-64"])
    prefix = BUILD / "windows"
    packages = prefix / "Lib" / "site-packages"
    _conda_python(prefix, _NEWEST_PYTHON, "--platform=win-64", "ucrt", "vc14_runtime")
    with step("Installing the dependencies for Windows (about 2 GB the first time)"):
        platform = "--python-platform=x86_64-pc-windows-msvc", f"--python-version={_NEWEST_PYTHON}"
        wanted = "--upgrade", "--reinstall-package=napari-gfc", ".", "--group=test"
        run(*_uv(), "install", "--target", packages, *platform, *wanted)
    (prefix / "DLLs" / "_wmi.pyd").unlink(missing_ok=True)  # wine cannot answer its queries.
    # wine 8 ends the process on this call. Without it, shutil copies in Python.
    (packages / "wine.pth").write_text("import _winapi; vars(_winapi).pop('CopyFile2', None)\n")
    (definition := prefix / "bcryptprimitives.def").write_text(_RANDOM_DLL)
    link = "x86_64-w64-mingw32-ld", "--shared", "--entry=0", definition
    run(*link, "--output", definition.with_suffix(".dll"))
    variables = (
        f"WINEPREFIX={BUILD / 'wine'}",
        "WINEDEBUG=-all",
        # Microsoft's own C runtime; and no dialogs about .NET, a browser or a crash.
        f"WINEDLLOVERRIDES={_C_RUNTIME}=n,b;mscoree,mshtml,winedbg.exe=",
        "KMP_AFFINITY=disabled",  # Intel's OpenMP cannot read wine's topology.
        f"PYTHONPATH=Z:{ROOT / 'src'}",
        "PYTHONDONTWRITEBYTECODE=",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1",  # napari's plugin needs the graphics libraries.
    )
    tests = arguments or ["tests/runtime", "tests/solver", "tests/edits", "tests/files"]
    command = "env", *variables, "wine", prefix / "python.exe", "-m", "pytest", "--quiet", *tests
    # Under wine, Python can use its standard streams only if they are pipes.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        while output := process.stdout.read1():
            sys.stdout.buffer.write(output)
            sys.stdout.flush()
    sys.exit(process.returncode)


def arm(*arguments):
    """Run the solver's tests on a Cortex-A72 under qemu. It needs Debian and micromamba."""
    system_packages(["qemu-user-static", "libc6-arm64-cross"])
    prefix, packages = BUILD / "arm", BUILD / "arm" / "packages"
    _conda_python(prefix, "3.11", "--platform=linux-aarch64", "libstdcxx")
    with step("Installing the dependencies for Arm (about 2 GB)"):
        platform = "--python-platform=aarch64-manylinux_2_36", "--python-version=3.11"
        wanted = "-r", "pyproject.toml", _ARM_TORCH, "pytest", "hypothesis", "grimp"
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
