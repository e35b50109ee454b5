"""Find the stellar locus: the smallest sources that all have one size and shape.

Stars of every magnitude have the radius and ellipticity of the PSF, to within their
noise, and those change smoothly across the field. Galaxies fill a range of all three.
So a locus counts only if the space just around it is nearly empty.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .growth import GALAXY_VOLUME, MIN_STARS, ShapeSpace, Start, Trial
from .stamps import Shapes

#: The least S/N of a star; below it, noise hides the gap between stars and galaxies.
MIN_SNR = 20.0
#: Anything with a smaller radius, in pixels, is a hot pixel or a cosmic ray.
MIN_RADIUS = 0.45
# The floors that are tried, each half an octave above the last.
_SNR_STEPS = MIN_SNR * 2.0 ** np.arange(0, 4.5, 0.5)
# Distances are in standard deviations. The core holds 90% of stars; a cloud of galaxies
# puts no more than `_CHANCE` of what lies within twice that distance in it.
_CORE, _MEMBER, _CHANCE = 2.5, 4.0, 0.4
# Seeds are sought among the brightest sources, pair by pair; these bound the cost.
_MAX_SEEDS, _MAX_COMPARED = 8, 400
# Faint galaxies can outnumber the stars and drag a locus, so bright sources go first.
_STEERING_SNR = (125.0, 50.0, MIN_SNR)
# In pixels. A locus sharper than this is more often cosmic rays than stars.
_SUSPECT_RADIUS = 0.75
# Ratios of radii. A seed this much larger than a known locus is a galaxy; loci this
# close are the same stars, and the better fit wins.
_LARGER, _ALIKE = 1.3, 1.15
#: No usable PSF is more elliptical than this.
MOST_ELLIPTICAL = 0.35
# Stars near one another agree to this, in log radius and ellipticity.
_LIKENESS = 0.02
# The chance that a cloud of galaxies passes for a locus, at each seed and floor.
_FALSE_ALARM = 3e-4
# The range of log radius over which a field's smallest galaxies spread.
_GALAXY_RANGE = 0.4


class Locus(NamedTuple):
    """Which sources are stars, their radius at each source, and their least S/N."""

    member: np.ndarray
    radius: np.ndarray
    snr_min: float


class _Found(NamedTuple):
    """A trial that stands out above some S/N, and its members' median radius."""

    trial: Trial
    proven: float
    radius: float

    @property
    def rank(self) -> float:
        """Put small loci first, but very sharp ones last: cosmic rays are alike too."""
        return self.radius if self.radius > _SUSPECT_RADIUS else 1e3 * self.radius


def find_locus(shapes: Shapes, brink: np.ndarray, usable: np.ndarray) -> Locus | None:
    """Return the stellar locus among the ``usable`` sources, if there is one.

    ``brink`` is the lowest pixel beside each source's peak, over the peak.
    """
    eligible = usable & (shapes.snr >= MIN_SNR) & (shapes.radius > MIN_RADIUS)
    if eligible.sum() < MIN_STARS:
        return None
    space, radius = ShapeSpace(shapes, eligible), shapes.radius[eligible]
    softness = measure_softness(radius, brink[eligible])
    found: list[_Found] = []
    for start in _starts(space, softness):
        if any(radius[start.seed] > _LARGER * other.rank for other in found):
            continue
        if (trial := space.grow(start)) is None:
            continue
        proven, core = _proven_above(space, trial), trial.distance < _CORE
        if proven is not None and np.median(softness[core]) > 1:
            found.append(_Found(trial, proven, float(np.median(radius[core]))))
    if not found:
        return None
    smallest = min(other.rank for other in found)
    rivals = [other for other in found if other.rank < _ALIKE * smallest]
    trial, proven, _ = max(rivals, key=lambda other: other.trial.score)
    snr_min = _uncrowded_above(space, trial, proven)
    member = eligible.copy()
    member[eligible] = (trial.distance < _MEMBER) & (trial.pulls[:, 0] < 3)
    expected = np.exp(space.terms_at(shapes.center) @ trial.coefficients[:, 0])
    return Locus(member & (shapes.snr >= snr_min), expected, snr_min)


def measure_softness(radius: np.ndarray, brink: np.ndarray) -> np.ndarray:
    """Return a figure that is above 1 for stars, and below it for cosmic rays."""
    # Light that has passed through optics falls off no faster than a Gaussian does.
    # The exponent is that of a star off its pixel's centre; the factor is for noise.
    return brink / (0.35 * np.exp(-0.85 / radius**2))


def _starts(space: ShapeSpace, softness: np.ndarray) -> Iterator[Start]:
    for number, seed in enumerate(_seeds(space, softness)):
        for snr in _STEERING_SNR:
            if snr <= space.snr[seed]:
                yield Start(seed, snr)
                if number < 2:
                    yield Start(seed, snr, loose=True)
                    yield Start(seed, snr, varying=False)


def _seeds(space: ShapeSpace, softness: np.ndarray) -> list[int]:
    """Return bright sources with many close companions and few more distant ones."""
    rows = np.flatnonzero(np.hypot(*space.points[:, 1:].T) < MOST_ELLIPTICAL)
    rows = rows[np.argsort(-space.snr[rows], kind="stable")[:_MAX_COMPARED]]
    points, variance = space.points[rows], space.variance[rows] + _LIKENESS**2
    squared = np.square(points[:, None] - points).sum(axis=2) / variance
    precise = variance.min(initial=1) / variance
    # Close companions count for a seed and distant ones against it, as do any sources
    # that are clearly smaller: stars have none beneath them.
    score = (2 * (squared < _CORE**2) - 0.5 * (squared < 4 * _CORE**2)) @ precise
    smaller = points[:, 0] < points[:, :1] - 0.1
    score *= precise / (1 + 0.2 * np.sqrt(smaller @ precise))
    seeds: list[int] = []
    while len(seeds) < _MAX_SEEDS and (score > 0).any():
        best = int(score.argmax())
        if np.median(softness[rows[squared[best] < _CORE**2]]) > 1:
            seeds.append(int(rows[best]))
        score[squared[best] < _MEMBER**2] = 0
    return seeds


def _proven_above(space: ShapeSpace, trial: Trial) -> float | None:
    """Return the least S/N above which a locus stands out, if there is one."""
    from scipy.special import bdtrc

    distance, size = trial.distance, trial.pulls[:, 0]
    excess = size * trial.sigma
    beneath = (size < -_CORE) & (distance > _MEMBER)
    beneath &= (excess > -_GALAXY_RANGE) | (space.points[:, 0] > 0)
    for snr in _SNR_STEPS:
        bright = space.snr >= snr
        core = bright & (distance < _CORE)
        count, near = core.sum(), np.sum(bright & (distance < 2 * _CORE))
        # Most of what is near a true locus is in its core.
        if count < MIN_STARS or count < 0.6 * near:
            continue
        if bdtrc(count - 1, near, _CHANCE) < _FALSE_ALARM:
            return float(snr)
        # A handful must be the smallest sources of all, and too alike for chance.
        rivals = np.sum(bright & (excess < _GALAXY_RANGE))
        if (
            beneath.sum() <= count // 6
            and _coincidences(trial.sigma[core], rivals) < 0.5
        ):
            return float(snr)
    return None


def _coincidences(sigma: np.ndarray, n_galaxies: int) -> float:
    """Return how many groups this tight so many compact galaxies would form."""
    volumes = 4 / 3 * np.pi * (_CORE * np.sort(sigma)[1:]) ** 3
    chances = n_galaxies * volumes / GALAXY_VOLUME / np.arange(1, len(volumes) + 1)
    return float(n_galaxies * np.exp(np.cumsum(np.log(chances))[MIN_STARS - 2 :].min()))


def _uncrowded_above(space: ShapeSpace, trial: Trial, proven: float) -> float:
    """Return the S/N below which galaxies begin to crowd the locus.

    Noise puts as many stars just below the locus as just above; galaxies lie above.
    """
    core = trial.distance < _CORE
    beside = ~core & (trial.distance < 2 * _CORE)
    for snr in _SNR_STEPS:
        band = (space.snr >= snr) & (space.snr < 2 * snr)
        galaxies = np.sign(trial.pulls[band & beside, 0]).sum()
        # Those in the core are then a few percent, which the fit's clipping removes.
        if galaxies <= 1 + 0.25 * np.sum(band & core):
            enough = np.sum(core & (space.snr >= snr)) >= 10
            return float(snr if enough else min(snr, proven))
    return proven
