"""Train the detector "cells", and write src/napari_gfc/edges/cells.safetensors.

    python scripts/train_cells.py NUCLEI [--steps 9000]

NUCLEI has the folders fluorescence, stained and brightfield, with NAME.png and NAME_labels.png for
each field of the 2018 Data Science Bowl. docs/cell-model.md describes the data and the result.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import safetensors.torch
import specimens
import torch
from PIL import Image
from specimens import log_uniform
from torch.nn import functional

from napari_gfc.edges.cell_network import CellNetwork
from napari_gfc.solver.filters import gaussian

CROP, BATCH = 96, 12
# How often each source is drawn, and for the simulated ones how many fields are made.
REAL = {"fluorescence": 0.61, "stained": 0.03, "brightfield": 0.01}
SIMULATED = {
    specimens.nuclei: (0.15, 200),
    specimens.membranes: (0.08, 150),
    specimens.spots: (0.04, 50),
    specimens.filaments: (0.04, 50),
    specimens.empty: (0.04, 20),
}
OUTLINE_WEIGHT, CONTACT_WEIGHT = 1.5, 4.0  # Of a missed line, against a false one.


def training_fields(folder):
    """Three of every eight fields. One more is for tuning, and every second for benchmarks."""
    names = sorted(path for path in folder.glob("*.png") if not path.stem.endswith("_labels"))
    return [
        (
            np.asarray(Image.open(path).convert("L")) / 255,
            np.asarray(Image.open(path.with_stem(f"{path.stem}_labels"))),
        )
        for number, path in enumerate(names)
        if number % 8 in (2, 4, 6)
    ]


def robust_range(image):
    """As the detector reads it: the extremes that a square of 2×2 pixels reaches."""
    low, high = (functional.max_pool2d(each[None], 2, 1).min() for each in (image, -image))
    return float(low), float(-high)


def cropped(random, image, labels):
    """A crop that is turned, mirrored, scaled and stretched, as a volume's side views are."""
    scale = log_uniform(random, 0.55, 1.7) if random.random() < 0.6 else 1.0
    stretch = log_uniform(random, 1, 2.2) if random.random() < 0.2 else 1.0
    angle = random.uniform(0, 2 * math.pi)
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    sides = np.array(image.shape[::-1])
    matrix = turn * [scale * random.choice([-1, 1]), scale * stretch] * CROP / sides[:, None]
    centres = random.uniform(-0.85, 0.85, (3, 2))
    on_object = [labels[tuple(((c + 1) / 2 * sides).astype(int)[::-1])] > 0 for c in centres]
    affine = torch.tensor(np.c_[matrix, centres[np.argmax(on_object)]][None], dtype=torch.float32)
    grid = functional.affine_grid(affine, [1, 1, CROP, CROP], align_corners=False)
    return (
        functional.grid_sample(each[None, None], grid, mode, "reflection", False)[0, 0]
        for each, mode in ((image, "bilinear"), (labels, "nearest"))
    )


def photographed(random, light):
    """Light in about 0..1 as a camera records it: blurred, with shot noise and read noise."""
    if random.random() < 0.15:
        light = gaussian(light, random.uniform(0.5, 1.6), (1, 1))
    if random.random() < 0.25:
        light = light + log_uniform(random, 0.02, 0.5)
    photons = log_uniform(random, 4, 60) if random.random() < 0.55 else log_uniform(random, 60, 1e5)
    counts = torch.poisson(light.clamp_min(0) * photons)
    noise = counts + torch.randn_like(light) * random.uniform(0, 1.5) - light * photons
    if random.random() < 0.15:  # Resampling and demosaicing correlate the noise.
        noise = 1.5 * gaussian(noise, random.uniform(0.5, 0.9), (1, 1))
    return light + noise / photons


def example(random, image, labels):
    """A crop, stretched to a range as a plane of a stack may be, and its labels."""
    light, labels = cropped(random, image, labels)
    crop = photographed(random, light)
    low, high = robust_range(crop)
    if labels.any() or random.random() < 0.5:
        high = max(high, low + random.uniform(0.5, 1.3))
    spread = 8 if random.random() < 0.15 else 1.6
    crop = (crop - low) / max(high - low, 1e-6) * log_uniform(random, 1 / spread, spread)
    if random.random() < 0.15:
        crop[tuple(random.integers(CROP, size=(2, 3)))] += log_uniform(random, 0.5, 30)
    return crop + random.uniform(-0.02, 0.06), labels


def targets(labels):
    """Soft lines on the outlines of ``(n, 1, rows, columns)``, and the weight of each pixel."""
    padded = functional.pad(labels, (1, 1, 1, 1), "replicate")
    neighbours = [padded[..., y : y + CROP, x : x + CROP] for y in range(3) for x in range(3)]
    borders = torch.stack([each != labels for each in neighbours[1::2]]).any(0)
    lines = (1.2 * gaussian(borders.float(), 0.7, (1, 1))).clamp_max(1)
    around = torch.stack(neighbours)
    contacts = around.amax(0) > around.masked_fill(around == 0, math.inf).amin(0)
    return lines, torch.where(contacts, CONTACT_WEIGHT, 1 + (OUTLINE_WEIGHT - 1) * lines)


def sources(folder, random):
    """The fields of each source, as tensors in about 0..1, and how often it is drawn."""
    fields = [training_fields(folder / kind) for kind in REAL]
    fields += [[make(random) for _ in range(count)] for make, (_, count) in SIMULATED.items()]
    shares = [*REAL.values(), *(share for share, _ in SIMULATED.values())]

    def tensors(image, labels):
        image = image / np.percentile(image, 99.7)
        return [torch.tensor(each.astype(np.float32)) for each in (image, labels)]

    return [[tensors(*field) for field in each] for each in fields], shares


def train(folder, steps):
    """Muon for the inner convolutions, which it sees as matrices, and AdamW for the rest."""
    random, _ = np.random.default_rng(0), torch.manual_seed(0)
    fields, shares = sources(folder, random)
    network = CellNetwork()
    inner = [p for p in network.parameters() if p.ndim == 4 and min(p.shape[:2]) > 4]
    for weights in inner:
        torch.nn.init.kaiming_normal_(weights)
    matrices = [weights.detach().flatten(1) for weights in inner]  # They share their memory.
    rest = [p for p in network.parameters() if all(p is not weights for weights in inner)]
    optimizers = [
        torch.optim.Muon(matrices, 2e-3, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(rest, 2e-3, weight_decay=0),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda n: min((n + 1) / 100, 1 - n / steps))
        for each in optimizers
    ]
    start, losses = time.process_time(), []
    for step in range(1, steps + 1):
        drawn = (fields[source] for source in random.choice(len(fields), BATCH, p=shares))
        batch = [example(random, *each[random.integers(len(each))]) for each in drawn]
        images, labels = (torch.stack(each)[:, None] for each in zip(*batch, strict=True))
        with torch.autocast("cpu", torch.bfloat16):
            logits = network(images)
        loss = functional.binary_cross_entropy_with_logits(logits.float(), *targets(labels))
        network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        for matrix, weights in zip(matrices, inner, strict=True):
            matrix.grad = weights.grad.flatten(1)
        for each in (*optimizers, *schedules):
            each.step()
        losses.append(loss.item())
        if step % 250 == 0 or step == steps:
            seconds = time.process_time() - start
            print(f"step {step}: loss {np.mean(losses[-250:]):.4f}, {seconds:.0f} s", flush=True)
            yield network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("nuclei", type=Path)
    parser.add_argument("--steps", type=int, default=9000)
    package = Path(__file__).parents[1] / "src" / "napari_gfc"
    parser.add_argument("--output", type=Path, default=package / "edges" / "cells.safetensors")
    options = parser.parse_args()
    for trained in train(options.nuclei, options.steps):
        halves = {name: each.half().contiguous() for name, each in trained.state_dict().items()}
        safetensors.torch.save_file(halves, options.output)
