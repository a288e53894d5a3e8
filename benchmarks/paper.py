"""The paper's experiments, on a folder of ECSSD's photographs. Plots go to benchmarks/results."""

import functools
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import color, data, io

import napari_gfc as gfc
from benchmarks import baselines
from benchmarks.checks import require
from benchmarks.timing import ellipse, photograph, race, report

RESULTS = Path(__file__).parent / "results"
THRESHOLDS = (0.1, 0.3, 0.5)


def photographs(folder):
    """Each as RGB uint8."""
    paths = sorted(folder.glob("*.jpg"))
    if not paths:
        raise SystemExit(f"no photographs in {folder}")
    for image in map(io.imread, paths):
        yield color.gray2rgb(image) if image.ndim == 2 else image


def save(figure, name):
    """Write a plot, and say where."""
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", bbox_inches="tight")
    print(f"  plot: benchmarks/results/{name}.png", flush=True)


def round_trip(folder):
    """Section 2.3.2, where the paper finds 0.011."""
    errors = []
    for image in photographs(folder):
        solved = gfc.solve_gradient(gfc.gradient(image, axes=(0, 1)), axes=(0, 1))
        errors.append(np.sqrt(np.mean((solved + image.mean((0, 1)) - image) ** 2)))
    require("the round trip", max(errors), 0.011)
    print(f"\nround trip, RMSE in levels: mean {np.mean(errors):.5f}, worst {max(errors):.5f}")
    figure = Figure((5, 3))
    figure.subplots(subplot_kw={"xlabel": "RMSE in levels", "ylabel": "photographs"}).hist(errors)
    save(figure, "round_trip")


def times(folder):
    """Fig. 2: one grey plane of 801×1200."""
    first, shape = next(photographs(folder)), (801, 1200)
    image = photograph(shape, lambda: first).mean(-1, dtype=np.float32)
    laplacian, padded = ndimage.laplace(image), ndimage.laplace(np.pad(image, 4), mode="wrap")
    contenders = {
        "ours": functools.partial(gfc.solve_laplacian, laplacian, device="cpu"),
        "Algorithm B in torch": functools.partial(baselines.algorithm_b(shape), padded),
        "Tanaka": functools.partial(baselines.tanaka(shape), laplacian),
        "Jacobi (Jeschke)": functools.partial(baselines.jacobi(8), laplacian, image),
        "multigrid (pyamg)": functools.partial(baselines.multigrid(shape), laplacian, image),
        "Pérez": functools.partial(baselines.perez(shape), laplacian, image),
    }
    for name, contender in contenders.items():  # Tanaka's is not the grid's operator: it blurs.
        require(name, np.std(contender() - image), 2 if name == "Tanaka" else 0.25)
    seconds = race(contenders, 3)
    report("Fig. 2: time", seconds)
    figure = Figure((6, 3))
    axes = figure.subplots(subplot_kw={"xlabel": "ms for 801×1200"})
    axes.bar_label(
        axes.barh(list(seconds), np.multiply(list(seconds.values()), 1e3), log=True), fmt="%.0f"
    )
    save(figure, "fig2_time")


def _gradient_errors(image, threshold):
    field = gfc.gradient(image)
    field *= np.hypot(*field) >= threshold * np.ptp(image)
    laplacian, wide = gfc.divergence(field), gfc.gradient(np.pad(image, 4))
    wide[0, 4:-5, 4:-4], wide[1, 4:-4, 4:-5] = field[0, :-1], field[1, :, :-1]
    solutions = {
        "free boundary (ours)": gfc.solve_gradient(field),
        "Algorithm B": baselines.algorithm_b(image.shape)(gfc.divergence(wide)),
        "Tanaka": baselines.tanaka(image.shape)(laplacian),
        "Pérez": baselines.perez_by_sines(image.shape)(laplacian, image),
    }
    return {name: np.sqrt(np.mean((gfc.gradient(u) - field) ** 2)) for name, u in solutions.items()}


def gradient_errors(folder):
    """Fig. 3: how far the solution's gradient is from the thresholded one."""
    print("\nFig. 3: mean RMSE of the gradient, in levels a pixel")
    image, laplacian = np.random.default_rng(0).normal(size=(2, 40, 50))
    direct, by_sines = (f(image.shape) for f in (baselines.perez, baselines.perez_by_sines))
    require(
        "Pérez by sines", abs(direct(laplacian, image) - by_sines(laplacian, image)).max(), 1e-9
    )
    figure = Figure((9, 3))
    for threshold, axes in zip(THRESHOLDS, figure.subplots(1, 3, sharey=True), strict=True):
        rows = [_gradient_errors(image.mean(-1), threshold) for image in photographs(folder)]
        errors, names = np.array([list(row.values()) for row in rows]), list(rows[0])
        means = ", ".join(f"{n} {e:.3f}" for n, e in zip(names, errors.mean(0), strict=True))
        lowest = np.sum(errors[:, 0] <= errors[:, 1:].min(1))
        print(
            f"  {threshold:.0%}: {means}; none is below ours on {lowest} of {len(rows)}", flush=True
        )
        axes.barh(names, errors.mean(0))
        axes.set(title=f"threshold {threshold:.0%}", xlabel="gradient RMSE")
    save(figure, "fig3_gradient_error")


def cut_edge(folder):
    """Fig. 4: the mask cuts through a coin's rim."""
    stamp, inside = data.coins()[155:235, 305:384], np.pad(ellipse((74, 56)), ((3, 3), (3, 20)))

    def blended(target, extent):
        return gfc.blend(target, stamp, inside, offset=(40, 40), extent=extent, dtype=float)

    def measured(target, extent):
        margins = [(40, n - 40 - m) for n, m in zip(target.shape, stamp.shape, strict=False)]
        placed, result = np.pad(inside, margins), blended(target, extent)
        links = [placed | np.roll(placed, -1, axis) for axis in (0, 1)]
        wanted = np.where(
            links, gfc.gradient(np.pad(stamp, margins)), gfc.gradient(target.mean(-1))
        )
        error = np.sqrt(np.mean((gfc.gradient(result.mean(-1)) - wanted) ** 2))
        return error, abs(result - target)[~placed].mean()

    print("\nFig. 4: a mask that cuts an edge")
    plainest = min(photographs(folder), key=lambda image: abs(image[:160, :160] - 110.0).mean())
    panels = {"the stamp in its mask": color.gray2rgb(stamp * inside)}
    for extent in ("mask", "image"):
        error, moved = np.mean([measured(each, extent) for each in photographs(folder)], 0)
        print(f"  extent {extent!r}: gradient RMSE {error:.2f}, outside moved {moved:.2f} levels")
        panels[f"extent {extent!r}"] = blended(plainest, extent)[:160, :160]
    figure = Figure((9, 3))
    for axes, (title, panel) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(panel.clip(0, 255) / 255)
        axes.set(title=title, xticks=[], yticks=[])
    save(figure, "fig4_cut_edge")


def _drift(image, edited):
    before, after = (
        color.rgb2lab(ndimage.gaussian_filter(each / 255, (8, 8, 0)))[..., 1:]
        for each in (image, edited)
    )
    return np.linalg.norm(after - before, axis=-1).mean()


def colour_drift(folder):
    """The mean distance in Lab chroma after a blur of σ = 8, at a threshold of 10 %."""
    drifts = np.array(
        [
            [
                _drift(image, gfc.threshold_gradient(image, method=m))
                for m in ("stable", "published")
            ]
            for image in photographs(folder)
        ]
    )
    stable, published = drifts.mean(0)
    print(f"\ncolour drift: stable {stable:.2f}, published {published:.2f}", end="; ")
    print(f"their ratio {stable / published:.2f}")
    figure = Figure((4, 4))
    axes = figure.subplots(subplot_kw={"xlabel": "published", "ylabel": "stable"})
    axes.scatter(drifts[:, 1], drifts[:, 0], 8)
    axes.axline((0, 0), slope=1, color="grey")
    save(figure, "colour_drift")


if __name__ == "__main__":
    experiments = {
        each.__name__: each for each in (round_trip, times, gradient_errors, cut_edge, colour_drift)
    }
    for name in sys.argv[2:] or experiments:
        experiments[name](Path(sys.argv[1]))
