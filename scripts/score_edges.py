"""Score an edge detector on BSDS500 by the standard protocol, as pyEdgeEval implements it.

    python scripts/score_edges.py BSDS500_FOLDER --part held-out --detector learned

Edges are thinned and matched one to one with each annotator's, within 0.0075 of the diagonal.
ODS is the best F-measure at one threshold for all photographs. Matching is slow, so pass the
few thresholds that matter: fewer can only lower the score.
"""

import argparse
from pathlib import Path

import bsds
import numpy as np
from pyEdgeEval.common.binary_label import evaluate_boundaries_threshold_multiple_gts

import napari_gfc as gfc


def main():
    """Print precision, recall and F at each threshold, and the best F."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", default="held-out", choices=["held-out", "val", "test"])
    parser.add_argument("--detector", default="learned", choices=["learned", "forest", "gradient"])
    parser.add_argument("--thresholds", type=float, nargs="+", default=np.arange(1, 20) / 20)
    options = parser.parse_args()
    thresholds = np.array(options.thresholds)

    counts = np.zeros((4, len(thresholds)))
    for path in bsds.photographs(options.folder, options.part):
        image, boundaries = bsds.read(path)
        edges = gfc.detect_edges(image, detector=options.detector, thin=True)
        counts += evaluate_boundaries_threshold_multiple_gts(thresholds, edges, boundaries, 0.0075)
    recall, precision = counts[::2] / np.maximum(counts[1::2], 1)
    measure = 2 * precision * recall / np.maximum(precision + recall, 1e-9)
    for row in zip(thresholds, precision, recall, measure, strict=True):
        print("threshold {:.2f}: precision {:.3f}, recall {:.3f}, F {:.3f}".format(*row))
    print(f"ODS of '{options.detector}' on {options.part}: {measure.max():.3f}")


if __name__ == "__main__":
    main()
