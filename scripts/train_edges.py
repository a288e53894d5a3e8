"""Train the edge network on BSDS500. Run it again to resume.

    python scripts/train_edges.py BSDS500_FOLDER --work FOLDER

It needs the `train` dependency group, and writes `weights.safetensors` to the work folder.
"""

import argparse
import math
import time
from pathlib import Path

import bsds
import numpy as np
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file, save_file
from torch.nn import functional
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from napari_gfc.edges.network import STRIDE, EdgeNetwork

CROP = 208
BATCH = 8
BOUNDARY_WEIGHT = 10.0
RATES = {"pretrained": 6e-4, "fresh": 4e-3}


def load(folder, part):
    """Each photograph as RGB in 0..1, and under it the share of annotators who drew a boundary."""
    examples = []
    for path in bsds.photographs(folder, part):
        image, boundaries = bsds.read(path)
        planes = np.concatenate([image.transpose(2, 0, 1) / 255, boundaries.mean(0)[None]])
        examples.append(torch.from_numpy(planes).half())
    return examples


def augment(example, random):
    """A crop at a random scale, orientation and colour."""
    side = min(round(CROP * math.exp(random.uniform(-0.35, 0.43))), *example.shape[1:])
    top, left = (random.integers(length - side + 1) for length in example.shape[1:])
    crop = example[None, :, top : top + side, left : left + side].float()
    crop = functional.interpolate(crop, (CROP, CROP), mode="bilinear", antialias=True)[0]
    if random.random() < 0.5:
        crop = crop.flip(2)
    if random.random() < 0.4:
        crop = crop.rot90(int(random.integers(1, 4)), (1, 2))
    image = crop[:3]
    grey = image.mean(0, keepdim=True)
    saturation = 0.0 if random.random() < 0.08 else random.uniform(0.7, 1.3)
    gains = torch.tensor(random.uniform(0.75, 1.2) * random.uniform(0.92, 1.08, (3, 1, 1)))
    image = ((grey + saturation * (image - grey)) * gains.float()).clamp(0, 1)
    # Shrinking a crop dilutes its one-pixel lines; give them their weight back.
    return image ** math.exp(random.uniform(-0.25, 0.25)), (crop[3] * side / CROP).clamp(0, 1)


def balanced_loss(logits, consensus):
    """Cross entropy in which each annotator has one vote, and the rare boundaries weigh more."""
    weight = torch.tensor(BOUNDARY_WEIGHT)
    return functional.binary_cross_entropy_with_logits(logits.float(), consensus, pos_weight=weight)


@torch.no_grad()
def held_out_loss(network, examples):
    """The mean loss on whole photographs."""
    losses = []
    for example in examples:
        rows, columns = (length // STRIDE * STRIDE for length in example.shape[1:])
        whole = example[None, :, :rows, :columns].float()
        with torch.autocast("cpu", torch.bfloat16):
            losses.append(balanced_loss(network.eval()(whole[:, :3]), whole[:, 3]))
    return float(torch.stack(losses).mean())


def start():
    """The network with its ImageNet stages, and its optimizer."""
    network = EdgeNetwork().to(memory_format=torch.channels_last)
    imagenet = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    fresh = set(network.load_state_dict(imagenet, strict=False).missing_keys)
    with torch.no_grad():  # Four equal quadrants start the output free of a checkerboard.
        network.quadrants.weight[:] = network.quadrants.weight[0].clone()
        network.quadrants.bias.fill_(-2.0)
    groups = {kind: [] for kind in RATES}
    for name, parameter in network.named_parameters():
        groups["fresh" if name in fresh else "pretrained"].append(parameter)
    settings = [{"params": groups[kind], "lr": rate} for kind, rate in RATES.items()]
    return network, torch.optim.AdamW(settings, weight_decay=0.05, fused=True)


def export(network, path):
    """Write the weights, the convolutions in half precision."""
    state = network.state_dict()
    save_file({k: (v.half() if v.ndim == 4 else v).contiguous() for k, v in state.items()}, path)


def main():
    """Train, with a checkpoint every 200 steps."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(options.seed)

    fit, held_out = load(options.folder, "fit"), load(options.folder, "held-out")
    network, optimizer = start()
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(0.995), use_buffers=True)
    parts = {"network": network, "optimizer": optimizer, "average": average}
    options.work.mkdir(parents=True, exist_ok=True)
    checkpoint, done = options.work / "checkpoint.pt", 0
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        done = saved["done"]
        for name, part in parts.items():
            part.load_state_dict(saved[name])

    began = time.monotonic()
    for step in range(done + 1, options.steps + 1):
        random = np.random.default_rng([options.seed, step])  # A resumed run sees the same crops.
        crops = [augment(fit[index], random) for index in random.integers(len(fit), size=BATCH)]
        images, consensus = (torch.stack(column) for column in zip(*crops, strict=True))
        schedule = min(step / 50, 0.5 + 0.5 * math.cos(math.pi * step / options.steps))
        for group, rate in zip(optimizer.param_groups, RATES.values(), strict=True):
            group["lr"] = rate * schedule
        with torch.autocast("cpu", torch.bfloat16):
            loss = balanced_loss(network(images), consensus)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        average.update_parameters(network)
        if step % 200 == 0 or step == options.steps:
            state = {name: part.state_dict() for name, part in parts.items()}
            torch.save(state | {"done": step}, checkpoint.with_suffix(".partial"))
            checkpoint.with_suffix(".partial").replace(checkpoint)
            export(average.module, options.work / "weights.safetensors")
            score, seconds = held_out_loss(average.module, held_out), time.monotonic() - began
            print(f"step {step}: held-out loss {score:.4f}, {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
