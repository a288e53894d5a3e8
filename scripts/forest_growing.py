"""Growing one structured tree (Dollár and Zitnick, 2015), compiled.

A sample is a place in the channels and a label: a 16 × 16 mask of ±1. To split a node, each label
becomes a vector that says which of some random pairs of pixels lie in the same segment. The sign
of its first principal component is the sample's class, and the split is the one among random
candidates that leaves the least Gini impurity.
"""

# ruff: noqa: NPY002  (In compiled code these calls use numba's own generator, which `grow` seeds.)
import numpy as np
from numba import njit

PAIRS = 256
CANDIDATES = 512  # Features tried at a node, ...
THRESHOLDS = 12  # ... each at the values that it has in so many random samples.
JUDGES = 3000  # A larger node is split as a random subset of this size would be.
DEPTH = 40


@njit(cache=True, fastmath=True)
def _classes(labels, samples):
    """Part the samples in two by the first principal component of their labels."""
    first, second = np.random.randint(0, labels.shape[1], (2, PAIRS)).astype(np.uint32)
    same = np.empty((len(samples), PAIRS), np.float32)
    mean = np.zeros(PAIRS, np.float32)
    for i, sample in enumerate(samples):
        label = labels[sample]
        for j in range(PAIRS):
            same[i, j] = label[first[j]] * label[second[j]]
        mean += same[i]
    mean /= len(samples)
    same -= mean
    scores = np.random.randn(len(samples)).astype(np.float32)
    for _ in range(5):  # Power iteration.
        scores = same @ (scores @ same)
        scores /= np.abs(scores).max() + np.float32(1e-9)
    return scores > 0


@njit(cache=True, fastmath=True)
def _best_split(values, places, classes, offsets, smallest):
    """The feature and threshold that part the classes best, or feature −1 if none helps."""
    count, positive = len(places), classes.sum()
    features = np.random.randint(0, len(offsets), CANDIDATES)
    lowest = offsets.min()  # Unsigned indices spare numba its check for negative ones.
    one = (offsets[features, 0] - lowest).astype(np.uint32)
    other = (offsets[features, 1] - lowest).astype(np.uint32)
    table = np.empty((count, CANDIDATES), np.int16)
    for i in range(count):
        cells = values[places[i] + lowest :]
        for j in range(CANDIDATES):
            table[i, j] = np.int16(cells[one[j]]) - np.int16(cells[other[j]])
    best, feature, threshold = 1e-3 + (positive**2 + (count - positive) ** 2) / count, -1, 0
    for pivot in np.random.randint(0, count, THRESHOLDS):
        limits = np.minimum(np.maximum(table[pivot], -128), 127).astype(np.int16)
        above = np.zeros((2, CANDIDATES), np.int16)
        for i in range(count):
            tally, row = above[int(classes[i])], table[i]
            for j in range(CANDIDATES):
                tally[j] += row[j] > limits[j]
        for j in range(CANDIDATES):
            a, b = float(above[0, j]), float(above[1, j])
            c, d = count - positive - a, positive - b
            if min(a + b, c + d) >= smallest:
                purity = (a * a + b * b) / (a + b) + (c * c + d * d) / (c + d)
                if purity > best:
                    best, feature, threshold = purity, features[j], limits[j]
    return feature, threshold


@njit(cache=True, fastmath=True)
def _medoid(labels, samples):
    """Of the samples with an outline, the one that agrees with the others on most pairs."""
    drawn = np.array([each for each in samples if labels[each].min() < labels[each].max()])[:64]
    if len(drawn) == 0:
        return -1
    masks = labels[drawn].astype(np.float32)
    return drawn[((masks @ masks.T) ** 2).sum(1).argmax()]


@njit(cache=True)
def grow(values, places, labels, offsets, smallest, seed):
    """Each node's feature (−1 in a leaf), threshold and medoid (−1 if none), breadth first."""
    np.random.seed(seed)
    order = np.random.permutation(len(places))
    most = 2 * len(places) // smallest + 1
    features, thresholds, medoids = np.full(most, -1), np.zeros(most, np.int8), np.full(most, -1)
    children = np.zeros(most, np.int64)
    waiting, made = [(0, 0, len(places), 0)], 1
    while waiting:  # Depth first, so that a small branch's samples stay in the cache.
        node, start, stop, depth = waiting.pop()
        samples = order[start:stop]
        if len(samples) >= 2 * smallest and depth < DEPTH:
            judges = samples[:JUDGES]
            classes = _classes(labels, judges)
            if classes.any():
                split = _best_split(values, places[judges], classes, offsets, smallest)
                features[node], thresholds[node] = split
        if features[node] < 0:
            medoids[node] = _medoid(labels, samples)
            continue
        one, other = offsets[features[node]]
        at = places[samples]
        above = values[at + one].astype(np.int16) - values[at + other] > thresholds[node]
        order[start:stop] = np.concatenate((samples[~above], samples[above]))
        middle = stop - above.sum()
        waiting += [(made, start, middle, depth + 1), (made + 1, middle, stop, depth + 1)]
        children[node], made = made, made + 2
    queue = [0]
    for i in range(made):
        if features[queue[i]] >= 0:
            queue += [children[queue[i]], children[queue[i]] + 1]
    breadth_first = np.array(queue)
    return features[breadth_first], thresholds[breadth_first], medoids[breadth_first]
