"""Making virtual environments, and finding what Qt needs. Only the standard library is used."""

import hashlib
import os
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PINS = ROOT / "scripts" / "pins.txt"

DEBIAN = [
    *("xvfb", "xauth", "fonts-dejavu-core", "libfontconfig1", "libdbus-1-3", "libglib2.0-0"),
    *("libgl1", "libegl1", "libgl1-mesa-dri", "libglx-mesa0", "libxkbcommon-x11-0"),
    *("libxcb-cursor0", "libxcb-icccm4", "libxcb-image0", "libxcb-keysyms1", "libxcb-randr0"),
    *("libxcb-render-util0", "libxcb-shape0", "libxcb-xfixes0", "libxcb-xinerama0"),
]


def run(*command, cwd=ROOT, variables=None, **options):
    """Run a command, with defaults for some variables. Stop with its exit code if it fails."""
    # pip is told not to compile, which is slow; Python then keeps what it compiles on import.
    variables = (variables or {}) | os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    code = subprocess.run(list(map(str, command)), cwd=cwd, env=variables, **options).returncode
    if code:
        raise SystemExit(code)


def create(folder):
    """Make an environment if there is none, and return its Python."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    return python


def install(python, *requirements):
    """Install at the pinned versions."""
    pip = python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"
    torch = next(line for line in PINS.read_text().splitlines() if line.startswith("torch=="))
    run(*pip, "--constraint", PINS, torch, *requirements)


def prepared(*groups):
    """The Python of `.venv`, with the project and these dependency groups installed."""
    python, project = create(ROOT / ".venv"), (ROOT / "pyproject.toml").read_text("utf-8")
    stamp = hashlib.sha256((project + PINS.read_text()).encode()).hexdigest()
    marks = {name: ROOT / ".venv" / f"installed-{name}" for name in ("project", *groups)}
    stale = [name for name, mark in marks.items() if not mark.exists() or mark.read_text() != stamp]
    if stale:
        print(f"Installing into .venv: {', '.join(stale)}", flush=True)
        lists = tomllib.loads(project)["dependency-groups"] | {"project": ["-e", ".[pyqt6]"]}
        install(python, *(requirement for name in stale for requirement in lists[name]))
        for name in stale:
            marks[name].write_text(stamp)
    return python


def system_packages():
    """On Debian, install what Qt, GL and Xvfb lack; without the right to, print the line."""
    if not (shutil.which("dpkg-query") and shutil.which("apt-get")):
        return
    import fcntl

    with PINS.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Two commands may start at once; apt takes only one.
        _install_missing()


def _install_missing():
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package},${Provides}\n"]
    lines = subprocess.run(query, capture_output=True, text=True).stdout.splitlines()
    present = {
        word
        for line in lines
        if line.startswith("installed")
        for word in line.replace(",", " ").split()
    }
    missing = [name for name in DEBIAN if name not in present]
    if not missing:
        return
    command = ["apt-get", "install", "--yes", "--quiet=2", "--no-install-recommends", *missing]
    sudo = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]
    if sudo and (
        not shutil.which("sudo") or subprocess.run([*sudo, "true"], capture_output=True).returncode
    ):
        sys.exit(f"System packages are missing. Run:\nsudo apt-get install {' '.join(missing)}")
    print(f"Installing system packages: {' '.join(missing)}", flush=True)
    run(*sudo, "apt-get", "update", "--quiet=2")
    run(*sudo, "env", "DEBIAN_FRONTEND=noninteractive", *command, stdout=subprocess.DEVNULL)


def virtual_display():
    """What to put before a command that opens windows, if there is no display."""
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        return []
    if not shutil.which("xvfb-run"):
        sys.exit("There is no display. Install Xvfb, which brings xvfb-run.")
    return ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"]
