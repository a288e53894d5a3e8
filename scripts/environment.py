"""Making virtual environments, and finding what Qt needs. Only the standard library is used."""

import contextlib
import hashlib
import os
import shutil
import subprocess
import sys
import threading
import time
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PINS = ROOT / "scripts" / "pins.txt"

_OPENCV = "opencv-contrib-python-headless"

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


@contextlib.contextmanager
def step(title):
    """Announce work that takes a while, and show every 20 seconds that it goes on."""
    start, finished = time.monotonic(), threading.Event()

    def tick():
        while not finished.wait(20):
            print(f"  still working, {time.monotonic() - start:.0f} s so far", flush=True)

    print(f"{title} ...", flush=True)
    threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
    print(f"  done in {time.monotonic() - start:.0f} s", flush=True)


def create(folder):
    """Make an environment if there is none, and return its Python."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        with step(f"Making a virtual environment in {folder}"):
            venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    return python


def install(python, *requirements):
    """Install at the pinned versions."""
    pip = python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"
    torch = next(line for line in PINS.read_text().splitlines() if line.startswith("torch=="))
    with step(f"Installing {' '.join(map(str, requirements))}; with torch this takes minutes"):
        run(*pip, "--constraint", PINS, torch, *requirements)
        if _OPENCV in requirements:  # Others bring the plain OpenCV, which overwrites its files.
            run(*pip, "--constraint", PINS, "--force-reinstall", "--no-deps", _OPENCV)


def prepared(*groups):
    """The Python of `.venv`, with the project and these dependency groups installed."""
    python, project = create(ROOT / ".venv"), (ROOT / "pyproject.toml").read_text("utf-8")
    stamp = hashlib.sha256((project + PINS.read_text()).encode()).hexdigest()
    marks = {name: ROOT / ".venv" / f"installed-{name}" for name in ("project", *groups)}
    stale = [name for name, mark in marks.items() if not mark.exists() or mark.read_text() != stamp]
    if stale:
        lists = tomllib.loads(project)["dependency-groups"] | {"project": ["-e", ".[pyqt6]"]}
        install(python, *(requirement for name in stale for requirement in lists[name]))
        for name in stale:
            marks[name].write_text(stamp)
    return python


def system_packages(wanted=DEBIAN):
    """On Debian, install those that are missing; without the right to, print the line."""
    if not (shutil.which("dpkg-query") and shutil.which("apt-get")):
        return
    import fcntl

    with PINS.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Two commands may start at once; apt takes only one.
        _install_missing(wanted)


def _install_missing(wanted):
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package},${Provides}\n"]
    lines = subprocess.run(query, capture_output=True, text=True).stdout.splitlines()
    present = {
        word
        for line in lines
        if line.startswith("installed")
        for word in line.replace(",", " ").split()
    }
    missing = [name for name in wanted if name not in present]
    if not missing:
        return
    command = ["apt-get", "install", "--yes", "--quiet=2", "--no-install-recommends", *missing]
    sudo = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]
    how = "through sudo, if that needs no password" if sudo else "as root"
    print(f"System packages are missing: {' '.join(missing)}", flush=True)
    print(f"apt-get will now install them on this machine, {how}.", flush=True)
    if sudo and (
        not shutil.which("sudo") or subprocess.run([*sudo, "true"], capture_output=True).returncode
    ):
        sys.exit(
            f"sudo is missing or needs a password. Run:\nsudo apt-get install {' '.join(missing)}"
        )
    with step("Running apt-get update and apt-get install"):
        run(*sudo, "apt-get", "update", "--quiet=2")
        run(*sudo, "env", "DEBIAN_FRONTEND=noninteractive", *command, stdout=subprocess.DEVNULL)


def virtual_display():
    """What to put before a command that opens windows, if there is no display."""
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        return []
    if not shutil.which("xvfb-run"):
        sys.exit("There is no display. Install Xvfb, which brings xvfb-run.")
    return ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"]
