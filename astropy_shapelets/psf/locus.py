"""Find the stellar locus: the smallest sources that all have one size and shape.

Stars of every magnitude have the radius and ellipticity of the PSF, to within their
noise, and those change smoothly across the field. Galaxies fill a range of all three.
So a locus counts only if the space just around it is nearly empty.
"""

from typing import NamedTuple

import numpy as np

from ..core.indexing import n_coefficients
from .polynomial import bounds_around, monomials
from .stamps import Shapes

#: The least signal-to-noise ratio of a star, and the fewest stars in a locus.
MIN_SNR, MIN_STARS = 20.0, 3
#: Anything with a smaller radius, in pixels, is a hot pixel or a cosmic ray.
MIN_RADIUS = 0.45
_SNR_STEPS = MIN_SNR * 2.0 ** np.arange(0, 4.5, 0.5)
# Distances are in standard deviations. The core holds 90% of stars; a cloud of galaxies
# puts no more than `_CHANCE` of what lies within twice that distance in it.
_CORE, _MEMBER, _CHANCE = 2.5, 4.0, 0.4
# The smallest galaxies of a field spread over at least this much (log radius, g1, g2).
_GALAXY_VOLUME = 0.4 * 0.2 * 0.2
_COINCIDENCE = 0.5
_MAX_SEEDS, _MAX_COMPARED = 8, 600
_CHANGE_ACROSS_FIELD = 0.1
# A few stars with a PSF that changes a lot are found only by starting this loosely.
_WIDE_START = 0.1


class Locus(NamedTuple):
    """Which sources are stars, their radius at each source, and their least S/N."""

    member: np.ndarray
    radius: np.ndarray
    snr_min: float


class _Trial(NamedTuple):
    """A locus's ``(log radius, g1, g2)`` at each source, and residuals over sigma."""

    expected: np.ndarray
    sigma: np.ndarray
    pulls: np.ndarray

    @property
    def distance(self) -> np.ndarray:
        return np.linalg.norm(self.pulls, axis=1)


def find_locus(shapes: Shapes, brink: np.ndarray, usable: np.ndarray) -> Locus | None:
    """Return the stellar locus among the ``usable`` sources, if there is one.

    ``brink`` is the lowest pixel beside each source's peak, over the peak.
    """
    eligible = usable & (shapes.snr >= MIN_SNR) & (shapes.radius > MIN_RADIUS)
    if eligible.sum() < MIN_STARS:
        return None
    space = _Space(shapes, brink, eligible)
    found: list[Locus] = []
    seeds = space.seeds()
    starts = [(seed, 0.0) for seed in seeds] + [(s, _WIDE_START) for s in seeds[:2]]
    for seed, slack in starts:
        radius = np.exp(space.points[seed, 0])
        if any(radius > 1.3 * _place(locus) for locus in found):
            continue
        trial = space.grow(seed, slack)
        snr = space.proven_above(trial)
        if snr is not None and space.is_optical(trial.distance < _CORE):
            found.append(space.locus(trial, snr))
    rivals = [
        locus for locus in found if _place(locus) < 1.15 * min(map(_place, found))
    ]
    return max(rivals, key=lambda locus: locus.member.sum(), default=None)


def _rank(radius: float) -> float:
    """Put small loci first, but very sharp ones last: cosmic rays can look alike."""
    return radius if radius > 0.75 else 1e3 * radius


def _place(locus: Locus) -> float:
    return _rank(float(np.median(locus.radius[locus.member])))


class _Space:
    """The eligible sources as points ``(log radius, g1, g2)`` with errors."""

    def __init__(self, shapes: Shapes, brink: np.ndarray, eligible: np.ndarray) -> None:
        self.eligible, self.brink = eligible, brink[eligible]
        radius, self.snr = shapes.radius[eligible], shapes.snr[eligible]
        self.points = np.column_stack([np.log(radius), shapes.g[eligible]])
        self.variance = (1.2 / self.snr) ** 2 + (0.1 * shapes.missing[eligible]) ** 2
        x, y = shapes.center.T
        self.all_terms = monomials(x, y, 3, bounds_around(x[eligible], y[eligible]))
        self.terms = self.all_terms[eligible]

    def seeds(self) -> list[int]:
        """Return sources that have many close companions and few more distant ones."""
        rows = np.flatnonzero(np.hypot(*self.points[:, 1:].T) < 0.35)
        rows = rows[np.argsort(-self.snr[rows], kind="stable")[:_MAX_COMPARED]]
        points, variance = self.points[rows], self.variance[rows] + 0.02**2
        squared = np.square(points[:, None] - points).sum(axis=2) / variance
        precise = np.sqrt(variance.min(initial=1) / variance)
        score = (2 * (squared < _CORE**2) - 0.5 * (squared < 4 * _CORE**2)) @ precise
        smaller = points[:, 0] < points[:, :1] - 0.1
        score /= 1 + 0.2 * np.sqrt(smaller @ precise)
        seeds: list[int] = []
        while len(seeds) < _MAX_SEEDS and (score > 0).any():
            best = int(score.argmax())
            if self.is_optical(rows[squared[best] < _CORE**2]):
                seeds.append(int(rows[best]))
            score[squared[best] < _MEMBER**2] = 0
        return seeds

    def is_optical(self, group: np.ndarray) -> bool:
        """Tell stars from cosmic rays, which fall off far faster than a Gaussian."""
        gaussian = np.exp(-0.85 / np.exp(2 * np.median(self.points[group, 0])))
        return bool(np.median(self.brink[group]) > 0.35 * gaussian)

    def grow(self, seed: int, slack: float) -> _Trial:
        """Follow a locus across the field from one source, tightening it gradually."""
        coefficients = np.zeros((self.terms.shape[1], 3))
        coefficients[0] = self.points[seed]
        # The moments of undersampled stars depend on their place within the pixel.
        aliasing = 0.03 * min(0.7 / np.exp(self.points[seed, 0]), 1.2) ** 4
        scatter, widest, most = 0.03 + aliasing + slack, 0.03 + aliasing, 0
        inside = np.zeros(len(self.points), bool)
        for _ in range(30):
            residuals = self.points - self.terms @ coefficients
            variance = self.variance + scatter**2
            before = inside
            inside = np.square(residuals).sum(axis=1) / variance < 3.3**2
            if inside.sum() < MIN_STARS:
                break
            coefficients = self._fit(inside, variance[inside], coefficients[0])
            if inside.sum() > most:
                most = inside.sum()
                continue
            wanted = max(self._scatter(inside, coefficients), 0.005 + aliasing / 2)
            wanted = min(wanted, widest)
            if scatter < 1.05 * wanted and (inside == before).all():
                break
            scatter = max(wanted, 0.75 * scatter)
        sigma = np.sqrt(self.variance + min(scatter, 0.02 + aliasing) ** 2)
        # The polynomial has followed part of its members' own scatter.
        fitted = np.count_nonzero(coefficients[:, 0]) / max(inside.sum(), MIN_STARS)
        pulls = (self.points - self.terms @ coefficients) / sigma[:, None]
        pulls[inside] /= np.sqrt(1 - min(fitted, 0.5))
        return _Trial(self.all_terms @ coefficients, sigma, pulls)

    def _fit(
        self, inside: np.ndarray, variance: np.ndarray, mean: np.ndarray
    ) -> np.ndarray:
        """Fit a polynomial of a degree that the members cannot satisfy by chance."""
        precise = np.sum(1 / (1 + self.variance[inside] / 0.03**2))
        count = n_coefficients(int(np.searchsorted([6, 12, 35], precise)))
        terms = self.terms[inside, :count]
        weighted = terms.T / variance
        prior = np.diag((np.arange(count) > 0) / _CHANGE_ACROSS_FIELD**2)
        coefficients = np.zeros((self.terms.shape[1], 3))
        coefficients[:count] = np.linalg.solve(
            weighted @ terms + prior, weighted @ (self.points[inside] - mean)
        )
        coefficients[0] += mean
        return coefficients

    def _scatter(self, inside: np.ndarray, coefficients: np.ndarray) -> float:
        """Return the scatter beyond the noise, from the better-measured members."""
        rows = inside & (self.variance <= np.median(self.variance[inside]))
        rows = rows if rows.sum() >= 8 else inside
        squared = np.square(self.points[rows] - self.terms[rows] @ coefficients).sum(1)
        fitted = np.count_nonzero(coefficients[:, 0]) / inside.sum()
        excess = np.median(squared / 2.37 / (1 - fitted) - self.variance[rows])
        return float(np.sqrt(max(excess, 0)))

    def proven_above(self, trial: _Trial) -> float | None:
        """Return the least S/N above which the locus stands out, if there is one."""
        from scipy.special import bdtrc

        distance = trial.distance
        log_radius = trial.expected[self.eligible, 0]
        beneath = (trial.pulls[:, 0] < -_CORE) & (distance > _MEMBER)
        beneath &= self.points[:, 0] > np.minimum(log_radius - 0.4, 0)
        for snr in _SNR_STEPS:
            bright = self.snr >= snr
            core = np.sum(bright & (distance < _CORE))
            near = np.sum(bright & (distance < 2 * _CORE))
            if core < MIN_STARS or core < 0.6 * near:
                continue
            if bdtrc(core - 1, near, _CHANCE) < 3e-4:
                return float(snr)
            # A handful must be the smallest sources of all, and too alike for chance.
            if beneath.sum() <= core // 4 and self._is_no_coincidence(trial, bright):
                return float(snr)
        return None

    def _is_no_coincidence(self, trial: _Trial, bright: np.ndarray) -> bool:
        """Tell whether galaxies would rarely give a group as tight as this core."""
        core = bright & (trial.distance < _CORE)
        compact = self.points[:, 0] < trial.expected[self.eligible, 0] + 0.4
        count = np.sum(bright & compact)
        volumes = 4 / 3 * np.pi * (_CORE * np.sort(trial.sigma[core])[1:]) ** 3
        chances = count * volumes / _GALAXY_VOLUME / np.arange(1, len(volumes) + 1)
        return bool(count * np.cumprod(chances)[MIN_STARS - 2 :].min() < _COINCIDENCE)

    def locus(self, trial: _Trial, proven: float) -> Locus:
        """Take members down to the S/N at which galaxies begin to crowd the locus."""
        size, distance = trial.pulls[:, 0], trial.distance
        beside = (distance > _CORE) & (distance < 2 * _CORE)
        snr_min = proven
        for snr in _SNR_STEPS:
            band = (self.snr >= snr) & (self.snr < 2 * snr)
            galaxies = np.sign(size[band & beside]).sum()
            if galaxies <= 1 + 0.25 * np.sum(band & (distance < _CORE)):
                enough = np.sum((self.snr >= snr) & (distance < _CORE)) >= 10
                snr_min = snr if enough else min(snr, proven)
                break
        member = self.eligible.copy()
        member[member] = (distance < _MEMBER) & (size < 3) & (self.snr >= snr_min)
        return Locus(member, np.exp(trial.expected[:, 0]), float(snr_min))
