"""Stripe removal against wavelet-FFT filtering, and what it does to clean pictures.

    python scripts/dev.py bench stripes --data FOLDER

``FOLDER`` holds ``microscopy/em_vnc/raw`` (Gerhard et al. 2013), ``ecssd``, ``bsds500`` and
``photos``. For the times alone, run ``python -m benchmarks.stripes``.
"""

import functools
import itertools
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pywt
from scipy import fft, ndimage
from skimage import color, data

import napari_gfc as gfc
from benchmarks.timing import race

SETTINGS = list(itertools.product(("db3", "db10"), (3, 4, 5, 6), (0.3, 1, 3)))


def wavelet_fft(image, wavelet, levels, damping):
    """The filter of Münch et al. (Opt. Express 2009) on log values, for stripes along the rows."""
    approximation, bands = np.log(image), []
    for _ in range(levels):
        approximation, (across, *others) = pywt.dwt2(approximation, wavelet)
        spectrum = fft.rfft(across)
        spectrum *= 1 - np.exp(-0.5 * (np.arange(spectrum.shape[1]) / damping) ** 2)
        bands.append((fft.irfft(spectrum, across.shape[1]), *others))
    for band in reversed(bands):
        approximation = pywt.idwt2((approximation[*map(slice, band[0].shape)], band), wavelet)
    return np.exp(approximation[*map(slice, image.shape)])


def pictures(folder):
    """Grey pictures of 512², from 20 to 255."""
    sections = sorted((folder / "microscopy/em_vnc/raw").iterdir())[:2]
    photographs = data.camera(), 255 * color.rgb2gray(data.astronaut()), data.moon()
    groups = {"EM": [iio.imread(file)[:512, :512] for file in sections], "photographs": photographs}
    return {name: [np.float32(20 + 0.92 * p) for p in group] for name, group in groups.items()}


def made_stripes(kind, side, random):
    """The log gain of stripes along the rows, with a standard deviation of 0.08."""

    def noise(across, along=None):
        values = random.normal(size=(side, side if along else 1))
        values = ndimage.gaussian_filter(values, (across, along or 0))
        return values / values.std()

    if kind == "scan lines":
        gain = noise(0)
    elif kind == "bands":
        gain = noise(0.7) + noise(2) + noise(5)
    elif kind == "a few lines":
        gain = noise(0) * (random.random((side, 1)) < 0.1)
    elif kind == "fading":
        gain = noise(0.8, side / 6) + noise(2.5, side / 6)
    else:  # Shadows start at an obstacle, and go on to the edge.
        obstacles = random.random((side, side)) * (random.random((side, side)) < 0.5 / side)
        gain = -ndimage.gaussian_filter1d(obstacles.cumsum(1), 1, 0)
    return np.broadcast_to(0.08 * (gain - gain.mean(0)) / gain.std(), (side, side))


KINDS = "scan lines", "bands", "a few lines", "fading", "shadows"


def psnr(image, truth):
    """In dB, for a range of 255."""
    return 10 * np.log10(255**2 / max(np.mean((image - truth) ** 2.0), 1e-6))


def cases(group, kind):
    """Pairs of a striped picture and its truth."""
    random = np.random.default_rng(KINDS.index(kind))
    return [(np.float32(p * np.exp(made_stripes(kind, len(p), random))), p) for p in group]


def quality(folder):
    """The peer gets the direction, and the best of its settings for each row of the table."""
    print(f"{'Mean PSNR in dB':28}striped  wavelet-FFT  remove_stripes")
    for (name, group), kind in itertools.product(pictures(folder).items(), KINDS):
        pairs = cases(group, kind)
        raw, ours = (
            np.mean([psnr(repair(striped), truth) for striped, truth in pairs])
            for repair in (np.asarray, gfc.remove_stripes)
        )
        peer, best = max(
            (
                np.mean([psnr(wavelet_fft(image, *setting), truth) for image, truth in pairs]),
                setting,
            )
            for setting in SETTINGS
        )
        print(f"  {f'{name}, {kind}':26}{raw:7.1f}{peer:13.1f}{ours:16.1f}   the peer at {best}")


def held_out_pictures(folder):
    """Grey pictures of 512² that the estimate was not tuned on, from 0.1 to 1."""
    sections = sorted((folder / "microscopy/em_vnc/raw").iterdir())[2:]
    grey = [iio.imread(file)[-512:, -512:] for file in sections]
    grey += [255 * color.rgb2gray(data.immunohistochemistry()), data.cell()[:512, :512]]
    return [0.1 + 0.9 * picture / 255 for picture in grey]


def hard_cases(picture, random):
    """By name: a striped image, and the same with its noise but without its stripes."""
    bands = made_stripes("bands", 512, random)
    y, x = np.indices((512, 512)) - 255.5
    fan = ndimage.map_coordinates(np.pad(bands[:, 0], 64, "reflect"), [y / (1 + 3e-4 * x) + 320])
    heights = 10 * (picture - picture.mean())
    border = bands + 0.25 * (np.arange(512) == 0)[:, None]
    planes = np.stack([np.roll(picture, 64 * n, (0, 1)) for n in range(8)])
    cases = {
        "Heights round zero": (heights + random.normal(0, 0.5, (512, 1)), heights),
        "A fan of 9°": (picture * np.exp(fan), picture),
        "A bright first row": (picture * np.exp(border), picture),
        "Eight planes, 0.8 %": (planes * np.exp(random.normal(0, 0.008, (512, 1))), planes),
    }
    for counts in 1, 4:
        gain = np.exp(2 * bands)
        noisy = random.poisson(counts * picture / picture.mean() * gain)
        cases[f"{counts} counts a pixel, 16 %"] = noisy, noisy / gain
    return cases


def hard(folder):
    """The share of the error that stays, on pictures that were held out."""
    shares = {}
    for seed, picture in enumerate(held_out_pictures(folder)):
        for name, (striped, truth) in hard_cases(picture, np.random.default_rng(seed)).items():
            result = gfc.remove_stripes(np.float32(striped))
            shares.setdefault(name, []).append((result - truth).std() / (striped - truth).std())
    print("RMS error after over before, on held-out pictures: median (worst)")
    for name, each in shares.items():
        print(f"  {name:26}{np.median(each):6.2f} ({max(each):.2f})")


def clean_pictures(folder, mode):
    """Sets of pictures to which no instrument added stripes, in grey ("L") or "RGB"."""

    def read(pattern):
        return (iio.imread(f, plugin="pillow", mode=mode) for f in sorted(folder.glob(pattern)))

    def crops(image):
        corners = itertools.product(*(range(0, n - 600, 600) for n in image.shape[:2]))
        return (image[y : y + 600, x : x + 600] for y, x in corners)

    return {
        "EM": read("microscopy/em_vnc/raw/*"),
        "ECSSD": read("ecssd/*"),
        "BSDS500": read("bsds500/images/*/*.jpg"),
        "Crops of photographs": itertools.chain.from_iterable(map(crops, read("photos/*.jpg"))),
    }


def harm(folder):
    """What becomes of pictures without stripes."""
    for mode in "RGB", "L":
        for name, images in clean_pictures(folder, mode).items():
            scores = np.array([psnr(gfc.remove_stripes(each), np.float32(each)) for each in images])
            print(
                f"{name}, {mode}: {np.sum(scores > 100)} of {len(scores)} unchanged, "
                f"{np.sum(scores < 40)} under 40 dB, the worst at {scores.min():.1f} dB"
            )


def turned(image, angle):
    """Anticlockwise, in degrees, with linear interpolation."""
    return ndimage.rotate(image, angle, reshape=False, order=1, mode="reflect") if angle else image


def quickest_peer(image, angle):
    """With the shorter wavelet. It takes slanted stripes only by turning the picture, and back."""
    return turned(wavelet_fft(turned(image, -angle), "db3", 4, 1), angle)


def speed():
    """Finding the angle is part of our time."""
    print(
        f"\n{'Wavelet-FFT’s time over ours':30}" + "".join(f"{kind:>13}" for kind in KINDS), end=""
    )
    print(f"{'slanted':>13}")
    for side in 512, 1024, 2048:
        picture = ndimage.zoom(20 + np.float32(data.camera()), side / 512, order=1)
        images = [(cases([picture], kind)[0][0], 0) for kind in KINDS]
        images.append((turned(images[1][0], 10), 10))
        print(f"  {f'{side}² float32':28}", end="")
        for image, angle in images:
            seconds = race(
                {
                    "ours": functools.partial(gfc.remove_stripes, image),
                    "peer": functools.partial(quickest_peer, image, angle),
                }
            )
            print(f"{seconds['peer'] / seconds['ours']:13.2f}", end="", flush=True)
        print()


if __name__ == "__main__":
    speed()
    for folder in map(Path, sys.argv[1:]):
        quality(folder)
        hard(folder)
        harm(folder)
