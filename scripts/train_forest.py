"""Train the structured forest on BSDS500. Run it again to resume.

    python scripts/train_forest.py BSDS500_FOLDER --work FOLDER

It writes each tree, and then `forest.safetensors`, to the work folder.
"""

import argparse
import time
from pathlib import Path

import bsds
import numpy as np
import torch
from forest_growing import DEPTH, grow
from numpy.lib.stride_tricks import sliding_window_view
from safetensors.numpy import load_file, save_file
from scipy import ndimage
from torch.nn import functional

from napari_gfc.edges import forest_features as features
from napari_gfc.edges.forest import MARGIN, SIDE, Forest
from napari_gfc.edges.tiles import mirrored

MASKS = 2048
WIDTH = 336  # Cells. All pictures' channels are stacked in one array of this width.
NEAR = 2.0  # Pixels between an outline and a boundary that count as a hit.
FAINT = 0.2  # A leaf whose outline hits less often does not vote, which saves time.
PROBES = 8  # Pixels of an outline that are checked for hits.


def augmented(example, random):
    """A photograph at a random scale, orientation and colour, as Lab with a margin, and labels."""
    image, labels = example
    scale = np.exp(random.uniform(-0.45, 0.25))
    size = [4 * round(length * scale / 4) for length in image.shape[:2]]
    image = torch.from_numpy(image).permute(2, 0, 1)[None]
    image = functional.interpolate(image, size, mode="bilinear", antialias=True)[0].float()
    labels = functional.interpolate(torch.from_numpy(labels)[None], size, mode="nearest-exact")[0]
    if random.random() < 0.5:
        image, labels = image.flip(2), labels.flip(2)
    if random.random() < 0.25:
        turns = int(random.integers(1, 4))
        image, labels = image.rot90(turns, (1, 2)), labels.rot90(turns, (1, 2))
    gains = torch.tensor(random.uniform(0.93, 1.07, (3, 1, 1)), dtype=torch.float32)
    image = (image * gains) ** random.uniform(0.85, 1.2)
    if random.random() < 0.12:
        image = image.mean(0).expand(3, -1, -1)
    image = (image - image.min()) / (image.max() - image.min())
    return mirrored(features.lab(image), MARGIN), np.ascontiguousarray(labels)


def boundaries(segments):
    """The pixels whose neighbour below or to the right lies in another segment."""
    found = np.zeros(segments.shape, bool)
    found[:, :-1] = segments[:, :-1] != segments[:, 1:]
    found[:, :, :-1] |= segments[:, :, :-1] != segments[:, :, 1:]
    return found


def sample(segments, count, random):
    """Patches' cells and labels. Half are drawn near an annotator's boundary, half anywhere."""
    windows = sliding_window_view(segments[:, 1:, 1:], (SIDE, SIDE), (1, 2))[:, ::2, ::2]
    shape, reach = windows.shape[:3], SIDE // 4
    near = np.argwhere(boundaries(segments))
    near = near[random.integers(len(near), size=count // 2)]
    near[:, 1:] = (near[:, 1:] + random.integers(-5, 6, (len(near), 2))) // 2 - reach
    where = np.concatenate([near, random.integers(shape, size=(count // 2, 3))])
    where = where[((where >= 0) & (where < shape)).all(1)]
    patches = windows[tuple(where.T)]
    # One segment against the rest: that of the middle pixel.
    inside = patches == patches[:, SIDE // 2, SIDE // 2, None, None]
    return where[:, 1:] + reach + MARGIN // 2, inside.reshape(len(where), -1).view(np.int8) * 2 - 1


def grow_tree(examples, options, seed):
    """Grow a tree on its own augmented copy of the photographs."""
    random = np.random.default_rng(seed)
    planes, places, labels, top = [], [], [], 0
    for example in examples:
        colours, segments = augmented(example, random)
        channels = features.channels(colours).permute(1, 2, 0).numpy()
        cells, masks = sample(segments, options.patches // len(examples), random)
        planes.append(np.pad(channels, ((0, 0), (0, WIDTH - channels.shape[1]), (0, 0))))
        places.append((top + cells[:, 0]) * WIDTH + cells[:, 1])
        labels.append(masks)
        top += len(channels)
    planes, places, labels = map(np.concatenate, (planes, places, labels))
    planes = np.ascontiguousarray(planes)
    down, across, _ = planes.strides
    offsets = features.feature_offsets((1, down, across)).numpy()
    kinds, values, medoids = grow(
        planes.ravel(), places * across, labels, offsets, options.leaf, seed
    )
    leaves = kinds < 0
    masks = np.where(medoids[leaves, None] >= 0, labels[medoids[leaves]], 1)
    return {"kinds": kinds.astype(np.int16), "values": values, "masks": np.packbits(masks > 0, 1)}


def clustered(masks, random):
    """k-means of masks of ±1, whose sign is arbitrary: `MASKS` centres, and each one's nearest."""
    masks = torch.from_numpy(masks)

    def nearest(some, centres):
        return torch.cat(
            [(part.float() @ centres.T).abs_().max(1).indices for part in some.split(1024)]
        )

    some = masks[random.permutation(len(masks))[: 30 * MASKS]].float()
    centres = some.unique(dim=0)
    centres = centres[random.permutation(len(centres))[:MASKS]]
    for _ in range(3):
        owners = nearest(some, centres)
        signs = (some * centres[owners]).sum(1, keepdim=True).sign()
        moved = (centres / 2).index_add(0, owners, some * signs).sign()
        centres = torch.where(moved.std(1, keepdim=True) > 0, moved, centres)
    return centres.view(-1, SIDE, SIDE).numpy() > 0, nearest(masks, centres).numpy()


def signed_distances(mask):
    """From the outline, in sixteenths of a pixel."""
    inner, outer = map(ndimage.distance_transform_edt, (mask, ~mask))
    return (16 * np.where(mask, inner - 0.5, 0.5 - outer)).round().clip(-127, 127).astype(np.int8)


def hit_rates(stored, examples, random):
    """The share of annotators who drew each leaf's outline, over the patches that reach it."""
    forest = loaded(stored)
    outlines = [np.argwhere(abs(mask) < 16) for mask in stored["masks"]]
    probes = np.array(
        [o[np.linspace(0, len(o) - 1, PROBES + 2)[1:-1].astype(int)] for o in outlines]
    )
    chosen, disc = forest.chosen.numpy(), np.hypot(*np.mgrid[-2:3, -2:3]) <= NEAR
    hits, visits = np.zeros((2, len(chosen)))
    for example in examples:
        colours, segments = augmented(example, random)
        drawn = ndimage.binary_dilation(boundaries(segments), disc[None]).mean(0, np.float32)
        # Of the patches, those that lie wholly in the picture.
        leaves = forest.leaves(colours, all_trees=True).numpy()[:, 7:-7, 7:-7]
        rows, columns = 2 * np.indices(leaves.shape[1:]) + 1
        corners, offsets = rows * drawn.shape[1] + columns, probes @ (drawn.shape[1], 1)
        shares = drawn.take(corners[..., None] + offsets[chosen[leaves]]) @ np.full(
            PROBES, 1 / PROBES, np.float32
        )
        hits += np.bincount(leaves.ravel(), shares.ravel(), len(hits))
        visits += np.bincount(leaves.ravel(), minlength=len(hits))
    return hits / (visits + 1)


def assemble(trees, examples):
    """Join the trees, share their leaves' masks, and weigh each leaf."""
    random = np.random.default_rng(1000)
    kinds, values, masks = (
        np.concatenate([t[n] for t in trees]) for n in ("kinds", "values", "masks")
    )
    leaves, drawn = np.flatnonzero(kinds < 0), (masks != 255).any(1)
    centres, owners = clustered(np.unpackbits(masks[drawn], 1).view(np.int8) * 2 - 1, random)
    voters = leaves[drawn]
    kinds[voters], values[leaves] = ~owners, 0
    stored = {
        "kinds": kinds,
        "values": values,
        "sizes": np.array([len(tree["kinds"]) for tree in trees], np.int32),
        "depth": np.array([DEPTH], np.int32),
        "masks": np.array([signed_distances(mask) for mask in centres]),
    }
    values[voters] = (127 * hit_rates(stored, examples, random)[voters]).round()
    return pruned(stored)


def pruned(stored):
    """Silence faint leaves, and make a leaf of each branch in which none votes."""
    kinds, values = stored["kinds"].copy(), stored["values"].copy()
    children, splits = loaded(stored).nodes[:, 2].numpy(), kinds >= 0
    roots, parents = stored["sizes"].cumsum() - stored["sizes"], np.flatnonzero(splits)
    left, right = children[parents], children[parents] + 1
    votes, kept = ~splits & (values >= 127 * FAINT), np.ones(len(kinds), bool)
    for _ in range(DEPTH):
        votes[parents] = votes[left] | votes[right]
    kept[left] = kept[right] = votes[parents]
    kinds[~votes], values[~votes] = -1, 0
    sizes = np.add.reduceat(kept, roots, dtype=np.int32)
    return stored | {"kinds": kinds[kept], "values": values[kept], "sizes": sizes}


def loaded(stored):
    """The forest, as the package runs it."""
    return Forest({name: torch.from_numpy(a) for name, a in stored.items()}, torch.device("cpu"))


def main():
    """Grow the trees that the work folder lacks, and write the forest."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--trees", type=int, default=12)
    parser.add_argument("--patches", type=int, default=800_000, help="for each tree")
    parser.add_argument("--leaf", type=int, default=16, help="the fewest patches in a leaf")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    examples = [bsds.read_segments(path) for path in bsds.photographs(options.folder, "fit")]
    paths = [options.work / f"tree{seed}.safetensors" for seed in range(options.trees)]
    for seed, path in enumerate(paths):
        if not path.exists():
            tree = grow_tree(examples, options, seed)
            save_file(tree, path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
            print(
                f"tree {seed}: {len(tree['masks'])} leaves, {time.process_time():.0f} s", flush=True
            )
    save_file(
        assemble([load_file(path) for path in paths], examples), options.work / "forest.safetensors"
    )
    print(f"done after {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
