"""A line as a few Gaussians, each with its own centre and scale.

One series would need dozens of free orders for two peaks, or for a narrow core on broad
wings, and noise would hide most of them. A mixture needs a handful of parameters, and
is then written as a series.
"""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from ...core.indexing import MAX_ORDER
from ...core.lines import coarse_gaussian
from ...core.moments import moment_weights_1d
from ...core.transforms import overlap_matrix
from .problem import LineFit, Problem

_MOST_PARTS = 5
#: One more Gaussian must improve the score by this much, as noise seldom does.
DECISIVE = 6.0
# A Gaussian is gone this many sigmas from its centre, and its transform likewise.
_TAIL = 4.5
# Gaussians are one line unless this many times the sum of their sigmas lies between.
_APART = 6.0
# In sigmas: the step of the derivatives by centre and scale.
_STEP = 1e-5


class Mixture(NamedTuple):
    """Rows of ``(centre, intrinsic sigma)``, and their coefficients, then others'."""

    shapes: np.ndarray
    amplitudes: np.ndarray
    residuals: np.ndarray

    @property
    def fluxes(self) -> np.ndarray:
        """The flux of each Gaussian."""
        areas = moment_weights_1d(0) * np.sqrt(self.shapes[:, 1])
        return self.amplitudes[: len(self.shapes)] * areas


def columns(problem: Problem, shapes: np.ndarray) -> np.ndarray:
    """Return the Gaussians as they are observed, indexed ``[sample, part]``."""
    empty = np.empty((len(problem.samples.x), 0))
    return np.hstack([empty, *(problem.design(c, s, 0) for c, s in shapes)])


def observed_sigmas(problem: Problem, shapes: np.ndarray) -> np.ndarray:
    """Return the Gaussians' widths after the line-spread function."""
    return np.hypot(shapes[:, 1], problem.spread.beta if problem.spread else 0)


def solve_mixture(problem: Problem, shapes: np.ndarray) -> Mixture:
    """Fit the amplitudes of given Gaussians."""
    _, y, weights, *_ = problem.samples
    design = np.c_[columns(problem, shapes), problem.others]
    sizes = np.abs(design).max(0) + 1e-300
    weighted = design / sizes * (weights / weights.max())[:, None]
    amplitudes = np.linalg.lstsq(weighted, y * weights / weights.max(), rcond=1e-8)[0]
    return Mixture(shapes, amplitudes / sizes, y - design @ (amplitudes / sizes))


def with_one_more(
    problem: Problem, shapes: np.ndarray, residuals: np.ndarray
) -> Mixture:
    """Add the Gaussian that best matches the residuals, and refine them all."""
    from scipy.optimize import least_squares

    x, y, weights, *_ = problem.samples
    blur = problem.spread.beta if problem.spread else 0.0
    spacing = float(np.median(np.diff(np.unique(x))))
    # Any wider, and a Gaussian could not be told from the continuum.
    widest = np.ptp(x) / (6 if problem.others.size else 2)
    least = 0.3 * blur if blur > spacing else 0.5 * spacing
    center, width = coarse_gaussian(x, residuals, weights)
    shapes = np.r_[shapes, [(center, sqrt(max(width**2 - blur**2, 0)))]]
    shapes[:, 1] = shapes[:, 1].clip(1.01 * least, max(0.99 * widest, 1.02 * least))
    norm = np.linalg.norm(y * weights)

    def moved(steps: np.ndarray) -> np.ndarray:
        shift, growth = steps.reshape(2, -1) - 1
        return np.c_[shapes[:, 0] + shapes[:, 1] * shift, shapes[:, 1] * np.exp(growth)]

    bounds = [
        1 + np.r_[(edge - shapes[:, 0]) / shapes[:, 1], np.log(limit / shapes[:, 1])]
        for edge, limit in ((x.min(), least), (x.max(), max(widest, 2 * least)))
    ]
    best = least_squares(
        lambda steps: solve_mixture(problem, moved(steps)).residuals * weights / norm,
        np.ones(shapes.size).clip(*bounds),
        bounds=bounds,
        ftol=1e-6,
        gtol=1e-12,
        max_nfev=40,
    )
    return solve_mixture(problem, moved(best.x))


def grow_mixture(problem: Problem, mixture: Mixture) -> Mixture:
    """Add Gaussians for as long as each is clearly needed."""

    def score(trial: Mixture) -> float:
        return problem.score(trial.residuals, 3 * len(trial.shapes))

    while len(mixture.shapes) < min(_MOST_PARTS, len(problem.samples.x) // 6):
        larger = with_one_more(problem, mixture.shapes, mixture.residuals)
        if not score(larger) < score(mixture) - DECISIVE:
            break
        mixture = larger
    return mixture


def in_one_line(problem: Problem, mixture: Mixture, center: float) -> np.ndarray:
    """Tell which Gaussians are joined, directly or not, to the one nearest a place."""
    from scipy.sparse.csgraph import connected_components

    centers, sigmas = mixture.shapes[:, 0], observed_sigmas(problem, mixture.shapes)
    close = np.abs(centers - centers[:, None]) < _APART * (sigmas + sigmas[:, None])
    lines = connected_components(close)[1]
    return lines == lines[np.argmin(np.abs(centers - center) / sigmas)]


def as_series(problem: Problem, mixture: Mixture) -> LineFit:
    """Write a mixture as one series that has its flux, centroid and width."""
    count = len(mixture.shapes)
    centers, sigmas = mixture.shapes.T
    low, high = np.min(centers - _TAIL * sigmas), np.max(centers + _TAIL * sigmas)
    center, reach, band = (low + high) / 2, (high - low) / 2, _TAIL / sigmas.min()
    beta, n_max = sqrt(reach / band), min(ceil(reach * band / 2), MAX_ORDER)
    moments = np.array([moment_weights_1d(n_max, power) for power in range(3)])
    mend = np.linalg.pinv(moments)

    def part(shape: np.ndarray) -> np.ndarray:
        """Return one Gaussian's samples and then its series."""
        offset, ratio = (shape[0] - center) / beta, shape[1] / beta
        vector = overlap_matrix(n_max, 0, ratio, offset)[:, 0]
        wanted = (
            moment_weights_1d(0)
            * sqrt(ratio)
            * np.array([1, offset, offset**2 + ratio**2])
        )
        vector += mend @ (wanted - moments @ vector)
        return np.r_[problem.design(shape[0], shape[1], 0)[:, 0], vector]

    # The derivatives by amplitude, centre and scale, of the samples and of the series.
    slopes = [part(shape) for shape in mixture.shapes]
    total = mixture.amplitudes[:count] @ np.array(slopes)
    for shape, amplitude in zip(mixture.shapes, mixture.amplitudes, strict=False):
        for step in _STEP * shape[1] * np.eye(2):
            slopes.append(amplitude * (part(shape + step) - part(shape - step)))
    x, y, weights, *_ = problem.samples
    jacobian = np.c_[
        np.transpose(slopes), np.pad(problem.others, [(0, n_max + 1), (0, 0)])
    ]
    seen = jacobian[: len(x)] * weights[:, None]
    sizes = np.linalg.norm(seen, axis=0) + 1e-300
    gain = (jacobian[len(x) :] / sizes) @ np.linalg.pinv(seen / sizes, rtol=1e-7)
    vector, others = total[len(x) :], mixture.amplitudes[count:]
    line = problem.design(center, beta, n_max) @ vector
    residuals = y - line - problem.others @ others
    return LineFit(
        center, beta, vector, gain @ gain.T, others, line, residuals, len(sizes)
    )
