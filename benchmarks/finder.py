"""`find_tiles` and `remove_seams` on the frozen corpus, beside the scores of the release.

    python scripts/dev.py bench finder --data FOLDER

``python -m benchmarks.finder FOLDER tuning`` runs the half on which constants may be chosen.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import napari_gfc as gfc
from benchmarks import corpus

RELEASE = Path(__file__).with_name("corpus_release.json")
_PITCH_TOLERANCE = 0.1


def agreement(found, labels):
    """The share of the mosaic's pixels that lie in the best match of their tile, both ways."""
    pairs = (found * (labels.max() + 1) + labels)[labels > 0]
    table = np.bincount(pairs, minlength=(found.max() + 1) * (labels.max() + 1))
    table = table.reshape(found.max() + 1, -1)
    return float(min(table.max(0).sum(), table.max(1).sum()) / len(pairs))


def pitches(labels):
    """The median length of a tile on each axis, from those that lie between two others."""
    lengths = []
    for lines in labels.T[::7], labels[::7]:
        line, place = np.nonzero((np.diff(lines) != 0) & (lines[:, 1:] * lines[:, :-1] > 0))
        runs = np.diff(place)[np.diff(line) == 0]
        runs = runs[runs > 16]  # Shorter ones are corners that stick out.
        lengths.append(np.median(runs) if len(runs) > len(lines) / 2 else 1e9)
    return np.array(lengths)


def error_left(result, case):
    """The share of the spread of the log error that is left, without the finest noise."""

    def error(image):
        rows, columns = np.array(image.shape) // 4
        blocks = [
            (each * (case.labels > 0))[: 4 * rows, : 4 * columns]
            .reshape(rows, 4, -1, 4)
            .sum((1, 3))
            for each in (image, case.truth)
        ]
        return np.log(blocks[0].clip(1)[blocks[1] > 0] / blocks[1][blocks[1] > 0]).std()

    return float(error(result) / error(case.image))


def scored(case):
    """Whether tiles were found, whether at the true pitch, their agreement, and the error left."""
    try:
        found = gfc.find_tiles(case.image)
    except ValueError as error:
        if "no grid" not in str(error):
            raise
        return [False, False, 0.0, 1.0]
    if case.labels is None:
        return [True, False, 0.0, 1.0]
    right = np.allclose(pitches(found), pitches(case.labels), _PITCH_TOLERANCE)
    if case.truth is None:  # The real scan has no known truth, and its seams no known phase.
        return [True, bool(right), 0.0, 1.0]
    left = error_left(gfc.remove_seams(case.image, found), case)
    return [True, bool(right), round(agreement(found, case.labels), 3), round(left, 3)]


def scores(folder, half):
    """The `scored` cases of each kind."""
    counts = dict.fromkeys(corpus.MOSAICS, corpus.SPECIMENS) | corpus.OTHERS
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {
            kind: [scored(corpus.case(folder, half, kind, number)) for number in range(count)]
            for kind, count in counts.items()
        }


def show(now, release):
    """Print both, the release's first."""
    print(f"{'':28}{'true pitch':>12}{'right tile':>15}{'error left':>15}")
    for kind in corpus.MOSAICS:
        (_, *before), (_, *after) = (np.mean(each[kind], 0) for each in (release, now))
        counts = (f"{each[0] * corpus.SPECIMENS:.0f}" for each in (before, after))
        shares = (f"{a:.2f} → {b:.2f}" for a, b in zip(before[1:], after[1:], strict=True))
        print(f"{kind:28}{' → '.join(counts):>12}" + "".join(f"{each:>15}" for each in shares))
    for kind, count in corpus.OTHERS.items():
        alarms = (str(sum(row[0] for row in each[kind])) for each in (release, now))
        print(f"False alarms in {count} {kind}: {' → '.join(alarms)}")


if __name__ == "__main__":
    half, start = (sys.argv[2:] or ["held out"])[0], time.process_time()
    show(scores(Path(sys.argv[1]), half), json.loads(RELEASE.read_text())[half])
    print(f"{time.process_time() - start:.0f} s of CPU")
