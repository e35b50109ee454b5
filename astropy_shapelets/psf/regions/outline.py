"""How probable it is that each place lies on each side of a seam.

Stars fix the side only where they are. Between them the seam is taken to be where a
random function changes sign, and the function is conditioned on the stars by
expectation propagation. Several families of function are tried, from straight lines to
ragged outlines and steps in depth, and each counts by how well it explains the stars.
So a straight seam is placed sharply, and any other is still followed.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import ndtr, softmax

# A covariance between places, which are (x, y, depth) on a last axis. x and y are in
# units of the field's size, from its middle, and depth is the log of the noise.
_Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
_X, _Y, _DEPTH = [0], [1], [2]

# Places this close in the function's own scale may differ, which keeps it well posed.
_FUZZ = 1e-5
# Half steps keep the updates of all the stars at once from swinging; so many settle.
_DAMPING, _STEPS = 0.5, 24
# A family that counts for less than this is not worth evaluating over the field.
_NEGLIGIBLE = 0.02
# A source that prefers one side by less than this factor says too little to be used.
_TELLING = 3.0
# Of the sources that do, so many nearest to the other side fix the seam.
_MOST_SOURCES = 160
# The places evaluated at once, which bounds the memory.
_BATCH = 8192


def _flat(axes: list[int], power: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Describe polynomials, whose zeros are lines or conics anywhere in the field."""
    return np.power(0.1 + sum(a[..., i] * b[..., i] for i in axes), power)


def _rough(axes: list[int], scale: float, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Describe Matern 3/2 functions, whose zeros turn corners at about this scale."""
    distance = np.sqrt(3 * sum((a[..., i] - b[..., i]) ** 2 for i in axes)) / scale
    return (1 + distance) * np.exp(-distance)


def _boxes(scale: float, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Describe sums ``f(x) + g(y)``, whose zeros can be a chip's outline."""
    return _rough(_X, scale, a, b) + _rough(_Y, scale, a, b)


def _depth_nearby(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Describe steps in depth, where the same depth far away may have another PSF."""
    return _rough(_DEPTH, 0.1, a, b) * _rough(_X + _Y, 1.0, a, b)


_OUTLINES: tuple[_Kernel, ...] = (
    partial(_flat, _X, 1),
    partial(_flat, _Y, 1),
    partial(_flat, _X + _Y, 1),
    partial(_flat, _X + _Y, 2),
    partial(_boxes, 0.5),
    partial(_rough, _X + _Y, 1.0),
    partial(_rough, _X + _Y, 0.25),
)
_DEPTH_OUTLINES: tuple[_Kernel, ...] = (
    partial(_rough, _DEPTH, 0.05),
    partial(_rough, _DEPTH, 0.5),
    _depth_nearby,
)


def side_probabilities(
    sources: np.ndarray, likelihood: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Return the probability of each region at each place, as ``[place, region]``.

    Parameters
    ----------
    sources, places : `~numpy.ndarray`
        Rows of ``(x, y, depth)``, with x and y in units of the field's size, from its
        middle, and depth the log of the noise.
    likelihood : `~numpy.ndarray`
        Of each source's size and shape, were it in each region.
    """
    count = likelihood.shape[1]
    odds_against = np.zeros((len(places), count))
    for first, second in combinations(range(count), 2):
        pair = likelihood[:, [first, second]]
        telling = pair.max(1) > _TELLING * pair.min(1)
        (rows,) = np.nonzero(telling & (pair.max(1) == likelihood.max(1)))
        rows = rows[_nearest_the_seam(sources[rows], pair[rows])]
        chance = _one_seam(sources[rows], pair[rows], places).clip(1e-6, 1 - 1e-6)
        odds_against[:, first] += (1 - chance) / chance
        odds_against[:, second] += chance / (1 - chance)
    probability = 1 / (1 + odds_against)
    return probability / probability.sum(1, keepdims=True)


def _nearest_the_seam(sources: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """Pick the sources near the other side, and a spread of the rest."""
    side = likelihood.argmax(1)
    distance = np.linalg.norm(sources[:, None, :2] - sources[:, :2], axis=-1)
    to_other = distance.min(1, where=side[:, None] != side, initial=np.inf)
    near, far = np.split(np.argsort(to_other, kind="stable"), [_MOST_SOURCES])
    return np.r_[near, far[:: 3 * len(far) // _MOST_SOURCES + 1]]


def _one_seam(
    sources: np.ndarray, likelihood: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Return the probability of the first of two regions at each place."""
    if not len(sources):
        return np.full(len(places), 0.5)
    kernels = _OUTLINES + (_DEPTH_OUTLINES if np.ptp(places[:, _DEPTH]) else ())
    fits = [_condition(kernel, sources, likelihood) for kernel in kernels]
    weights = softmax([fit.evidence for fit in fits])
    weights[weights < _NEGLIGIBLE] = 0
    batches = np.array_split(places, len(places) // _BATCH + 1)
    chances = [
        weight * np.concatenate([fit.positive_at(batch) for batch in batches])
        for weight, fit in zip(weights / weights.sum(), fits, strict=True)
        if weight
    ]
    return np.sum(chances, axis=0)


class _Posterior(NamedTuple):
    """A random function, given the sources' sides."""

    kernel: _Kernel
    sources: np.ndarray
    amounts: np.ndarray
    whitener: np.ndarray
    evidence: float

    def positive_at(self, places: np.ndarray) -> np.ndarray:
        """Return the probability that the function is positive."""
        shared = self.kernel(places[:, None], self.sources)
        known = np.square(shared @ self.whitener.T).sum(1)
        variance = (self.kernel(places, places) - known).clip(0) + _FUZZ
        return ndtr(shared @ self.amounts / np.sqrt(variance))


def _condition(
    kernel: _Kernel, sources: np.ndarray, likelihood: np.ndarray
) -> _Posterior:
    """Replace each source's step-shaped likelihood by a Gaussian of like effect."""
    identity = np.eye(len(sources))
    prior = kernel(sources[:, None], sources) + _FUZZ * identity
    above, below = (likelihood / likelihood.sum(1, keepdims=True)).T
    precision, shift = np.zeros((2, len(sources)))
    for step in range(_STEPS + 1):
        root = np.sqrt(precision)
        lower = cholesky(identity + np.outer(root, root) * prior, lower=True)
        half = solve_triangular(lower, root[:, None] * prior, lower=True)
        variance = prior.diagonal() - np.square(half).sum(0)
        mean = prior @ shift - half.T @ (half @ shift)
        # What all the other sources say of the function at each one.
        rest = (1 / variance - precision).clip(1e-3)
        centre = (mean / variance - shift) / rest
        z = centre * np.sqrt(rest)
        total = below + (above - below) * ndtr(z)
        if step == _STEPS:
            break
        pull = (above - below) * np.exp(-z * z / 2) / sqrt(2 * pi) / total
        # A doubtful source can widen the posterior; it is then left to move it only.
        narrowing = (1 - pull * (pull + z)).clip(1e-3, 1)
        wanted = rest / narrowing
        precision += _DAMPING * (wanted - rest - precision)
        moved = centre + pull / np.sqrt(rest)
        shift += _DAMPING * (wanted * moved - rest * centre - shift)
    both = precision + rest
    evidence = (
        np.log(total).sum()
        + np.log(both / rest).sum() / 2
        - np.log(lower.diagonal()).sum()
        + shift @ mean / 2
        + np.sum((centre * rest * (precision * centre - 2 * shift) - shift**2) / both)
        / 2
    )
    whitener = solve_triangular(lower, np.diag(root), lower=True)
    amounts = shift - whitener.T @ (half @ shift)
    return _Posterior(kernel, sources, amounts, whitener, float(evidence))
