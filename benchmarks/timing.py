"""Timing contenders in turns, so that a busy moment hits them all alike."""

import statistics
import time

import numpy as np
import torch
from PIL import Image
from skimage import data

THREADS = torch.get_num_threads()

# Once it has freed a block this large, glibc keeps smaller ones for reuse. Until then, a peer would
# spend much of its time on page faults.
np.empty(31 * 2**20, np.uint8)


def race(contenders, rounds=9):
    """The median seconds of each. In each turn a quick contender first runs untimed, to warm up."""
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            time.sleep(0.02)  # The last one's threads may still be spinning.
            first = stopwatch(contender)
            seconds[name].append(stopwatch(contender) if first < 1 else first)
    return {name: statistics.median(times) for name, times in seconds.items()}


def stopwatch(work):
    """The seconds that one call takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def report(title, seconds):
    """Print each time, and how many times "ours" it is."""
    print(f"\n{title}")
    for name, time_taken in seconds.items():
        print(
            f"  {name:34}{time_taken * 1e3:10.2f} ms{time_taken / seconds['ours']:9.2f}×",
            flush=True,
        )


def photograph(shape, picture=data.coffee):
    """An RGB photograph of any size."""
    return np.array(Image.fromarray(picture()).resize(shape[::-1], Image.Resampling.BILINEAR))


def ellipse(shape):
    """A mask that just fits its shape."""
    y, x = ((np.arange(n) - (n - 1) / 2) / (n / 2) for n in shape)
    return np.add.outer(y**2, x**2) < 1
