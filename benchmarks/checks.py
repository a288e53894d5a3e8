"""Holding results to their answers, and figures to their targets. A miss exits with 1."""

import numpy as np
from scipy import ndimage

from benchmarks import answers

ONE_LEVEL = 1.0  # Rounding takes half of it, and a solve to counts may stop within the rest.
# A gradient within rounding of a threshold may go either way, which moves a few pixels far.
_THRESHOLD_RMS = 0.5  # In levels. Rounding alone gives 0.29.
_FLOAT32_SHARE = 1e-4  # Of the range: what float32 may lose on 16-bit data.
_SMALL_COPY = 500  # Pixels on the longest side of the copy that a large picture is judged on.

_missed = []


def judged(figure, *, least=None, most=None, below=None):
    """A target, and whether the figure meets it. `exit_if_missed` remembers a miss."""
    if least is not None:
        target, met = f"at least {least:g}", figure >= least
    elif most is not None:
        target, met = f"at most {most:g}", figure <= most
    else:
        target, met = f"under {below:g}", figure < below
    if not met:
        _missed.append(f"{figure:.3g} is not {target}")
    return f"must be {target}: {'met' if met else 'MISSED'}"


def exit_if_missed():
    """End with an error if any figure has missed its target."""
    if _missed:
        raise SystemExit(f"Targets were missed: {'; '.join(_missed)}")


def require(name, error, limit):
    """Stop if a contender's result is wrong."""
    if not error <= limit:
        raise SystemExit(f"{name} is off by {error:.3g}, more than {limit:g}; its time is void")


def errors(result, answer):
    """The result minus the answer, which is first clipped as the result's dtype would clip it."""
    if result.dtype.kind in "iu":
        answer = np.clip(answer, np.iinfo(result.dtype).min, np.iinfo(result.dtype).max)
    return np.subtract(result, np.reshape(answer, result.shape), dtype=float)


def rms(values):
    """The root mean square."""
    return np.sqrt(np.mean(np.square(values)))


def require_equal(name, result, answer, limit=ONE_LEVEL):
    """Stop unless every pixel is within `limit` of the answer."""
    require(name, abs(errors(result, answer)).max(), limit)


def require_nearer(name, result, answer, start, share):
    """For what only approximates the answer: it may keep a `share` of the error of `start`."""
    require(name, rms(errors(result, answer)) / rms(errors(start, answer)), share)


def require_correlated(name, result, answer, least):
    """For what has no formula: it must at least rise and fall with a plain stand-in."""
    with np.errstate(invalid="ignore"):  # A constant result gives NaN, which fails.
        require(name, 1 - np.corrcoef(np.ravel(result), np.ravel(answer))[0, 1], 1 - least)


def require_solved(name, result, laplacian):
    """A free-boundary solve of a plane, to a thousandth of the solution's range."""
    answer = answers.solve(laplacian[..., None])
    require_equal(name, result, answer, np.ptp(answer) / 1000)


def require_thresholded(name, result, image, threshold=0.1, detail="auto", span=None):
    """The stable threshold of a plane that is at most twice as long as it is wide."""
    if detail == "auto":
        longest = max(image.shape[:2])
        detail = longest / _SMALL_COPY if longest > 700 else 1
    answer = answers.thresholded(np.atleast_3d(image), threshold, detail, span)
    require(name, rms(errors(result, answer)), max(_THRESHOLD_RMS, _FLOAT32_SHARE * np.ptp(image)))


def require_merged(name, result, image, edges, alpha=0.5):
    """A merge judged on a reduced copy must look like the formula's merge of that copy."""
    shape = [round(n * _SMALL_COPY / max(image.shape)) for n in image.shape[:2]]
    result, image, edges = (
        answers.reduced(np.atleast_3d(a), shape) for a in (result, image, edges)
    )
    answer = answers.merged(image, edges[..., 0].clip(0), alpha).clip(0, 255)
    require_nearer(name, result, answer, start=image, share=0.5)


def require_edges(name, edges, image):
    """A detector's map must be high where the blurred picture is steep."""
    slopes = ndimage.gaussian_gradient_magnitude(image.mean(-1), 2)
    require_correlated(name, edges, slopes, least=0.4)
