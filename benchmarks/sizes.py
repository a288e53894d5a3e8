"""The solve, blends and threshold beside their peers, at the sizes that cameras give.

Arguments choose tables: solve, small, large, threshold.
"""

import statistics
import sys

import cv2

from benchmarks import jobs
from benchmarks.checks import exit_if_missed, judged
from benchmarks.speed import LARGE, SIZE, SMALL, seamless_clone, solvers, texture_flattening
from benchmarks.timing import THREADS, photograph, race

SIZES = [
    *((512, 512), (801, 1200), (1024, 1024), (1040, 1392), (1080, 1920), (1216, 1936)),
    *((1536, 2048), (2048, 2048), (2160, 2560), (2304, 2304), (2048, 2448), (3024, 4032)),
]

MUSTS = {
    "solve": 2.2,
    "small blend": 3,
    "large blend": 8,
    "whole-image blend": 30,
    "default threshold": 30,
    "threshold, detail=1": 30,
}
SOLVE_MUST = 2.5  # At `SIZE`.
_PEER, _ROUNDS = "peer", 15


def _solve(shape):
    contenders = solvers(shape)
    return race({"solve": contenders["ours"], _PEER: contenders["ducc0"]}, _ROUNDS)


def _small(shape):
    paste = jobs.Paste.centred(shape, SMALL)
    ours = jobs.blend(paste)
    return race({"small blend": ours, _PEER: seamless_clone(paste, ours())}, _ROUNDS)


def _large(shape):
    paste = jobs.Paste.centred(shape, LARGE)
    ours = {"large blend": jobs.blend(paste), "whole-image blend": jobs.blend(paste, "image")}
    return _against_slow(ours, seamless_clone(paste, ours["large blend"]()), shape)


def _threshold(shape):
    image = photograph(shape)
    ours = {
        "default threshold": jobs.threshold(image),
        "threshold, detail=1": jobs.threshold(image, detail=1),
    }
    return _against_slow(ours, texture_flattening(image), shape)


def _against_slow(ours, peer, shape):
    """The peer takes seconds on a large image, where one run of it is steady enough."""
    if (pixels := shape[0] * shape[1]) < 2e6:
        return race(ours | {_PEER: peer}, _ROUNDS if pixels < 5e5 else 5)
    return race(ours, 5) | race({_PEER: peer}, 1)


def _table(measure):
    ratios = {}
    for shape in SIZES:
        seconds = measure(shape)
        peer = seconds.pop(_PEER)
        if not ratios:
            print(
                f"\n{'':11}{'peer, ms':>10}" + "".join(f"{f'{n}, ms':>26}{'':8}" for n in seconds)
            )
        for name, ours in seconds.items():
            ratios.setdefault(name, {})[shape] = peer / ours
        row = "".join(f"{ours * 1e3:26.2f}{peer / ours:7.1f}×" for ours in seconds.values())
        print(f"{_named(shape):11}{peer * 1e3:10.2f}{row}", flush=True)
    return ratios


def _named(shape):
    return "×".join(map(str, shape))


if __name__ == "__main__":
    cv2.setNumThreads(THREADS)
    print(f"{THREADS} threads. The solve's peer is ducc0, and the edits' is OpenCV.")
    tables = {"solve": _solve, "small": _small, "large": _large, "threshold": _threshold}
    ratios = {}
    for table in sys.argv[1:] or tables:
        ratios |= _table(tables[table])
    print(f"\n{'the peer’s time over ours':26}{_named(SIZE):>9}{'median':>8}{'worst':>8}")
    for name, each in ratios.items():
        worst, must = min(each, key=each.get), MUSTS[name]
        missed = sum(ratio < must for ratio in each.values())
        where = f" at {missed} of {len(each)} sizes" if missed else ""
        print(
            f"{name:26}{each[SIZE]:9.1f}{statistics.median(each.values()):8.1f}{each[worst]:8.1f}"
            f" at {_named(worst):11}{judged(each[worst], least=must)}{where}"
        )
    if "solve" in ratios:
        print(f"the solve at {_named(SIZE)} {judged(ratios['solve'][SIZE], least=SOLVE_MUST)}")
    exit_if_missed()
